//! What a forked child must make anew, since it has none of its parent's threads.

use std::mem::ManuallyDrop;

use lockstep_shelf::Mutex;
use lockstep_shelf::fork;
use pyo3::prelude::*;

/// With the process that made it. Another never drops it: that could wait for a lock whose holder is gone.
pub struct Owned<T>(u32, ManuallyDrop<Option<T>>);

impl<T> Owned<T> {
    pub fn new(value: T) -> Self {
        Self(fork::count(), ManuallyDrop::new(Some(value)))
    }

    /// `None` in another process.
    pub fn get(&self) -> Option<&T> {
        self.1.as_ref().filter(|_| self.0 == fork::count())
    }
}

impl<T> Drop for Owned<T> {
    fn drop(&mut self) {
        if self.get().is_some() {
            self.1.take();
        }
    }
}

/// A value of which each process has its own.
pub struct Local<T>(Mutex<Option<Owned<T>>>);

impl<T: Clone> Local<T> {
    pub const fn empty() -> Self {
        Self(Mutex::new(None))
    }

    pub fn new(value: T) -> Self {
        Self(Mutex::new(Some(Owned::new(value))))
    }

    /// `None` until this process has made its own.
    #[inline]
    pub fn own(&self, _: Python<'_>) -> Option<T> {
        self.0.lock().as_ref().and_then(Owned::get).cloned()
    }

    /// `make` gets the value of the process that this one was forked from. It must not let go of the
    /// interpreter, whose lock keeps a fork from finding ours held.
    pub fn get<E>(&self, _: Python<'_>, make: impl FnOnce(Option<&T>) -> Result<T, E>) -> Result<T, E> {
        let mut slot = self.0.lock();
        if let Some(own) = slot.as_ref().and_then(Owned::get) {
            return Ok(own.clone());
        }
        let made = make(slot.as_ref().and_then(|parents| parents.1.as_ref()))?;
        *slot = Some(Owned::new(made.clone()));
        Ok(made)
    }
}
