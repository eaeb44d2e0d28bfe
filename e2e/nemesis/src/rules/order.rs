//! Judges the order of one store's epochs: G2, G3, G4, and nodes that stay behind.

use std::collections::BTreeMap;
use std::time::Duration;

use lockstep_rollout::{NodeId, Record, Swap};

use crate::findings::{Finding, Kind};
use crate::wire::Origin;

/// Nodes greet each other every second.
pub const STALE_AFTER: Duration = Duration::from_secs(5);

/// An unpinned read that was answered. Times count from the start of the run.
#[derive(Clone, Copy, Debug)]
pub struct Read {
    /// `None` if a client chose.
    pub node: Option<NodeId>,
    pub started: Duration,
    pub ended: Duration,
    /// The epoch that the reader passed on; 0 for none.
    pub min_epoch: u64,
    pub origin: Origin,
    /// The node may have left the cluster, or lost its volume, since the epoch that it answers from. G3
    /// then holds only for the swap that ends that epoch.
    pub may_be_unfenced: bool,
}

/// What the coordinator's record said of an epoch.
#[derive(Clone, Copy, Debug)]
pub struct Commit {
    pub version: i64,
    pub is_atomic: bool,
}

/// A time in which a node could not be expected to keep up.
#[derive(Clone, Copy, Debug)]
pub struct Excuse {
    /// `None` for all of them.
    pub node: Option<NodeId>,
    pub from: Duration,
    pub to: Duration,
}

impl Excuse {
    pub fn covers(&self, node: NodeId, from: Duration, to: Duration) -> bool {
        self.node.is_none_or(|own| own == node) && self.from <= to && from <= self.to
    }
}

#[derive(Clone, Debug, Default)]
pub struct History {
    pub reads: Vec<Read>,
    pub commits: BTreeMap<u64, Commit>,
    /// A removal empties the record, perhaps before its last commit was noted.
    pub was_removed: bool,
}

impl History {
    pub fn note(&mut self, record: &Record) {
        for entry in &record.history {
            let commit = Commit { version: entry.version, is_atomic: false };
            self.commits.entry(entry.epoch).or_insert(commit).is_atomic |= entry.swap == Swap::Atomic;
        }
    }

    pub fn judge(&self, excuses: &[Excuse]) -> Vec<Finding> {
        let seen_by = self.seen_by();
        let first_seen = |epoch: u64| seen_by.range(epoch..).next().map(|(_, &time)| time);
        let mut found = Vec::new();
        for read @ &Read { started, origin, .. } in &self.reads {
            let mut demand = |holds: bool, kind| found.extend((!holds).then(|| (kind, format!("{read:?}"))));
            demand(origin.epoch >= read.min_epoch, Kind::EpochFell);

            let commit = self.commits.get(&origin.epoch);
            demand(
                commit.map_or(self.was_removed, |commit| commit.version == origin.version),
                Kind::NotCommitted,
            );

            // The answer says that it may be old.
            if origin.is_unconfirmed {
                continue;
            }
            let last = if read.may_be_unfenced { origin.epoch + 1 } else { u64::MAX };
            let atomic = self.commits.range(origin.epoch + 1..=last).find(|(_, commit)| commit.is_atomic);
            let superseded = atomic.and_then(|(&epoch, _)| first_seen(epoch));
            demand(superseded.is_none_or(|time| started <= time), Kind::OldEpochAfterNew);

            if let Some((node, swapped)) = read.node.zip(first_seen(origin.epoch + 1))
                && started > swapped + STALE_AFTER
            {
                let is_excused = excuses.iter().any(|one| one.covers(node, started - STALE_AFTER, started));
                demand(is_excused, Kind::StaleNode);
            }
        }
        found
    }

    /// When each epoch, or a later one, was first seen.
    fn seen_by(&self) -> BTreeMap<u64, Duration> {
        let mut times = BTreeMap::new();
        for read in &self.reads {
            let time = times.entry(read.origin.epoch).or_insert(read.ended);
            *time = read.ended.min(*time);
        }
        let mut earliest = Duration::MAX;
        for time in times.values_mut().rev() {
            earliest = earliest.min(*time);
            *time = earliest;
        }
        times
    }
}
