//! The memory for rows that are too large for a reading thread's own share.

use std::collections::BTreeMap;
use std::sync::{Arc, Condvar, Mutex, PoisonError};

/// A thread may hold this much input without asking.
pub(crate) const OWN_BYTES: usize = 2 << 20;
/// A row stands as it was read, as it is parsed, and on its way to a run.
const COPIES: usize = 3;

pub(crate) struct Budget {
    limit_bytes: usize,
    /// The oldest first.
    claims: Mutex<BTreeMap<u64, usize>>,
    freed: Condvar,
}

impl Budget {
    pub fn new(limit_bytes: usize) -> Arc<Self> {
        Arc::new(Self { limit_bytes, claims: Mutex::default(), freed: Condvar::new() })
    }

    pub fn claim(self: &Arc<Self>) -> Claim {
        Claim { budget: self.clone(), number: None }
    }
}

/// A thread must have one at most, and wait for no other thread while it covers anything.
pub(crate) struct Claim {
    budget: Arc<Budget>,
    number: Option<u64>,
}

impl Claim {
    /// Waits until so much input fits. The oldest claim never waits, so that any row gets through.
    #[inline]
    pub fn cover(&mut self, input_bytes: usize) {
        if input_bytes > OWN_BYTES {
            self.wait_for(input_bytes.saturating_mul(COPIES));
        }
    }

    fn wait_for(&mut self, bytes: usize) {
        let Budget { limit_bytes, claims, freed } = &*self.budget;
        let mut claims = claims.lock().unwrap_or_else(PoisonError::into_inner);
        let own = *self.number.get_or_insert(claims.last_key_value().map_or(0, |(last, _)| last + 1));
        let more = bytes.saturating_sub(*claims.entry(own).or_default());
        let must_wait = |claims: &mut BTreeMap<u64, usize>| {
            claims.keys().next() != Some(&own) && claims.values().sum::<usize>() + more > *limit_bytes
        };
        let mut claims = freed.wait_while(claims, must_wait).unwrap_or_else(PoisonError::into_inner);
        *claims.entry(own).or_default() += more;
    }

    /// Says whether it covered anything.
    #[inline]
    pub fn release(&mut self) -> bool {
        let Some(own) = self.number.take() else { return false };
        self.budget.claims.lock().unwrap_or_else(PoisonError::into_inner).remove(&own);
        self.budget.freed.notify_all();
        true
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.release();
    }
}
