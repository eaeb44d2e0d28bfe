//! Judges the order of one store's epochs: G2, G3, G4, and nodes that stay behind.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use lockstep_rollout::{Change, HistoryEntry, NodeId, Plan, Record, Swap};

use crate::data::{Channel, NEVER_PROMOTED, may_serve};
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
#[derive(Clone, Debug, Default)]
pub struct Commit {
    /// The serving one.
    pub version: i64,
    pub channels: BTreeMap<String, i64>,
    /// Those among `channels` that a promotion may have closed. Only a plan shows that, and this one's was missed.
    pub may_be_closed: BTreeSet<String>,
    /// It changed only a channel.
    pub is_for_channel: bool,
    pub is_atomic: bool,
}

impl Commit {
    /// Whether a reader who asks for this channel gets this version.
    pub fn gives(&self, channel: &str, version: i64) -> bool {
        let own = self.channels.get(channel);
        own == Some(&version)
            || self.version == version && (own.is_none() || self.may_be_closed.contains(channel))
    }

    fn of_plan(plan: &Plan) -> Option<Self> {
        let channels = plan.channels.iter().map(|(name, kept)| (name.clone(), kept.version.number)).collect();
        Some(Self { version: plan.serving.as_ref()?.version.number, channels, ..Self::default() })
    }

    /// `None` for a channel's entry, if the epoch before is not known.
    fn of_entry(entry: &HistoryEntry, before: Option<&Self>) -> Option<Self> {
        let Some(channel) = &entry.channel else {
            let mut next = Self { version: entry.version, ..before.cloned().unwrap_or_default() };
            let promoted = next.channels.iter().filter(|(_, version)| **version == entry.version);
            next.may_be_closed.extend(promoted.map(|(name, _)| name.clone()));
            return Some(next);
        };
        let mut next = before?.clone();
        next.may_be_closed.remove(channel);
        match entry.change {
            Change::Closed => next.channels.remove(channel),
            _ => next.channels.insert(channel.clone(), entry.version),
        };
        Some(next)
    }
}

/// G4 for a commit, whether or not anybody read in its epoch. `is_barred`: a bar on its data stood at the time.
pub fn judge_commit(entry: &HistoryEntry, is_barred: bool) -> Option<Finding> {
    let (version, channel) = (entry.version, entry.channel.as_deref().unwrap_or_default());
    let kind = match may_serve(version, channel) {
        true if !is_barred || !matches!(entry.change, Change::Push | Change::Rollback) => return None,
        false if version == NEVER_PROMOTED => Kind::ChannelLeaked,
        _ => Kind::RefusedVersionServed,
    };
    Some((kind, format!("version {version} was committed as epoch {}, on channel {channel:?}", entry.epoch)))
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
    /// Of the readers who asked for no channel.
    pub reads: Vec<Read>,
    /// A store has one order of epochs, for the readers of all channels.
    pub reads_on_channels: Vec<(Channel, Read)>,
    pub commits: BTreeMap<u64, Commit>,
    /// A removal empties the record, perhaps before its last commit was noted.
    pub was_removed: bool,
}

impl History {
    pub fn note(&mut self, record: &Record) {
        for entry in record.history.iter().rev() {
            if !self.commits.contains_key(&entry.epoch) {
                let commit = Commit::of_plan(&record.plan).filter(|_| entry.epoch == record.plan.epoch);
                let commit = commit.or_else(|| Commit::of_entry(entry, self.commits.get(&(entry.epoch - 1))));
                let Some(commit) = commit else { continue };
                let is_for_channel = entry.channel.is_some();
                self.commits.insert(entry.epoch, Commit { is_for_channel, is_atomic: false, ..commit });
            }
            self.commits
                .entry(entry.epoch)
                .and_modify(|commit| commit.is_atomic |= entry.swap == Swap::Atomic);
        }
    }

    pub fn add(&mut self, channel: Channel, read: Read) {
        match channel {
            "" => self.reads.push(read),
            channel => self.reads_on_channels.push((channel, read)),
        }
    }

    /// G4: an epoch names one version for the readers of each channel.
    pub fn judge_origin(&self, channel: &str, version: i64, epoch: u64) -> Option<Kind> {
        match self.commits.get(&epoch) {
            None => (!self.was_removed).then_some(Kind::NotCommitted),
            Some(commit) if commit.gives(channel, version) => None,
            Some(commit) if commit.channels.values().any(|&other| other == version) => {
                Some(Kind::ChannelLeaked)
            }
            Some(_) => Some(Kind::NotCommitted),
        }
    }

    fn all_reads(&self) -> impl Iterator<Item = (Channel, Read)> {
        self.reads.iter().map(|&read| ("", read)).chain(self.reads_on_channels.iter().copied())
    }

    pub fn judge(&self, excuses: &[Excuse]) -> Vec<Finding> {
        let seen_by = self.seen_by();
        let first_seen = |epoch: u64| seen_by.range(epoch..).next().map(|(_, &time)| time);
        let mut found = Vec::new();
        for (channel, read @ Read { started, origin, .. }) in self.all_reads() {
            let finding = |kind| (kind, format!("on channel {channel:?}, {read:?}"));
            found.extend(self.judge_origin(channel, origin.version, origin.epoch).map(finding));
            let mut demand = |holds: bool, kind| found.extend((!holds).then(|| finding(kind)));
            demand(origin.epoch >= read.min_epoch, Kind::EpochFell);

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
        for (_, read) in self.all_reads() {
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
