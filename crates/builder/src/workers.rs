//! Threads that share a list of jobs and stop at the first failure.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::{Error, Progress};

/// A poisoned lock means that the build is failing already.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(crate) struct Crew<'a> {
    progress: &'a Progress,
    failed: AtomicBool,
    next_job: AtomicUsize,
}

impl Crew<'_> {
    /// Fails once another thread has, or the build was cancelled.
    pub fn check(&self) -> Result<(), Error> {
        if self.failed.load(Relaxed) { Err(Error::Cancelled) } else { self.progress.check() }
    }

    /// The lowest of `jobs` numbers that no thread has taken yet.
    pub fn take(&self, jobs: usize) -> Result<Option<usize>, Error> {
        self.check()?;
        Ok(Some(self.next_job.fetch_add(1, Relaxed)).filter(|&job| job < jobs))
    }
}

pub(crate) fn run<T: Send>(
    threads: usize,
    progress: &Progress,
    work: impl Fn(&Crew<'_>) -> Result<T, Error> + Sync,
) -> Result<Vec<T>, Error> {
    let crew = Crew { progress, failed: AtomicBool::new(false), next_job: AtomicUsize::new(0) };
    let work = || work(&crew).inspect_err(|_| crew.failed.store(true, Relaxed));
    let mut results: Vec<_> = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..threads).map(|_| scope.spawn(work)).collect();
        let joined = threads.into_iter().map(|thread| thread.join());
        joined.map(|result| result.unwrap_or_else(|panic| std::panic::resume_unwind(panic))).collect()
    });
    // The cause goes before the cancellations that it set off.
    results.sort_by_key(|result| matches!(result, Err(Error::Cancelled)));
    results.into_iter().collect()
}

/// The results of `job(0)` to `job(jobs - 1)`, in that order.
pub(crate) fn map<T: Send>(
    threads: usize,
    progress: &Progress,
    jobs: usize,
    job: impl Fn(usize) -> Result<T, Error> + Sync,
) -> Result<Vec<T>, Error> {
    let shares = run(threads, progress, |crew| {
        let mut share = Vec::new();
        while let Some(number) = crew.take(jobs)? {
            share.push((number, job(number)?));
        }
        Ok(share)
    })?;
    let mut results: Vec<_> = shares.into_iter().flatten().collect();
    results.sort_by_key(|(number, _)| *number);
    Ok(results.into_iter().map(|(_, result)| result).collect())
}
