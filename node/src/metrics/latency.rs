//! A histogram of reads' times. The library's takes a lock, and a read counts in two.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use prometheus_client::encoding::{MetricEncoder, NoLabelSet};

/// Each later bound is twice the one before, and the last bucket has none.
const FIRST_BOUND_NS: u64 = 25_000;
const BOUNDS: usize = 18;

#[derive(Debug, Default)]
pub struct Latency {
    sum_ns: AtomicU64,
    buckets: [AtomicU64; BOUNDS + 1],
}

impl Latency {
    #[inline]
    pub fn observe(&self, time: Duration) {
        let ns = time.as_nanos() as u64;
        let bucket =
            (ns.saturating_sub(1) / FIRST_BOUND_NS).checked_ilog2().map_or(0, |log| log as usize + 1);
        self.buckets[bucket.min(BOUNDS)].fetch_add(1, Relaxed);
        self.sum_ns.fetch_add(ns, Relaxed);
    }

    pub fn is_empty(&self) -> bool {
        self.buckets.iter().all(|count| count.load(Relaxed) == 0)
    }

    pub fn encode(&self, mut encoder: MetricEncoder<'_>) -> std::fmt::Result {
        let bound = |at| if at < BOUNDS { 25e-6 * f64::from(1 << at) } else { f64::INFINITY };
        let counts = self.buckets.iter().map(|count| count.load(Relaxed));
        let buckets: Vec<_> = (0..).map(bound).zip(counts).collect();
        let count = buckets.iter().map(|(_, count)| count).sum();
        encoder.encode_histogram::<NoLabelSet>(self.sum_ns.load(Relaxed) as f64 / 1e9, count, &buckets, None)
    }
}
