//! What a node says about one store.

use serde::{Deserialize, Serialize};

use crate::{Cause, Plan, Progress, Release, ShareId};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    /// Random, and new each time the node's process starts.
    pub incarnation: u64,
    pub epoch: u64,
    pub revision: u64,
    /// Of the node's whole plan. Numbers alone cannot tell plans apart: a restored `Store` uses some again.
    pub fingerprint: u64,
    pub release: Release,
    /// The number of the version that the epoch names.
    pub serving: Option<i64>,
    /// One for each placement of each version in the node's plan, in the plan's order.
    pub shares: Vec<(ShareId, Progress)>,
    /// Why the plan is not on the node's disk. The node follows it all the same, until it restarts.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unsaved: Option<Cause>,
    /// The partitions of its serving share that are missing or damaged.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub lacks: Vec<u32>,
    /// Whether its surveys take NaN for null. Nodes of 0.1.0 leave it out.
    #[serde(default)]
    pub counts_nan: bool,
}

impl Report {
    pub fn number(&self) -> (u64, u64) {
        (self.epoch, self.revision)
    }

    /// The answer to an instruction. One that is not stored gets an error, although the node follows it:
    /// the sender takes any report for a stored plan.
    pub fn acknowledge(self) -> Result<Self, Cause> {
        self.unsaved.clone().map_or(Ok(self), Err)
    }

    pub fn progress(&self, share: &ShareId) -> Option<&Progress> {
        self.shares.iter().find(|(id, _)| id == share).map(|(_, progress)| progress)
    }

    pub(crate) fn agrees_on_serving(&self, plan: &Plan) -> bool {
        let share = self.shares.first().map(|(id, _)| id.clone());
        self.serving.zip(share) == plan.serving.as_ref().map(|kept| (kept.version.number, kept.share()))
    }
}
