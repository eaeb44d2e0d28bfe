//! Leader election on a Lease.
//!
//! It saves work and keeps status steady. Safety does not rest on it: a `Store` is written by compare and
//! swap, and nodes refuse outdated instructions.

use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use kube::api::{ObjectMeta, PostParams};
use kube::{Api, Client};
use tokio::time::{Instant, sleep, timeout, timeout_at};

const TERM: Duration = Duration::from_secs(15);
/// Shorter than the term, so that a leader stops before another may start.
const GIVE_UP: Duration = Duration::from_secs(12);
const RETRY: Duration = Duration::from_secs(2);

pub(crate) struct Election {
    api: Api<Lease>,
    name: String,
    identity: String,
    /// The Lease's resource version and when it was first seen. Other machines' clocks are not trusted.
    seen: Option<(Option<String>, Instant)>,
    renewed: Instant,
}

impl Election {
    pub fn new(client: Client, namespace: &str, name: &str, identity: &str) -> Self {
        let api = Api::namespaced(client, namespace);
        Self { api, name: name.into(), identity: identity.into(), seen: None, renewed: Instant::now() }
    }

    /// Returns once this process leads. Calls `reached` whenever the API server answers.
    pub async fn win(&mut self, reached: impl Fn()) {
        loop {
            match timeout(GIVE_UP, self.claim()).await {
                Ok(Ok(leads)) => {
                    reached();
                    if leads {
                        return;
                    }
                }
                Ok(Err(error)) => tracing::warn!("cannot read or write the Lease: {error}"),
                Err(_) => tracing::warn!("the API server does not answer"),
            }
            sleep(RETRY).await;
        }
    }

    /// Returns once this process no longer leads.
    pub async fn hold(&mut self) {
        loop {
            let deadline = self.renewed + GIVE_UP;
            let renewal = async {
                sleep(RETRY).await;
                self.claim().await
            };
            match timeout_at(deadline, renewal).await {
                Ok(Ok(true)) => {}
                Ok(Err(error)) => tracing::warn!("cannot renew the Lease: {error}"),
                Ok(Ok(false)) | Err(_) => return,
            }
        }
    }

    /// Lets a successor start at once. If this fails, it starts when the term ends.
    pub async fn resign(&self) {
        let release = async {
            let mut lease = self.api.get(&self.name).await?;
            let holder = &mut lease.spec.get_or_insert_default().holder_identity;
            if holder.take().is_some_and(|holder| holder == self.identity) {
                self.api.replace(&self.name, &PostParams::default(), &lease).await?;
            }
            Ok::<_, kube::Error>(())
        };
        let _ = timeout(RETRY, release).await;
    }

    async fn claim(&mut self) -> kube::Result<bool> {
        let started = Instant::now();
        let metadata = ObjectMeta { name: Some(self.name.clone()), ..Default::default() };
        let mut lease = self.api.get_opt(&self.name).await?.unwrap_or(Lease { metadata, spec: None });
        let version = lease.metadata.resource_version.clone();
        self.seen.take_if(|(seen, _)| *seen != version);
        let unchanged_for = self.seen.get_or_insert((version.clone(), Instant::now())).1.elapsed();

        let (spec, now) = (lease.spec.get_or_insert_default(), MicroTime(Timestamp::now()));
        match spec.holder_identity.as_deref() {
            Some(holder) if holder == self.identity => {}
            Some(holder) if !holder.is_empty() && unchanged_for < TERM => return Ok(false),
            _ => {
                spec.holder_identity = Some(self.identity.clone());
                spec.acquire_time = Some(now.clone());
                spec.lease_transitions = Some(spec.lease_transitions.map_or(0, |count| count + 1));
            }
        }
        spec.renew_time = Some(now);
        spec.lease_duration_seconds = Some(TERM.as_secs() as i32);
        match version {
            Some(_) => self.api.replace(&self.name, &PostParams::default(), &lease).await?,
            None => self.api.create(&PostParams::default(), &lease).await?,
        };
        self.renewed = started;
        Ok(true)
    }
}
