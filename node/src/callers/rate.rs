//! A limit on things a second. It reads no clock and takes no lock.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

const SECOND_NS: u64 = 1_000_000_000;

/// Up to a second's worth can be saved. Whoever has anything left may take any amount and owes the rest, so no
/// request is too large ever to pass.
#[derive(Default)]
pub struct Rate {
    /// 0 for no limit.
    per_second: AtomicU64,
    /// When all that was taken will have been earned.
    earned_at_ns: AtomicU64,
}

impl Rate {
    pub fn of(per_second: u64) -> Self {
        Self { per_second: per_second.into(), earned_at_ns: 0.into() }
    }

    #[inline]
    pub fn per_second(&self) -> u64 {
        self.per_second.load(Relaxed)
    }

    /// A change forgives what is owed, so that raising a limit helps at once.
    pub fn set(&self, per_second: u64) {
        if self.per_second.swap(per_second, Relaxed) != per_second {
            self.earned_at_ns.store(0, Relaxed);
        }
    }

    /// A refusal takes nothing.
    #[inline]
    pub fn take(&self, count: usize, now: Duration) -> bool {
        let (Some(cost_ns), now_ns) = (self.cost_ns(count), now.as_nanos() as u64) else { return true };
        let take = |at_ns: u64| (at_ns < now_ns + SECOND_NS).then(|| at_ns.max(now_ns) + cost_ns);
        self.earned_at_ns.try_update(Relaxed, Relaxed, take).is_ok()
    }

    /// For a request that turned out to use another amount than it took.
    #[inline]
    pub fn correct(&self, taken: usize, used: usize) {
        if taken != used
            && let Some((taken_ns, used_ns)) = self.cost_ns(taken).zip(self.cost_ns(used))
        {
            self.earned_at_ns.update(Relaxed, Relaxed, |at_ns| (at_ns + used_ns).saturating_sub(taken_ns));
        }
    }

    #[inline]
    fn cost_ns(&self, count: usize) -> Option<u64> {
        (count as u64 * SECOND_NS).checked_div(self.per_second())
    }
}
