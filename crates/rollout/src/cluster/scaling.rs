//! When nodes may leave a cluster. Their volumes go with them, so every doubt keeps them.

use std::collections::BTreeSet;

use crate::{Record, Report};

/// A scale-down to the nodes `0..nodes`. It may go ahead once each of [`Self::stores_to_ask`] has passed
/// [`Self::check_store`]. An error says why the other nodes must stay.
#[derive(Clone, Copy, Debug)]
pub struct Shrink {
    pub nodes: u16,
}

impl Shrink {
    /// `listings` has the stores on each running node, or `None` if it did not answer. They count beside
    /// those that are `known` to the API server, since a `Store` may have been lost.
    pub fn stores_to_ask(
        self,
        listings: &[Option<Vec<String>>],
        known: impl IntoIterator<Item = String>,
    ) -> Result<BTreeSet<String>, String> {
        let names: BTreeSet<String> = listings.iter().flatten().flatten().cloned().chain(known).collect();
        if !names.is_empty() {
            self.check_answers(listings)?;
        }
        Ok(names)
    }

    /// `seen` is the store's record, from no cache, and whether a pass has finished since the size changed:
    /// one that began before could still place a version on the leaving nodes. Gather `reports` after it.
    pub fn check_store(
        self,
        name: &str,
        seen: Option<(&Record, bool)>,
        reports: &[Option<Report>],
    ) -> Result<(), String> {
        let Some((record, is_current)) = seen else {
            return Err(format!("store {name} is on the nodes and has no readable Store"));
        };
        // Only the nodes can tell that a record was restored from a backup.
        self.check_answers(reports)?;
        let is_latest = reports.iter().flatten().all(|report| report.number() <= record.plan.number());
        // A node that is added again would take an earlier epoch from these, and think that swaps still fence it.
        let mut staying = reports.iter().take(self.nodes.into()).flatten();
        let has_arrived = staying.all(|report| report.epoch == record.plan.epoch);
        if !is_current || !is_latest || !has_arrived || record.nodes_needed() > self.nodes {
            return Err(format!("store {name} still needs them"));
        }
        Ok(())
    }

    fn check_answers<T>(self, answers: &[Option<T>]) -> Result<(), String> {
        match answers.iter().take(self.nodes.into()).position(Option::is_none) {
            Some(node) => Err(format!("node {node}, which stays, does not answer")),
            None => Ok(()),
        }
    }
}
