//! Paces bytes.

use std::time::Duration;

use tokio::time::Instant;

use crate::mutex::Mutex;

/// Idle time that may be made up for, so that coarse timers do not lower the rate.
const BURST: Duration = Duration::from_millis(20);

/// Shared by all who use one rate; they take turns.
#[derive(Default)]
pub struct Throttle {
    paid_until: Mutex<Option<Instant>>,
}

impl Throttle {
    pub async fn take(&self, bytes: usize, bytes_per_second: u64) {
        let due = {
            let mut paid_until = self.paid_until.lock();
            let earliest = Instant::now() - BURST;
            let cost = Duration::from_secs_f64(bytes as f64 / bytes_per_second.max(1) as f64);
            let due = paid_until.map_or(earliest, |paid| paid.max(earliest)) + cost;
            *paid_until.insert(due)
        };
        if due > Instant::now() {
            tokio::time::sleep_until(due).await;
        }
    }
}
