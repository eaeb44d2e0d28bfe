//! What is counted of reads. Each table and version owns its counts, so its series go with it.

use std::sync::Arc;
use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use tonic::Code;

use super::Latency;

const CODES: usize = Code::Unauthenticated as usize + 1;

/// Of one table, in all versions or in one.
#[derive(Default)]
pub struct Reads {
    pub hits: Counter,
    pub misses: Counter,
    pub latency: Arc<Latency>,
    pub errors: Errors,
}

impl Reads {
    #[inline]
    pub fn count(&self, hits: usize, misses: usize, time: Duration) {
        for (counter, count) in [(&self.hits, hits), (&self.misses, misses)] {
            if count > 0 {
                counter.inc_by(count as u64);
            }
        }
        self.latency.observe(time);
    }
}

#[derive(Default)]
pub struct Errors([Counter; CODES]);

impl Errors {
    pub fn count(&self, code: Code) {
        self.0[code as usize].inc();
    }

    /// Those that have happened.
    pub fn by_code(&self) -> impl Iterator<Item = (Code, u64)> {
        (0..).map(Code::from_i32).zip(self.0.iter().map(Counter::get)).filter(|&(_, count)| count > 0)
    }
}

#[derive(Default)]
pub struct TableMetrics {
    pub reads: Reads,
    pub forwarded_keys: Counter,
    pub peer_keys: Counter,
    pub cold_keys: Counter,
    pub copied_bytes: Counter,
}
