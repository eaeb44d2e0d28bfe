//! What the node counts.

mod latency;
mod reads;

use std::time::Duration;

use lockstep_rollout::{Reason, Release};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::{Metric, Registry};

pub use self::latency::Latency;
pub use self::reads::{Errors, Reads, TableMetrics};

pub type Labels = Vec<(&'static str, String)>;
pub type By<M> = Family<Labels, M>;

pub struct Metrics {
    pub registry: Registry,
    /// Of reads that name no known table. Readers could otherwise make series without end.
    pub stray_errors: Errors,
    fetched_bytes: By<Counter>,
    fetch_errors: By<Counter>,
    swaps: By<Counter>,
    hold_seconds: Histogram,
}

pub fn add<M: Metric + Clone>(registry: &mut Registry, name: &str, help: &str, metric: M) -> M {
    registry.register(name, help, metric.clone());
    metric
}

impl Metrics {
    pub fn new() -> Self {
        let mut registry = Registry::with_prefix("lockstep");
        let seconds = Histogram::new(exponential_buckets(25e-6, 2.0, 18));
        let mut counters = |name, help| add(&mut registry, name, help, By::default());
        Self {
            stray_errors: Errors::default(),
            fetched_bytes: counters("fetch_bytes", "Bytes taken from object storage and from peers"),
            fetch_errors: counters("fetch_errors", "Attempts to fetch that failed"),
            swaps: counters("swaps", "Epochs that the node switched to"),
            hold_seconds: add(&mut registry, "swap_hold_seconds", "Time that a swap held reads", seconds),
            registry,
        }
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
