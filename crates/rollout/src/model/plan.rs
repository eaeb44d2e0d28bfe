//! What the coordinator tells the nodes about one store.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use lockstep_format::KeyHash;
use serde::{Deserialize, Serialize};

use crate::model::stored::StoredPlan;
use crate::{HistoryEntry, Kept, NodeId, Placed, ShareId};

/// The latest form of a plan that this release understands. The second has named tables and channels.
pub const PLAN_FORMAT: u16 = 2;

/// Everything that the nodes should hold and serve for one store.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "StoredPlan", into = "StoredPlan")]
pub struct Plan {
    /// Grows with every commit; 0 before the first.
    pub epoch: u64,
    /// Grows with every change to the plan.
    pub revision: u64,
    /// How many nodes existed at the commit. All of them are fenced.
    pub nodes: u16,
    /// What the epoch names. Absent before the first commit, and once the store is removed.
    pub serving: Option<Kept>,
    /// What the epoch names for the readers who ask for a channel.
    pub channels: BTreeMap<String, Kept>,
    /// The version that is served next.
    pub target: Option<Kept>,
    /// Also those that wait to go on a channel.
    pub held: Vec<Kept>,
    /// Versions that served before, the latest first.
    pub retained: Vec<Kept>,
    /// The numbers of those among `target` and `held` that a check has refused.
    pub refused: BTreeSet<i64>,
    /// By number: the channel that one among `held` is for.
    pub bound_for: BTreeMap<i64, String>,
}

impl Plan {
    /// The instruction's number. The epoch leads, so that a restored backup can never lower it.
    pub fn number(&self) -> (u64, u64) {
        (self.epoch, self.revision)
    }

    /// Tells apart two plans that have one number. Releases may differ on it, which only gets a plan sent again.
    pub(crate) fn fingerprint(&self) -> u64 {
        BuildHasherDefault::<DefaultHasher>::default().hash_one(self)
    }

    /// Every version in the plan, the serving one first. One may come twice.
    pub fn kept(&self) -> impl Iterator<Item = &Kept> {
        let coming = self.target.iter().chain(&self.held);
        self.serving.iter().chain(coming).chain(self.channels.values()).chain(&self.retained)
    }

    /// Every table of those.
    pub fn tables(&self) -> impl Iterator<Item = &Placed> {
        self.kept().flat_map(|kept| &kept.tables)
    }

    /// The versions that the epoch names: the serving one, then those on channels.
    pub fn live(&self) -> impl Iterator<Item = &Kept> {
        self.serving.iter().chain(self.channels.values())
    }

    pub fn live_tables(&self) -> impl Iterator<Item = &Placed> {
        self.live().flat_map(|kept| &kept.tables)
    }

    /// What a reader gets who asks for this channel, or for none with the empty name.
    #[inline]
    pub fn on_channel(&self, channel: &str) -> Option<&Kept> {
        self.channels.get(channel).or(self.serving.as_ref())
    }

    /// The earliest form that can hold this plan.
    pub fn format(&self) -> u16 {
        if self.bound_for.is_empty() { self.format_for_nodes() } else { PLAN_FORMAT }
    }

    /// The same, of what a node must not drop. A version may be bound for a channel before the nodes are upgraded.
    pub(crate) fn format_for_nodes(&self) -> u16 {
        if self.channels.is_empty() && !self.kept().any(Kept::has_named_tables) { 1 } else { PLAN_FORMAT }
    }

    /// What the epoch names, which never changes: the serving number and first share, and [`Self::rest`].
    pub(crate) fn meaning(&self) -> (Option<(i64, ShareId)>, u64) {
        let first = self.serving.as_ref().map(|kept| kept.version.number);
        (first.zip(self.live_tables().next().map(Placed::share)), self.rest())
    }

    /// A hash of the epoch's named tables and channels, on which releases agree. Without any it is 0.
    pub(crate) fn rest(&self) -> u64 {
        let serving = self.serving.iter().filter(|kept| kept.has_named_tables()).map(|kept| ("", kept));
        let mut words = String::new();
        for (channel, kept) in serving.chain(self.channels.iter().map(|(name, kept)| (&**name, kept))) {
            words += &format!("\n{channel} {} {}", kept.version.number, kept.version.digest);
            words.extend(kept.tables.iter().map(|placed| format!(" {}", placed.placement.fingerprint())));
        }
        if words.is_empty() { 0 } else { KeyHash::of(words.as_bytes()).0 }
    }

    pub(crate) fn find(&self, number: i64) -> Option<&Kept> {
        self.kept().find(|kept| kept.version.number == number)
    }

    /// The version under this number, if unpinned readers have seen it.
    pub(crate) fn find_served(&self, number: i64) -> Option<&Kept> {
        self.serving.iter().chain(&self.retained).find(|kept| kept.version.number == number)
    }

    /// Whether a node lacks what it should have had all along: a share of a live version, or its share of the table
    /// with this `digest` if that is retained.
    pub(crate) fn is_refilling(
        &self,
        node: NodeId,
        digest: &str,
        is_staged: impl Fn(&Placed) -> bool,
    ) -> bool {
        let retained = self.retained.iter().flat_map(|kept| &kept.tables);
        let mut owed = self.live_tables().chain(retained.filter(|placed| placed.table.digest == digest));
        owed.any(|placed| !is_staged(placed) && placed.placement.partitions_of(node).next().is_some())
    }

    /// Keeps the latest `count` retained versions, and the latest `count` with other data. Copies take no disk, and
    /// must not push out what a rollback would go back to.
    pub(crate) fn retain(&mut self, count: usize) {
        let mut digests: Vec<String> = self.serving.iter().map(|kept| kept.version.digest.clone()).collect();
        for (place, kept) in std::mem::take(&mut self.retained).into_iter().enumerate() {
            let has_other_data = digests.len() <= count && !digests.contains(&kept.version.digest);
            digests.extend(has_other_data.then(|| kept.version.digest.clone()));
            self.retained.extend((place < count || has_other_data).then_some(kept));
        }
    }

    #[inline]
    pub(crate) fn is_member(&self, node: NodeId) -> bool {
        self.serving.as_ref().is_none_or(|serving| node < serving.nodes())
    }
}

/// How far the plan's epoch has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Release {
    /// Committed: hold unpinned reads.
    Fence,
    /// Every node confirmed the fence: answer from the new epoch.
    Confirmed,
    /// Answer from the new epoch, although some node may still answer from the old.
    Forced,
}

/// Declarative, idempotent and numbered. Nodes store the latest one and pass it on to their peers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Instruction {
    pub store: String,
    pub plan: Plan,
    pub release: Release,
    /// As it stood when the plan was made. Nodes show it, and a lost `Store` gets it back from them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub history: Vec<HistoryEntry>,
}

impl Instruction {
    pub fn new(store: &str, plan: Plan, release: Release) -> Self {
        Self { store: store.into(), plan, release, history: Vec::new() }
    }
}
