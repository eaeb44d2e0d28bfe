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
    /// A hash of what else it names, if it has named tables or channels.
    #[serde(default)]
    pub rest: u64,
    /// One for each placement of each table in the node's plan, in the plan's order.
    pub shares: Vec<(ShareId, Progress)>,
    /// Why the plan is not on the node's disk. The node follows it all the same, until it restarts.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unsaved: Option<Cause>,
    /// The partitions that are missing or damaged of the first of `shares`, if that serves.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub lacks: Vec<u32>,
    /// The same, of each other share of a live version that lacks any.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub also_lacks: Vec<(ShareId, Vec<u32>)>,
    /// The latest form of plan that it knows. A node of 0.1.0 leaves this out, and would drop what it does not know.
    #[serde(default = "first_format")]
    pub understands: u16,
}

fn first_format() -> u16 {
    1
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

    /// Empty for a share that is whole, or that is not of a version that the node's epoch names.
    pub(crate) fn lacking(&self, share: &ShareId) -> &[u32] {
        if self.shares.first().is_some_and(|(id, _)| id == share) {
            return &self.lacks;
        }
        self.also_lacks.iter().find(|(id, _)| id == share).map_or(&[], |(_, lacks)| lacks)
    }

    /// Whether its surveys take NaN for null, as those of 0.1.0 do not.
    pub(crate) fn counts_nan(&self) -> bool {
        self.understands > 1
    }

    pub(crate) fn agrees_on_epoch(&self, plan: &Plan) -> bool {
        let share = self.shares.first().map(|(id, _)| id.clone());
        (self.serving.zip(share), self.rest) == plan.meaning()
    }
}
