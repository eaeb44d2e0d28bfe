//! A lock that survives a fork.

use std::sync::{MutexGuard, PoisonError};

/// The standard library's, without poisoning.
///
/// `parking_lot` must not run in a reader's process. Its one table points into the stacks of all waiting threads,
/// and a forked child, which gives those stacks to new threads, crashes on it.
#[derive(Default)]
pub struct Mutex<T>(std::sync::Mutex<T>);

impl<T> Mutex<T> {
    pub const fn new(value: T) -> Self {
        Self(std::sync::Mutex::new(value))
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        self.0.try_lock().ok()
    }
}
