//! What the keeper tells a folder's other processes, and what it decides. No I/O.

use lockstep_client::internal::Seen;
use lockstep_format::KeyHash;
use lockstep_proto::v1::WaitForVersionsResponse;
use serde::{Deserialize, Serialize};

/// In a folder, apart from those that snapshots hold.
const MOST_VERSIONS: usize = 3;

/// Stored durably, once the version that it names is whole.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Record {
    /// Empty if the nodes gave none.
    pub cluster: String,
    /// By which the cluster was last reached.
    pub addresses: String,
    pub version: i64,
    pub digest: String,
    pub epoch: u64,
    /// Kept for a rollback, as long as the nodes keep it.
    pub previous: Option<String>,
    /// Changes when files are replaced, so that every process maps them again.
    pub repair: u32,
}

impl Record {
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
            .retain(|(other, _)| other != digest && record.is_some_and(|it| it.digest == *other));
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
    pub digest: String,
    pub epoch: u64,
    /// The digest that is being staged, or held.
    pub next: Option<String>,
}

impl From<WaitForVersionsResponse> for News {
    fn from(WaitForVersionsResponse { origin, next, cluster, .. }: WaitForVersionsResponse) -> Self {
        let (origin, next) = (origin.unwrap_or_default(), Some(next).filter(|next| !next.is_empty()));
        Self { cluster, version: origin.version, digest: origin.digest, epoch: origin.epoch, next }
    }
}

impl News {
    pub fn seen(&self) -> Seen {
        seen(&self.cluster, self.epoch)
    }

    fn names(&self, digest: &str) -> bool {
        self.digest == digest || self.next.as_deref() == Some(digest)
    }

    /// The record once the serving version is whole.
    pub fn switch(&self, before: Option<&Record>, addresses: String, is_repaired: bool) -> Record {
        let previous = before.and_then(|it| {
            if it.digest == self.digest { it.previous.clone() } else { Some(it.digest.clone()) }
        });
        let known_cluster = before.map(|before| before.cluster.clone()).filter(|_| self.cluster.is_empty());
        Record {
            cluster: known_cluster.unwrap_or_else(|| self.cluster.clone()),
            addresses,
            version: self.version,
            digest: self.digest.clone(),
            epoch: self.epoch,
            previous,
            // At random in a folder that was emptied, whose processes still map the deleted files.
            repair: before.map_or_else(|| fastrand::u32(..), |it| it.repair.wrapping_add(is_repaired.into())),
        }
    }
}

/// What a keeper knows of the versions that neither serve nor are next.
#[derive(Default)]
pub struct Spares {
    /// Served, but not for long enough to be copied; the latest first. One that comes back goes on where it was.
    pub unfinished: Vec<String>,
    /// No longer kept by the nodes, and perhaps still in the record.
    dropped: Vec<String>,
}

impl Spares {
    pub fn note_unfinished(&mut self, digest: &str) {
        self.unfinished.retain(|other| other != digest);
        self.unfinished.insert(0, digest.into());
        self.unfinished.truncate(MOST_VERSIONS);
    }

    pub fn note_dropped(&mut self, digest: String) {
        self.unfinished.retain(|other| *other != digest);
        self.dropped.push(digest);
    }

    /// Those that the nodes may have dropped since they were last asked.
    pub fn list(&self, news: &News, record: Option<&Record>) -> Vec<String> {
        let recorded = record.into_iter().flat_map(|it| it.previous.iter().chain([&it.digest]));
        let all = recorded.chain(&self.unfinished);
        all.filter(|digest| !news.names(digest) && !self.dropped.contains(digest)).cloned().collect()
    }

    /// The record without what the cluster no longer has; `None` if that is its own version.
    pub fn trim(&mut self, mut record: Record, news: &News) -> Option<Record> {
        let is_recorded =
            |digest: &String| record.digest == *digest || record.previous.as_ref() == Some(digest);
        self.dropped.retain(|digest| is_recorded(digest) && !news.names(digest));
        self.unfinished.retain(|digest| *digest != record.digest);
        record.previous.take_if(|previous| self.dropped.contains(previous));
        (record.seen().is_same_cluster(news.seen()) && !self.dropped.contains(&record.digest))
            .then_some(record)
    }

    /// The digests whose files stay. A copy that is behind needs the space of its previous version.
    pub fn kept(&self, news: &News, record: Option<&Record>) -> Vec<String> {
        let previous = record.filter(|it| it.digest == news.digest).and_then(|it| it.previous.as_ref());
        let needed = record.map(|it| &it.digest).into_iter().chain([&news.digest]).chain(&news.next);
        let mut kept = Vec::new();
        for digest in needed.chain(&self.unfinished).chain(previous) {
            if kept.len() < MOST_VERSIONS && !kept.contains(digest) {
                kept.push(digest.clone());
            }
        }
        kept
    }
}
