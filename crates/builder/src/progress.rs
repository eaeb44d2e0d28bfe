use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use crate::Error;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// Counted in bytes of files, or in rows of batches.
    Reading,
    /// Counted in partitions.
    Writing,
}

/// Lets another thread watch a build, or stop it.
#[derive(Debug, Default)]
pub struct Progress {
    writing: AtomicBool,
    done: AtomicU64,
    total: AtomicU64,
    cancelled: AtomicBool,
}

impl Progress {
    /// The stage, how much of it is done, and its total, which is 0 when unknown.
    pub fn now(&self) -> (Stage, u64, u64) {
        let stage = if self.writing.load(Relaxed) { Stage::Writing } else { Stage::Reading };
        (stage, self.done.load(Relaxed), self.total.load(Relaxed))
    }

    /// Makes the build end soon with [`Error::Cancelled`].
    pub fn cancel(&self) {
        self.cancelled.store(true, Relaxed);
    }

    pub(crate) fn begin(&self, stage: Stage, total: u64) {
        self.done.store(0, Relaxed);
        self.total.store(total, Relaxed);
        self.writing.store(stage == Stage::Writing, Relaxed);
    }

    pub(crate) fn advance(&self, amount: u64) {
        self.done.fetch_add(amount, Relaxed);
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        if self.cancelled.load(Relaxed) { Err(Error::Cancelled) } else { Ok(()) }
    }
}
