//! What the node counts.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use lockstep_rollout::{Follower, Reason, Release};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::{Metric, Registry};
use tonic::Code;

type Labels = Vec<(&'static str, String)>;
pub type By<M> = Family<Labels, M>;

pub struct Metrics {
    pub registry: Registry,
    read_seconds: By<Histogram>,
    keys: By<Counter>,
    forwarded_keys: By<Counter>,
    peer_keys: By<Counter>,
    cold_keys: By<Counter>,
    copied_bytes: By<Counter>,
    read_errors: By<Counter>,
    fetched_bytes: By<Counter>,
    fetch_errors: By<Counter>,
    swaps: By<Counter>,
    hold_seconds: Histogram,
}

/// Looked up once, so that a read hashes no labels.
pub struct StoreMetrics {
    pub read_seconds: Histogram,
    pub hits: Counter,
    pub misses: Counter,
    pub forwarded_keys: Counter,
    pub peer_keys: Counter,
    pub cold_keys: Counter,
    pub copied_bytes: Counter,
    /// Hits, then misses, of each version that can be read.
    pub by_version: ArcSwap<BTreeMap<i64, [Counter; 2]>>,
}

impl StoreMetrics {
    #[inline]
    pub fn count_keys(&self, version: i64, hits: usize, misses: usize) {
        let by_version = self.by_version.load();
        let own = by_version.get(&version);
        for (result, (all, count)) in [(&self.hits, hits), (&self.misses, misses)].into_iter().enumerate() {
            if count > 0 {
                all.inc_by(count as u64);
                own.map(|own| own[result].inc_by(count as u64));
            }
        }
    }

    pub fn keep_versions(&self, follower: &Follower) {
        let before = self.by_version.load();
        let numbers = follower.readable().map(|kept| kept.version.number);
        let counters = numbers.map(|number| (number, before.get(&number).cloned().unwrap_or_default()));
        self.by_version.store(Arc::new(counters.collect()));
    }
}

pub fn add<M: Metric + Clone>(registry: &mut Registry, name: &str, help: &str, metric: M) -> M {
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
            peer_keys: counters("peer_keys", "Keys that were looked up for other nodes"),
            cold_keys: counters("cold_keys", "Keys that had to be read from the disk"),
            copied_bytes: counters("copied_bytes", "Bytes of files sent to embedded readers"),
            read_errors: counters("read_errors", "Reads that failed"),
            fetched_bytes: counters("fetch_bytes", "Bytes taken from object storage and from peers"),
            fetch_errors: counters("fetch_errors", "Attempts to fetch that failed"),
            swaps: counters("swaps", "Epochs that the node switched to"),
            read_seconds: add(&mut registry, "read_duration_seconds", "Time to answer a read", read_seconds),
            hold_seconds: add(&mut registry, "swap_hold_seconds", "Time that a swap held reads", seconds()),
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
            copied_bytes: self.copied_bytes.get_or_create_owned(&labels),
            by_version: ArcSwap::default(),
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
pub fn label(store: &str) -> String {
    store.replace(['"', '\\', '\n'], "_")
}
