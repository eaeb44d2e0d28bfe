//! The durable record of one store, which a `Store` object holds.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{
    Bars, Build, Instruction, Kept, PLAN_FORMAT, Placement, Plan, Release, Report, Source, Topology,
};

/// Of the serving version's entries, and apart from them of the channels'.
const HISTORY_LENGTH: usize = 20;
/// About the most that either kind takes in a `Store`. One entry may list 64 long URLs.
const HISTORY_BYTES: usize = 128 << 10;

/// All that the coordinator remembers. A new store starts from the default.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Record {
    pub plan: Plan,
    /// The latest first.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub history: Vec<HistoryEntry>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bars: Option<Bars>,
    /// Each node's last known zone, so that planning goes on while a pod is away.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) zones: Vec<Option<String>>,
    /// The form of plan that every node understood when all last answered.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) nodes_understand: Option<u16>,
    /// For each version that waits, by number: when it last made progress.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) waits: BTreeMap<String, Wait>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Wait {
    pub since_ms: u64,
    pub done_bytes: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct HistoryEntry {
    pub epoch: u64,
    pub version: i64,
    pub url: String,
    pub digest: String,
    /// Only of a version with named tables, whose `url` is then no URL.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tables: Vec<Source>,
    /// Present if the epoch changed only this channel.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub channel: Option<String>,
    /// As [`crate::Wish`] gave it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub snapshot: Option<String>,
    pub change: Change,
    pub swap: Swap,
    /// Unix time of the commit.
    pub at_ms: u64,
}

impl HistoryEntry {
    fn stored_bytes(&self) -> usize {
        // Besides names and URLs: digests, numbers and the names of the fields.
        let tables = self.tables.iter().map(|source| 112 + source.table.len() + source.url.len());
        320 + self.url.len() + self.snapshot.as_ref().map_or(0, String::len) + tables.sum::<usize>()
    }
}

/// Why an epoch was committed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change {
    Push,
    /// To a digest that has served before, under this number or from this URL, with no checks.
    Rollback,
    Rebalance,
    /// Taken over from the nodes, after the `Store` was lost or restored.
    Recovery,
    /// The version left its channel, whose readers get the serving one again.
    Closed,
}

/// Whether G3 held for an epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Swap {
    /// Committed, and not yet known to be released.
    Pending,
    /// Every node confirmed the fence before any answered from the epoch.
    Atomic,
    /// A node did not confirm in time, or the coordinator was replaced during the swap.
    Unconfirmed,
}

impl Record {
    /// The state of the latest swap, if there has been one.
    pub fn swap(&self) -> Option<Swap> {
        self.history.first().filter(|entry| entry.epoch == self.plan.epoch).map(|entry| entry.swap)
    }

    /// The earliest form of a plan that can hold this one, with its history.
    pub fn format(&self) -> u16 {
        let is_plain = |entry: &HistoryEntry| entry.channel.is_none() && entry.tables.is_empty();
        if self.history.iter().all(is_plain) { self.plan.format() } else { PLAN_FORMAT }
    }

    /// The bar on a build's data, under whichever number.
    pub fn bar_on(&self, build: &Build) -> Option<&Build> {
        self.bars.iter().flat_map(|bars| &bars.barred).find(|barred| barred.has_data_of(build))
    }

    /// Whether going back to this digest needs no fetch.
    pub fn is_on_nodes(&self, digest: &str) -> bool {
        self.plan.kept().any(|kept| kept.is_staged() && kept.version.digest == digest)
    }

    /// How many nodes must keep running: those beyond hold nothing that this store needs.
    pub fn nodes_needed(&self) -> u16 {
        let placed = self.plan.kept().flat_map(Kept::placements).map(Placement::nodes).max().unwrap_or(0);
        if self.swap() == Some(Swap::Pending) { placed.max(self.plan.nodes) } else { placed }
    }

    /// Whether the store serves from a cluster of this size, if it serves, and needs no node beyond it.
    pub fn fits(&self, nodes: u16) -> bool {
        self.plan
            .serving
            .as_ref()
            .is_none_or(|serving| serving.tables.iter().all(|it| it.placement.nodes() == nodes))
            && self.nodes_needed() <= nodes
    }

    pub(crate) fn instruction(&self, store: &str) -> Instruction {
        let release = match self.swap() {
            Some(Swap::Pending) => Release::Fence,
            Some(Swap::Atomic) => Release::Confirmed,
            Some(Swap::Unconfirmed) | None => Release::Forced,
        };
        Instruction { history: self.history.clone(), ..Instruction::new(store, self.plan.clone(), release) }
    }

    /// Notes that the plan's epoch is committed, and has yet to be fenced and released.
    pub(crate) fn note_commit(&mut self, change: Change, now_ms: u64) {
        if let Some(serving) = self.plan.serving.clone() {
            self.note_commit_of((&serving, None), None, change, now_ms);
        }
    }

    pub(crate) fn note_commit_of(
        &mut self,
        (kept, channel): (&Kept, Option<&str>),
        snapshot: Option<String>,
        change: Change,
        now_ms: u64,
    ) {
        let earlier = self
            .history
            .iter()
            .find(|it| it.version == kept.version.number && it.digest == kept.version.digest);
        let named = kept.tables.iter().filter(|_| kept.has_named_tables());
        let entry = HistoryEntry {
            epoch: self.plan.epoch,
            version: kept.version.number,
            url: kept.version.url.clone(),
            digest: kept.version.digest.clone(),
            tables: named.map(|placed| Source::from(&placed.table)).collect(),
            channel: channel.map(Into::into),
            snapshot: snapshot.or_else(|| earlier?.snapshot.clone()),
            change,
            swap: Swap::Pending,
            at_ms: now_ms,
        };
        self.history.insert(0, entry);
        let mut counts = [(0, 0); 2];
        self.history.retain(|entry| {
            let (entries, bytes) = &mut counts[usize::from(entry.channel.is_some())];
            (*entries, *bytes) = (*entries + 1, *bytes + entry.stored_bytes());
            *entries == 1 || *entries <= HISTORY_LENGTH && *bytes <= HISTORY_BYTES
        });
    }

    /// A silent node counts as it did when all last answered.
    pub(crate) fn note_formats(&mut self, reports: &[Option<Report>]) {
        let Some(lowest) = reports.iter().flatten().map(|report| report.understands).min() else { return };
        let known = self.nodes_understand.unwrap_or(1).max(self.plan.format_for_nodes());
        let understood = if reports.contains(&None) { lowest.min(known) } else { lowest };
        self.nodes_understand = Some(understood).filter(|&format| format > 1);
    }

    pub(crate) fn note_zones(&mut self, topology: &Topology) {
        let known = |node: usize| self.zones.get(node).cloned().flatten();
        self.zones = topology
            .zones
            .iter()
            .enumerate()
            .map(|(node, zone)| zone.clone().or_else(|| known(node)))
            .collect();
    }
}
