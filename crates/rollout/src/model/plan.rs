//! What the coordinator tells the nodes about one store.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use serde::{Deserialize, Serialize};

use crate::model::stored::StoredPlan;
use crate::{Comparison, HistoryEntry, NodeId, Placement};

/// One built version, as its manifest describes it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Version {
    pub number: i64,
    pub url: String,
    /// `sha256:…` of the manifest.
    pub digest: String,
    pub partitions: u32,
    pub records: u64,
    pub bytes: u64,
}

/// A version that the nodes keep on disk, and where. A stored plan holds this form, with positions for tables.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Kept<Table = Placement> {
    pub version: Version,
    /// Reads follow this table.
    pub placement: Table,
    /// The table that replaces `placement` once it is staged. Until then nodes keep both shares.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub moving_to: Option<Table>,
    /// The replica count that the user asked for, which outlives the StoreVersion.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replicas: Option<u8>,
    /// Whether `placement` has been staged, so that it is worth keeping during a move.
    pub staged: bool,
    /// With the version that served when this one was staged. Kept, so that a refusal does not come and go with
    /// the traffic.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub comparison: Option<Comparison>,
}

impl Kept {
    pub fn placements(&self) -> impl DoubleEndedIterator<Item = &Placement> {
        std::iter::once(&self.placement).chain(&self.moving_to)
    }

    pub fn share(&self) -> ShareId {
        ShareId::new(&self.version, &self.placement)
    }
}

/// Names the files that one version under one placement puts on a node.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ShareId {
    pub digest: String,
    pub placement: u64,
}

impl ShareId {
    pub fn new(version: &Version, placement: &Placement) -> Self {
        Self { digest: version.digest.clone(), placement: placement.fingerprint() }
    }
}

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
    /// The version that is served next.
    pub target: Option<Kept>,
    pub held: Vec<Kept>,
    /// Versions that served before, the latest first.
    pub retained: Vec<Kept>,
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

    /// Every version in the plan, the most urgent first.
    pub fn kept(&self) -> impl Iterator<Item = &Kept> {
        self.serving.iter().chain(&self.target).chain(&self.held).chain(&self.retained)
    }

    pub(crate) fn find(&self, number: i64) -> Option<&Kept> {
        self.kept().find(|kept| kept.version.number == number)
    }

    /// The version under this number, if unpinned readers have seen it.
    pub(crate) fn find_served(&self, number: i64) -> Option<&Kept> {
        self.serving.iter().chain(&self.retained).find(|kept| kept.version.number == number)
    }

    /// Whether a node lacks what it should have had all along: the serving share, or its share of `digest` if
    /// that is retained.
    pub(crate) fn is_refilling(&self, node: NodeId, digest: &str, is_staged: impl Fn(&Kept) -> bool) -> bool {
        let retained = self.retained.iter().filter(|kept| kept.version.digest == digest);
        let mut owed = self.serving.iter().chain(retained);
        owed.any(|kept| !is_staged(kept) && kept.placement.partitions_of(node).next().is_some())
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

    pub(crate) fn is_member(&self, node: NodeId) -> bool {
        self.serving.as_ref().is_none_or(|serving| node < serving.placement.nodes())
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
