//! When a slow request may also go to another replica.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

const REQUESTS_PER_HEDGE: u32 = 10;
const SAVED_HEDGES: u32 = 100;

/// Limits hedges to a share of all requests, so that they cannot deepen an overload.
#[derive(Debug)]
pub struct Hedging {
    pub(super) delay: Duration,
    spent: AtomicU32,
}

impl Hedging {
    pub fn after(delay: Duration) -> Self {
        Self { delay, spent: AtomicU32::new(0) }
    }

    pub(super) fn earn(&self) {
        let _ = self.spent.try_update(Relaxed, Relaxed, |spent| spent.checked_sub(1));
    }

    pub(super) fn spend(&self) -> bool {
        let pay = |spent| (spent < SAVED_HEDGES * REQUESTS_PER_HEDGE).then_some(spent + REQUESTS_PER_HEDGE);
        self.spent.try_update(Relaxed, Relaxed, pay).is_ok()
    }
}
