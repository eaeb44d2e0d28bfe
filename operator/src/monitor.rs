//! The operator's probes and metrics.

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use axum::routing::get;
use jiff::Timestamp;
use parking_lot::Mutex;
use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;

use crate::context::Context;
use crate::resources::ConditionType;
use crate::seen::Seen;
use crate::status::Status;

type Gauges = Family<Vec<(&'static str, String)>, Gauge>;

#[derive(Default)]
pub(crate) struct Monitor {
    /// Stays true once the API server has answered: its outage is no reason to replace this pod.
    ready: AtomicBool,
    term: Mutex<Weak<Context>>,
}

impl Monitor {
    pub fn note_ready(&self) {
        self.ready.store(true, Ordering::Relaxed);
    }

    /// Reports on the context's objects for as long as it lives.
    pub fn lead(&self, context: &Arc<Context>) {
        *self.term.lock() = Arc::downgrade(context);
    }

    pub async fn serve(self: &Arc<Self>, address: SocketAddr) -> io::Result<()> {
        let routes = Router::new()
            .route("/healthz", get(async || "ok\n"))
            .route("/readyz", get(readiness))
            .route("/metrics", get(metrics))
            .with_state(self.clone());
        let serve = async { axum::serve(TcpListener::bind(address).await?, routes).await };
        serve.await.map_err(|error| io::Error::other(format!("cannot listen on {address}: {error}")))
    }
}

async fn readiness(State(monitor): State<Arc<Monitor>>) -> impl IntoResponse {
    match monitor.ready.load(Ordering::Relaxed) {
        true => (StatusCode::OK, "ok\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "the Lease has not been read yet; see the log\n"),
    }
}

async fn metrics(State(monitor): State<Arc<Monitor>>) -> impl IntoResponse {
    let (leader, stalled, expiry, lost, stale): (Gauge, Gauges, Gauges, Gauges, Gauges) = Default::default();
    let term = monitor.term.lock().upgrade();
    if let Some(context) = term {
        leader.set(1);
        note_stalled(&stalled, "StoreCluster", &context.clusters.all());
        note_stalled(&stalled, "StoreVersion", &context.versions.all());
        let originals: Vec<_> = context.stores.all().into_iter().filter(|store| !store.is_copy()).collect();
        note_stalled(&stalled, "Store", &originals);
        note_stalled(&stalled, "StoreFeed", &context.feeds.all());
        for feed in context.feeds.all() {
            let is_stale = feed.status.conditions.holding(ConditionType::Stale).is_some();
            stale.get_or_create(&labels("StoreFeed", &feed)).set(is_stale.into());
        }
        for cluster in context.clusters.all() {
            let wanted = cluster.spec.as_ref().map_or(0, |spec| if spec.parked { 0 } else { spec.nodes });
            let members = context.members(&cluster.key());
            let present = members.iter().filter(|member| member.node < wanted && member.ip.is_some()).count();
            lost.get_or_create(&labels("StoreCluster", &cluster)).set(i64::from(wanted) - present as i64);
            let expires = cluster.status.authority_expires.as_ref().and_then(|time| time.parse().ok());
            if let Some(second) = expires.map(Timestamp::as_second) {
                expiry.get_or_create(&labels("StoreCluster", &cluster)).set(second);
            }
        }
    }
    let mut registry = Registry::with_prefix("lockstep_operator");
    registry.register("leader", "1 while this process leads", leader);
    registry.register("stalled", "1 for each object that is Stalled, and 0 for the others", stalled);
    registry.register("authority_expiry_timestamp_seconds", "When a cluster's authority ends", expiry);
    registry.register("lost_nodes", "How many of a cluster's pods have no address, and so no metrics", lost);
    registry.register("stale", "1 for each feed whose data is older than its maxAge", stale);
    let mut text = String::new();
    encode(&mut text, &registry).expect("a String takes any text");
    ([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text)
}

fn note_stalled<Spec, S: Status>(gauges: &Gauges, kind: &str, objects: &[Arc<Seen<Spec, S>>]) {
    for object in objects {
        let stall = object.status.conditions().holding(ConditionType::Stalled);
        let mut labels = labels(kind, object);
        labels.extend(stall.map(|stall| ("reason", stall.reason.clone())));
        gauges.get_or_create(&labels).set(stall.is_some().into());
    }
}

/// Prometheus sets `namespace` to the operator's own.
fn labels<Spec, S>(kind: &str, object: &Seen<Spec, S>) -> Vec<(&'static str, String)> {
    vec![
        ("kind", kind.into()),
        ("object_namespace", object.namespace().into()),
        ("name", object.name().into()),
    ]
}
