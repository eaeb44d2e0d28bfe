//! What the keeper tells a folder's other processes, and what it decides. No I/O.

use std::collections::BTreeMap;

use lockstep_client::internal::Seen;
use lockstep_format::KeyHash;
use serde::{Deserialize, Serialize};

/// A version, as far as a folder copies it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "StoredLineup", into = "StoredLineup")]
pub struct Lineup {
    /// The whole version's.
    pub digest: String,
    /// The digest of each table's manifest. `None` if the version is its one nameless table.
    pub tables: Option<BTreeMap<String, String>>,
}

/// The release before takes a record's `digest` for a manifest's, and passes over a record without one.
#[derive(Serialize, Deserialize)]
#[serde(untagged, rename_all_fields = "camelCase")]
enum StoredLineup {
    Nameless { digest: String },
    Named { joint_digest: String, tables: BTreeMap<String, String> },
}

impl From<StoredLineup> for Lineup {
    fn from(stored: StoredLineup) -> Self {
        match stored {
            StoredLineup::Nameless { digest } => Self { digest, tables: None },
            StoredLineup::Named { joint_digest, tables } => {
                Self { digest: joint_digest, tables: Some(tables) }
            }
        }
    }
}

impl From<Lineup> for StoredLineup {
    fn from(Lineup { digest, tables }: Lineup) -> Self {
        match tables {
            None => Self::Nameless { digest },
            Some(tables) => Self::Named { joint_digest: digest, tables },
        }
    }
}

impl Lineup {
    /// Names and digests.
    pub fn tables(&self) -> impl Iterator<Item = (&str, &str)> {
        let named = self.tables.iter().flatten().map(|(name, digest)| (&**name, &**digest));
        named.chain(self.tables.is_none().then_some(("", &*self.digest)))
    }

    pub fn has(&self, digest: &str) -> bool {
        self.tables().any(|(_, other)| other == digest)
    }
}

/// Stored durably, once the version that it names is whole.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Record {
    /// Empty if the nodes gave none.
    pub cluster: String,
    /// By which the cluster was last reached.
    pub addresses: String,
    pub version: i64,
    #[serde(flatten)]
    pub lineup: Lineup,
    pub epoch: u64,
    /// Kept for a rollback, as long as the nodes keep it.
    previous: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    previous_tables: Option<BTreeMap<String, String>>,
    /// Changes when files are replaced, so that every process maps them again.
    pub repair: u32,
}

impl Record {
    pub fn previous(&self) -> Option<Lineup> {
        self.previous.clone().map(|digest| Lineup { digest, tables: self.previous_tables.clone() })
    }

    pub fn set_previous(&mut self, previous: Option<Lineup>) {
        (self.previous, self.previous_tables) =
            previous.map_or((None, None), |it| (Some(it.digest), it.tables));
    }

    pub fn lineups(&self) -> impl Iterator<Item = Lineup> + use<> {
        [self.lineup.clone()].into_iter().chain(self.previous())
    }

    pub fn seen(&self) -> Seen {
        seen(&self.cluster, self.epoch)
    }
}

/// The hash is that of an answer's origin.
fn seen(cluster: &str, epoch: u64) -> Seen {
    Seen { cluster: if cluster.is_empty() { 0 } else { KeyHash::of(cluster.as_bytes()).0 }, epoch }
}

/// Rewritten every second, and never synced: losing it only makes the copy look older.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Bulletin {
    /// For the copy's version and the cluster's: the digest, and the Unix time at which it was last seen to serve.
    pub confirmed_ms: Vec<(String, u64)>,
    pub serving_version: Option<i64>,
    pub trouble: Option<String>,
    /// The keeper has deleted the record, since the cluster no longer has its version.
    #[serde(default)]
    pub is_withdrawn: bool,
}

impl Bulletin {
    pub fn confirm(&mut self, digest: &str, at_ms: u64, record: Option<&Record>) {
        self.confirmed_ms
            .retain(|(other, _)| other != digest && record.is_some_and(|it| it.lineup.digest == *other));
        self.confirmed_ms.push((digest.into(), at_ms));
    }
}

/// What a folder's small files say.
#[derive(Clone, Default)]
pub struct Contents {
    pub record: Option<Record>,
    pub bulletin: Bulletin,
    /// When the bulletin was written.
    pub posted_ms: u64,
    pub has_suspects: bool,
}

/// What the cluster has.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct News {
    pub cluster: String,
    pub version: i64,
    pub lineup: Lineup,
    /// 0 for a pinned copy.
    pub epoch: u64,
    /// The version that this copy is most likely to be given next.
    pub next: Option<Lineup>,
}

impl News {
    pub fn seen(&self) -> Seen {
        seen(&self.cluster, self.epoch)
    }

    pub fn names(&self, lineup: &Lineup) -> bool {
        self.lineup == *lineup || self.next.as_ref() == Some(lineup)
    }

    /// Whether the nodes keep the table with this digest for a version that this names.
    pub fn has(&self, digest: &str) -> bool {
        self.next.iter().chain([&self.lineup]).any(|lineup| lineup.has(digest))
    }

    /// The record once the serving version is whole.
    pub fn switch(&self, before: Option<&Record>, addresses: String, is_repaired: bool) -> Record {
        let known_cluster = before.map(|before| before.cluster.clone()).filter(|_| self.cluster.is_empty());
        let mut record = Record {
            cluster: known_cluster.unwrap_or_else(|| self.cluster.clone()),
            addresses,
            version: self.version,
            lineup: self.lineup.clone(),
            epoch: self.epoch,
            previous: None,
            previous_tables: None,
            // At random in a folder that was emptied, whose processes still map the deleted files.
            repair: before.map_or_else(|| fastrand::u32(..), |it| it.repair.wrapping_add(is_repaired.into())),
        };
        record.set_previous(before.and_then(|before| before.lineups().find(|it| *it != self.lineup)));
        record
    }
}
