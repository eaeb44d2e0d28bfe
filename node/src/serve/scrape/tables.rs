//! The series of each table, and of each version of it that can be read.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use lockstep_rollout::Comparison;
use prometheus_client::encoding::{EncodeMetric, MetricEncoder};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use crate::metrics::{By, Errors, Labels, Latency, Reads, TableMetrics, add, label};
use crate::stores::Stores;

pub fn registry(stores: &Stores, stray_errors: &Errors) -> Registry {
    let mut registry = Registry::with_prefix("lockstep");
    let (mut all, mut by_version) = (ReadSeries::default(), ReadSeries::default());
    let mut counter = |name, help| add(&mut registry, name, help, By::<Counter>::default());
    let forwarded = counter("forwarded_keys", "Keys that another node was asked for");
    let for_peers = counter("peer_keys", "Keys that were looked up for other nodes");
    let cold = counter("cold_keys", "Keys that had to be read from the disk");
    let copied = counter("copied_bytes", "Bytes of files sent to embedded readers");
    let ratios = Ratios::new(&mut registry);
    all.add_errors(&vec![("store", String::new())], stray_errors);
    for state in stores.all().iter().map(|store| store.state()) {
        for table in state.tables.values() {
            let labels = vec![("store", label(&table.name))];
            let TableMetrics { reads, forwarded_keys, peer_keys, cold_keys, copied_bytes } = &table.metrics;
            for (family, count) in [
                (&forwarded, forwarded_keys),
                (&for_peers, peer_keys),
                (&cold, cold_keys),
                (&copied, copied_bytes),
            ] {
                family.get_or_create(&labels).inc_by(count.get());
            }
            all.add(&labels, reads, true);
        }
        let mut shown = BTreeSet::new();
        for version in state.versions.iter().filter(|it| shown.insert(it.kept.version.number)) {
            for (placed, (table, reads)) in version.kept.tables.iter().zip(&version.tables) {
                let labels =
                    vec![("store", label(&table.name)), ("version", version.kept.version.number.to_string())];
                // A histogram is many series, and most versions that are kept are never read.
                by_version.add(&labels, reads, !reads.latency.is_empty());
                // From 0, so that a version without failures can be compared with one that has some.
                by_version.errors.get_or_create(&with(&labels, "code", "Unavailable".into())).inc_by(0);
                placed.comparison.iter().for_each(|found| ratios.set(&labels, found));
            }
        }
    }
    all.register(&mut registry, "");
    by_version.register(registry.sub_registry_with_prefix("version"), " of a version");
    registry
}

#[derive(Default)]
struct ReadSeries {
    keys: By<Counter>,
    errors: By<Counter>,
    latencies: Latencies,
}

impl ReadSeries {
    fn add(&mut self, labels: &Labels, reads: &Reads, with_latency: bool) {
        for (result, count) in [("hit", &reads.hits), ("miss", &reads.misses)] {
            self.keys.get_or_create(&with(labels, "result", result.into())).inc_by(count.get());
        }
        self.add_errors(labels, &reads.errors);
        self.latencies.0.extend(with_latency.then(|| (labels.clone(), reads.latency.clone())));
    }

    fn add_errors(&self, labels: &Labels, errors: &Errors) {
        for (code, count) in errors.by_code() {
            self.errors.get_or_create(&with(labels, "code", format!("{code:?}"))).inc_by(count);
        }
    }

    fn register(self, registry: &mut Registry, of: &str) {
        registry.register("keys", format!("Keys that clients read{of}"), self.keys);
        registry.register("read_errors", format!("Reads{of} that failed"), self.errors);
        registry.register("read_duration_seconds", format!("Time to answer a read{of}"), self.latencies);
    }
}

fn with(labels: &Labels, name: &'static str, value: String) -> Labels {
    labels.iter().cloned().chain([(name, value)]).collect()
}

#[derive(Debug, Default)]
struct Latencies(Vec<(Labels, Arc<Latency>)>);

impl EncodeMetric for Latencies {
    fn encode(&self, mut encoder: MetricEncoder<'_>) -> std::fmt::Result {
        self.0.iter().try_for_each(|(labels, latency)| latency.encode(encoder.encode_family(labels)?))
    }

    fn metric_type(&self) -> MetricType {
        MetricType::Histogram
    }
}

type Ratio = By<Gauge<f64, AtomicU64>>;

struct Ratios {
    records: Ratio,
    bytes: Ratio,
    lost: Ratio,
    nulls: Ratio,
}

impl Ratios {
    fn new(registry: &mut Registry) -> Self {
        let mut ratio = |name, help| add(registry, name, help, Ratio::default());
        Self {
            records: ratio("version_records_growth_ratio", "Growth in records from the version before"),
            bytes: ratio("version_bytes_growth_ratio", "Growth in bytes from the version before"),
            lost: ratio(
                "version_lost_keys_ratio",
                "The share of sampled keys of the version before that it lacks",
            ),
            nulls: ratio("version_null_rise_ratio", "The largest rise in a field's share of nulls"),
        }
    }

    fn set(&self, labels: &Labels, found: &Comparison) {
        let Self { records, bytes, lost, nulls } = self;
        let sampled =
            found.sampled.iter().flat_map(|it| [(lost, it.lost_keys.share), (nulls, it.null_rise.points)]);
        for (gauge, percent) in sampled.chain([(records, found.records_growth), (bytes, found.bytes_growth)])
        {
            gauge.get_or_create(labels).set(percent.as_f64() / 100.0);
        }
    }
}
