//! What reads take and give.

use std::collections::BTreeMap;
use std::fmt;

use bytes::Bytes;
use lockstep_proto::v1;

/// The version that answered.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Origin {
    pub version: i64,
    pub digest: String,
    /// Grows with each swap. 0 when a pinned version is not the one that serves.
    pub epoch: u64,
    /// The node has reached no peer since it started, and serves what it last stored.
    pub unconfirmed: bool,
    /// Epochs compare only within one cluster. 0 if it is not known.
    #[doc(hidden)]
    pub cluster: u64,
}

impl Origin {
    #[doc(hidden)]
    pub fn new(v1::Origin { version, digest, epoch, unconfirmed, cluster }: v1::Origin) -> Self {
        Self { version, digest, epoch, unconfirmed, cluster }
    }
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Answer {
    /// `None` if the key is absent.
    pub value: Option<Bytes>,
    pub origin: Origin,
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Batch {
    /// In the order of the keys.
    pub values: Values,
    pub origin: Origin,
}

/// One value for each key of a batch, in a shared buffer.
#[derive(Clone, PartialEq, Eq)]
pub struct Values(pub(crate) lockstep_proto::Values);

impl Values {
    /// The number of keys, absent ones included.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// `None` if the key at this position is absent, or if the batch has no such position.
    pub fn get(&self, position: usize) -> Option<&[u8]> {
        self.0.get(position)
    }

    /// `None` stands for an absent key.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = Option<&[u8]>> {
        self.0.iter()
    }
}

impl fmt::Debug for Values {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_list().entries(self.iter()).finish()
    }
}

/// Part of a scan.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Page {
    /// Keys and values.
    pub records: Vec<(Bytes, Bytes)>,
    pub origin: Origin,
    /// Resumes after this page; `None` on the last.
    pub cursor: Option<String>,
}

/// One version. Of a store that is named without one of its tables, `records` and `bytes` are the tables' sums, and
/// the fields that describe one table are empty.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Description {
    pub origin: Origin,
    pub records: u64,
    pub bytes: u64,
    pub partitions: u32,
    pub replicas: u32,
    pub content_type: String,
    /// The path and type of each field of the values.
    pub schema: BTreeMap<String, String>,
    /// Every version that a read may pin.
    pub versions: Vec<i64>,
    /// `NAME: TYPE` for each column of a typed version.
    pub columns: Vec<String>,
    /// The names of the version's tables. Empty if it has none.
    pub tables: Vec<String>,
    /// What each of `versions` is kept for. Empty from nodes that are too old to say.
    pub kept: Vec<KeptVersion>,
}

/// A version that a read may pin.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeptVersion {
    pub version: i64,
    /// `serving`, `channel`, `refused`, `coming` (it is being pushed), `held` or `retained`: the first that applies.
    pub state: String,
    /// The channels that it is on.
    pub channels: Vec<String>,
}

impl Description {
    #[doc(hidden)]
    pub fn new(answer: v1::DescribeStoreResponse, origin: Origin) -> Self {
        let v1::DescribeStoreResponse {
            records,
            bytes,
            partitions,
            replicas,
            content_type,
            schema,
            versions,
            columns,
            tables,
            kept,
            ..
        } = answer;
        let tables = tables.into_iter().map(|table| table.name).collect();
        let keep = |v1::KeptVersion { version, state, channels }| KeptVersion { version, state, channels };
        let kept = kept.into_iter().map(keep).collect();
        Self {
            origin,
            records,
            bytes,
            partitions,
            replicas,
            content_type,
            schema,
            versions,
            columns,
            tables,
            kept,
        }
    }
}

/// Has the node return part of each value. Offsets count from 0; no `limit` means all the rest.
#[derive(Clone, Debug, Default)]
pub struct Transform(pub(crate) v1::Transform);

impl Transform {
    pub fn new() -> Self {
        Self::default()
    }

    /// Keeps these fields of a JSON object, or these columns of a typed row.
    pub fn fields(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.0.fields = names.into_iter().map(Into::into).collect();
        self
    }

    /// Keeps these items of a JSON list: of the value itself, or of each list among the fields.
    pub fn items(mut self, offset: u64, limit: Option<u64>) -> Self {
        self.0.items = Some(v1::Range { offset, limit });
        self
    }

    /// Keeps these bytes. Cannot be combined with the others.
    pub fn bytes(mut self, offset: u64, limit: Option<u64>) -> Self {
        self.0.bytes = Some(v1::Range { offset, limit });
        self
    }
}
