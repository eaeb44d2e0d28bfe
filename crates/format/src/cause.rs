//! How far a version is, and why it waits or has failed. A `Store` holds these, and nodes report them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// The `reason` of a condition. `docs/operating.md` gives the remedy for each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reason {
    /// Nodes are copying files.
    Fetching,
    /// The swap is committed and the nodes are being told.
    Switching,
    /// Partitions are moving to match the cluster's size or the replica count.
    Rebalancing,
    /// A node does not answer or is not scheduled.
    WaitingForNode,
    /// The version has tables or a channel, and a node of an earlier release would not understand its plan.
    WaitingForUpgrade,
    /// The version is for a channel, and none serves that it could be checked against.
    NothingServes,
    /// There is no manifest at the URL yet.
    ManifestMissing,
    /// Object storage does not answer, or answers with a passing error.
    SourceUnavailable,
    /// The URL is outside the cluster's sources.
    SourceNotAllowed,
    /// Object storage refuses the credentials.
    AccessDenied,
    /// The manifest does not parse, or has a format that this release cannot read.
    InvalidManifest,
    /// The manifest is not the one that the digest names.
    DigestMismatch,
    /// A file that the manifest lists is not there.
    FileMissing,
    /// A file's size or MD5 is not the manifest's.
    ChecksumMismatch,
    /// The node's volume is too small.
    InsufficientDisk,
    /// The node would have to map more files than its kernel allows.
    TooManyFiles,
    /// The node's volume fails.
    DiskError,
    /// A partition of the serving version has no replica, and cannot be fetched again.
    PartitionsLost,
    /// One version number names two different digests.
    VersionConflict,
    /// One of `checks` refuses the version.
    CheckFailed,
    /// A rollback has barred the version's data.
    RolledBack,
    /// The cluster has fewer nodes than the store has replicas.
    TooFewNodes,
    /// A wait made no progress for too long.
    ProgressDeadlineExceeded,
    /// A reason from a later release, met during an upgrade.
    #[serde(other)]
    Unknown,
}

impl Reason {
    /// Whether this usually ends with nobody acting. The others stall a version at once.
    pub fn is_wait(self) -> bool {
        use Reason::*;
        matches!(
            self,
            Fetching
                | Switching
                | Rebalancing
                | WaitingForNode
                | WaitingForUpgrade
                | NothingServes
                | ManifestMissing
                | SourceUnavailable
        )
    }
}

/// A reason, with a sentence for people that names the cause and the remedy.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cause {
    pub reason: Reason,
    pub message: String,
}

impl Cause {
    pub fn new(reason: Reason, message: impl Into<String>) -> Self {
        Self { reason, message: message.into() }
    }

    /// Names the table that this is about, if that has a name.
    #[must_use]
    pub fn in_table(self, table: &str) -> Self {
        if table.is_empty() {
            self
        } else {
            Self::new(self.reason, format!("table {table}: {}", self.message))
        }
    }
}

/// How far a node is with its share of one version under one placement.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum Progress {
    /// `trouble` is the last attempt's error. It stays during retries, until the file at fault arrives.
    Fetching { done_bytes: u64, total_bytes: u64, trouble: Option<Cause> },
    /// Verified, synced and mapped by this very process: it answers reads now.
    Staged,
}

/// What stands in the way of a share, by partition. `None` concerns the whole share.
pub type Troubles = BTreeMap<Option<u32>, Cause>;
