//! The bytes that all connections share.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::Notify;

use crate::settings::Settings;

/// Larger requests leave an eighth of the pool to those up to this size.
const SMALL_BYTES: usize = 512 << 10;

pub struct Pool {
    pub settings: Arc<Settings>,
    used: AtomicUsize,
    /// What was asked for in vain since the last round of shedding.
    denied: AtomicUsize,
    pub shortage: Notify,
    /// A round of shedding is over, so asking again may help.
    pub round: Notify,
}

impl Pool {
    pub fn new(settings: Arc<Settings>) -> Self {
        Self { settings, used: 0.into(), denied: 0.into(), shortage: Notify::new(), round: Notify::new() }
    }

    pub fn used_bytes(&self) -> usize {
        self.used.load(Relaxed)
    }

    pub fn reserved_bytes(&self) -> usize {
        self.settings.config().max_in_flight_bytes / 8
    }

    /// Takes `more` for a request that would then hold `total`, if that much is free.
    pub fn take(&self, more: usize, total: usize) -> bool {
        let limit = self.settings.config().max_in_flight_bytes;
        let ceiling = if total <= SMALL_BYTES { limit } else { limit - limit / 8 };
        // A request that the pool could never hold runs alone.
        let ceiling = if total > ceiling { total + limit / 8 } else { ceiling };
        let taken =
            self.used.try_update(Relaxed, Relaxed, |used| (used + more <= ceiling).then_some(used + more));
        if taken.is_err() {
            self.denied.fetch_add(more, Relaxed);
            self.shortage.notify_one();
        }
        taken.is_ok()
    }

    /// Counts a change that has already happened.
    pub fn note(&self, before: usize, after: usize) {
        if before != after {
            self.used.fetch_add(after.wrapping_sub(before), Relaxed);
        }
    }

    /// How much must be freed for all that was denied since the last call.
    pub fn take_short_bytes(&self) -> usize {
        let limit = self.settings.config().max_in_flight_bytes;
        match self.denied.swap(0, Relaxed) {
            0 => 0,
            denied => (self.used_bytes() + denied).saturating_sub(limit - limit / 8),
        }
    }
}
