//! Why fetches fail, for the reports.

use std::collections::HashMap;

use lockstep_rollout::{Cause, Placement, ShareId, Table, Troubles};
use parking_lot::Mutex;

/// A share with its URL, since a corrected one deserves a fresh start.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct JobKey(ShareId, String);

impl JobKey {
    pub fn new(table: &Table, placement: &Placement) -> Self {
        Self(ShareId::new(table, placement), table.url.clone())
    }
}

#[derive(Default)]
pub struct TroubleBook(Mutex<HashMap<JobKey, Troubles>>);

impl TroubleBook {
    pub fn of(&self, table: &Table, placement: &Placement) -> Troubles {
        let jobs = self.0.lock();
        if jobs.is_empty() {
            return Troubles::new();
        }
        jobs.get(&JobKey::new(table, placement)).cloned().unwrap_or_default()
    }

    /// Enters a failure or takes one out, and gives the one before.
    pub fn note(&self, job: &JobKey, partition: Option<u32>, cause: Option<Cause>) -> Option<Cause> {
        let mut jobs = self.0.lock();
        match cause {
            Some(cause) => jobs.entry(job.clone()).or_default().insert(partition, cause),
            None => jobs.get_mut(job)?.remove(&partition),
        }
    }

    pub fn retain(&self, keep: impl Fn(&JobKey) -> bool) {
        self.0.lock().retain(|job, _| keep(job));
    }
}
