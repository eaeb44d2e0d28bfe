//! What `/metrics` shows.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, UNIX_EPOCH};

use lockstep_rollout::{Progress, Reason, Release};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::{Metric, Registry};
use tonic::Code;

use crate::node::Node;

type Labels = Vec<(&'static str, String)>;
type By<M> = Family<Labels, M>;

pub struct Metrics {
    registry: Registry,
    read_seconds: By<Histogram>,
    keys: By<Counter>,
    forwarded_keys: By<Counter>,
    peer_keys: By<Counter>,
    cold_keys: By<Counter>,
    read_errors: By<Counter>,
    fetched_bytes: By<Counter>,
    fetch_errors: By<Counter>,
    swaps: By<Counter>,
    hold_seconds: Histogram,
    pub scrubbed_bytes: Counter,
    pub suspect_files: Counter,
}

/// Looked up once, so that a read hashes no labels.
pub struct StoreMetrics {
    pub read_seconds: Histogram,
    pub hits: Counter,
    pub misses: Counter,
    pub forwarded_keys: Counter,
    pub peer_keys: Counter,
    pub cold_keys: Counter,
}

fn add<M: Metric + Clone>(registry: &mut Registry, name: &str, help: &str, metric: M) -> M {
    registry.register(name, help, metric.clone());
    metric
}

fn seconds() -> Histogram {
    Histogram::new(exponential_buckets(25e-6, 2.0, 18))
}

impl Metrics {
    pub fn new() -> Self {
        let mut registry = Registry::with_prefix("lockstep");
        let read_seconds = By::new_with_constructor(seconds as fn() -> Histogram);
        let mut counters = |name, help| add(&mut registry, name, help, By::default());
        Self {
            keys: counters("keys", "Keys that clients read"),
            forwarded_keys: counters("forwarded_keys", "Keys that another node was asked for"),
            peer_keys: counters("peer_keys", "Keys that other nodes asked for"),
            cold_keys: counters("cold_keys", "Keys that had to be read from the disk"),
            read_errors: counters("read_errors", "Reads that failed"),
            fetched_bytes: counters("fetch_bytes", "Bytes taken from object storage and from peers"),
            fetch_errors: counters("fetch_errors", "Attempts to fetch that failed"),
            swaps: counters("swaps", "Epochs that the node switched to"),
            read_seconds: add(&mut registry, "read_duration_seconds", "Time to answer a read", read_seconds),
            hold_seconds: add(&mut registry, "swap_hold_seconds", "Time that a swap held reads", seconds()),
            scrubbed_bytes: add(&mut registry, "scrub_bytes", "Bytes checked for damage", Counter::default()),
            suspect_files: add(&mut registry, "damaged_files", "Files found damaged", Counter::default()),
            registry,
        }
    }

    pub fn of_store(&self, store: &str) -> StoreMetrics {
        let labels = vec![("store", label(store))];
        let keys = |result: &str| {
            self.keys.get_or_create_owned(&vec![("store", label(store)), ("result", result.into())])
        };
        StoreMetrics {
            read_seconds: self.read_seconds.get_or_create_owned(&labels),
            hits: keys("hit"),
            misses: keys("miss"),
            forwarded_keys: self.forwarded_keys.get_or_create_owned(&labels),
            peer_keys: self.peer_keys.get_or_create_owned(&labels),
            cold_keys: self.cold_keys.get_or_create_owned(&labels),
        }
    }

    /// `store` must be a known one or empty, or readers could make series without end.
    pub fn read_failed(&self, store: &str, code: Code) {
        self.read_errors.get_or_create(&vec![("store", label(store)), ("code", format!("{code:?}"))]).inc();
    }

    pub fn fetched(&self, from_peer: bool) -> Counter {
        self.fetched_bytes
            .get_or_create_owned(&vec![("from", if from_peer { "peer" } else { "source" }.into())])
    }

    pub fn fetch_failed(&self, reason: Reason) {
        self.fetch_errors.get_or_create(&vec![("reason", format!("{reason:?}"))]).inc();
    }

    pub fn swapped(&self, store: &str, release: Release, held: Duration) {
        self.swaps.get_or_create(&vec![("store", label(store)), ("release", format!("{release:?}"))]).inc();
        self.hold_seconds.observe(held.as_secs_f64());
    }
}

/// The encoder does not escape.
fn label(store: &str) -> String {
    store.replace(['"', '\\', '\n'], "_")
}

impl Node {
    /// In the OpenMetrics text format.
    pub fn render_metrics(&self) -> Result<String, std::fmt::Error> {
        use prometheus_client::encoding::text::{encode_eof, encode_registry};
        let mut text = String::new();
        encode_registry(&mut text, &self.metrics.registry)?;
        encode_registry(&mut text, &self.gauges())?;
        encode_eof(&mut text)?;
        Ok(text)
    }

    /// Made anew for each scrape, so that a removed store leaves nothing behind.
    fn gauges(&self) -> Registry {
        let mut registry = Registry::with_prefix("lockstep");
        let mut gauge =
            |name, help, value: u64| add(&mut registry, name, help, <Gauge>::default()).set(value as i64);
        gauge("ready", "Whether the node is ready", self.unreadiness().is_none().into());
        gauge(
            "confirmed",
            "Whether peers confirmed the node's epochs",
            self.peers.start_is_confirmed().into(),
        );
        gauge("disk_used_bytes", "The size of the node's files", self.shelf.used_bytes());
        gauge("disk_free_bytes", "What the node may still use of its volume", self.free_bytes());
        gauge("connections", "Open client connections", self.load.connections.load(Relaxed) as u64);
        gauge("in_flight_bytes", "Memory held by requests and answers", self.load.bytes() as u64);

        let mut by_store = |name, help| add(&mut registry, name, help, By::<Gauge>::default());
        let version = by_store("store_version", "The version that serves");
        let epoch = by_store("store_epoch", "The store's epoch");
        let records = by_store("store_records", "Records in the version that serves");
        let fetched =
            by_store("store_fetched_timestamp_seconds", "When the version that serves reached the node");
        let pending = by_store("fetch_pending_bytes", "Bytes that the node has yet to fetch");
        for follower in self.stores.followers() {
            let (store, plan) = (&follower.instruction().store, &follower.instruction().plan);
            let labels = vec![("store", label(store))];
            for (_, progress) in self.report(store).shares {
                let gauge = pending.get_or_create_owned(&labels);
                if let Progress::Fetching { done_bytes, total_bytes, .. } = progress {
                    gauge.inc_by(total_bytes.saturating_sub(done_bytes) as i64);
                }
            }
            let Some(serving) = plan.serving.as_ref().map(|kept| &kept.version) else { continue };
            version.get_or_create(&labels).set(serving.number);
            epoch.get_or_create(&labels).set(plan.epoch as i64);
            records.get_or_create(&labels).set(serving.records as i64);
            if let Some(Ok(since)) =
                self.shelf.version(&serving.digest).map(|local| local.arrived.duration_since(UNIX_EPOCH))
            {
                fetched.get_or_create(&labels).set(since.as_secs() as i64);
            }
        }
        registry
    }

    fn free_bytes(&self) -> u64 {
        let allowed = self.settings.config().max_disk_bytes.unwrap_or(u64::MAX);
        self.shelf.volume.free_bytes().unwrap_or(0).min(allowed.saturating_sub(self.shelf.used_bytes()))
    }
}
