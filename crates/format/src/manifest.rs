//! `manifest.json`: what a version holds. It names no file; names follow from numbers and MD5s.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::error::expect_equal;
use crate::{Error, MAX_DICTIONARY_BYTES, MAX_PARTITIONS};

pub const MANIFEST_FILE: &str = "manifest.json";
pub const MAX_MANIFEST_BYTES: usize = 4 << 20;
const PLAIN_FORMAT: u64 = 1;
const TYPED_FORMAT: u64 = 2;
/// Offsets in the index have 48 bits. The bound also keeps sums over partitions from overflowing.
const MAX_FILE_BYTES: u64 = 1 << 48;
const MAX_CONTENT_TYPE_BYTES: usize = 255;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum FileKind {
    Data,
    Index,
    Patch,
}

/// Shown and stored as 32 hexadecimal digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Md5(#[serde(with = "hex")] pub [u8; 16]);

impl Md5 {
    pub(crate) fn salt(self) -> u64 {
        u128::from_le_bytes(self.0) as u64
    }
}

impl fmt::Display for Md5 {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&hex::encode(self.0))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct FileInfo {
    pub size: u64,
    pub md5: Md5,
}

impl FileInfo {
    /// The file's name in the version's folder, such as `0007-9e107d9d372bb682.data`.
    ///
    /// With the MD5 in the name, racing builds and retried tasks cannot overwrite each other's files.
    pub fn name(&self, partition: u32, kind: FileKind) -> String {
        format!("{partition:04}-{}.{kind}", hex::encode(&self.md5.0[..8]))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PartitionInfo {
    pub records: u64,
    pub data: FileInfo,
    pub index: FileInfo,
    /// Rebuilds both files from the same partition of [`Manifest::base`]. Absent where it would not pay.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub patch: Option<FileInfo>,
}

impl PartitionInfo {
    pub fn file(&self, kind: FileKind) -> Option<FileInfo> {
        match kind {
            FileKind::Data => Some(self.data),
            FileKind::Index => Some(self.index),
            FileKind::Patch => self.patch,
        }
    }

    /// What the partition takes on a node's disk.
    pub fn bytes(&self) -> u64 {
        self.data.size + self.index.size
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "codec", rename_all = "camelCase")]
pub enum Compression {
    Zstd {
        #[serde(with = "base64_text")]
        dictionary: Vec<u8>,
    },
}

/// How a typed version stores its values. The crate `lockstep-rows` gives it its meaning.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RowInfo {
    /// Each as `NAME: TYPE`.
    pub columns: Vec<String>,
    /// Readers of bytes get the only column's cell, and not an object.
    pub lone: bool,
}

/// What a builder puts into a manifest.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Contents {
    pub content_type: String,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub schema: BTreeMap<String, String>,
    /// Makes it format 2. In format 1 a field of this name means nothing, so it is read by itself.
    #[serde(skip_deserializing, skip_serializing_if = "Option::is_none")]
    pub row: Option<RowInfo>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub compression: Option<Compression>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub base: Option<String>,
    pub partitions: Vec<PartitionInfo>,
}

impl Contents {
    fn records(&self) -> u64 {
        self.partitions.iter().fold(0, |sum, partition| sum.saturating_add(partition.records))
    }

    fn fault(&self) -> Option<&'static str> {
        let is_digest = |text: &str| {
            text.strip_prefix("sha256:").is_some_and(|digits| {
                digits.len() == 64 && digits.bytes().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'))
            })
        };
        let is_plausible = |partition: &PartitionInfo| {
            let files = [Some(partition.data), Some(partition.index), partition.patch];
            files.iter().flatten().all(|file| (1..MAX_FILE_BYTES).contains(&file.size))
                && partition.records <= partition.data.size
        };
        if !(1..=MAX_PARTITIONS as usize).contains(&self.partitions.len()) {
            Some("it must have 1 to 4096 partitions")
        } else if !self.partitions.iter().all(is_plausible) {
            Some("a partition's sizes are impossible")
        } else if !(1..=MAX_CONTENT_TYPE_BYTES).contains(&self.content_type.len())
            || !self.content_type.bytes().all(|byte| matches!(byte, b' '..=b'~'))
        {
            Some("the content type must be 1 to 255 printable ASCII characters")
        } else if self.base.as_deref().is_some_and(|base| !is_digest(base)) {
            Some("the base must be a digest")
        } else if self.base.is_none() && self.partitions.iter().any(|partition| partition.patch.is_some()) {
            Some("it has patches and no base")
        } else if let Some(Compression::Zstd { dictionary }) = &self.compression
            && dictionary.len() > MAX_DICTIONARY_BYTES
        {
            Some("the dictionary is larger than 64 KiB")
        } else {
            None
        }
    }
}

/// The fields that stand before [`Contents`] in the file.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Totals {
    format: u64,
    records: u64,
    partition_count: usize,
}

/// A valid manifest, with the exact bytes that its digest covers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Manifest {
    contents: Contents,
    encoded: Vec<u8>,
    digest: String,
}

impl Manifest {
    pub fn new(contents: &Contents) -> Result<Self, Error> {
        #[derive(Serialize)]
        struct File<'a> {
            #[serde(flatten)]
            totals: Totals,
            #[serde(flatten)]
            contents: &'a Contents,
        }
        let partition_count = contents.partitions.len();
        let format = if contents.row.is_some() { TYPED_FORMAT } else { PLAIN_FORMAT };
        let totals = Totals { format, records: contents.records(), partition_count };
        let mut encoded = serde_json::to_vec_pretty(&File { totals, contents }).map_err(invalid)?;
        encoded.push(b'\n');
        Self::parse(&encoded)
    }

    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        #[derive(Deserialize)]
        struct Format {
            format: u64,
        }
        #[derive(Deserialize)]
        struct Typed {
            row: RowInfo,
        }
        if bytes.len() > MAX_MANIFEST_BYTES {
            return Err(invalid("it is larger than 4 MiB"));
        }
        // Read first and alone, because another format may differ in everything else.
        let Format { format } = serde_json::from_slice(bytes).map_err(invalid)?;
        let row = match format {
            PLAIN_FORMAT => None,
            TYPED_FORMAT => Some(serde_json::from_slice::<Typed>(bytes).map_err(invalid)?.row),
            _ => return Err(Error::UnsupportedFormat { found: format, supported: TYPED_FORMAT }),
        };
        let totals: Totals = serde_json::from_slice(bytes).map_err(invalid)?;
        let contents = Contents { row, ..serde_json::from_slice(bytes).map_err(invalid)? };
        if let Some(fault) = contents.fault() {
            return Err(invalid(fault));
        }
        if totals.records != contents.records() || totals.partition_count != contents.partitions.len() {
            return Err(invalid("its totals are not those of its partitions"));
        }
        let digest = digest_of(bytes);
        Ok(Self { contents, encoded: bytes.to_vec(), digest })
    }

    /// The file, byte for byte.
    pub fn as_bytes(&self) -> &[u8] {
        &self.encoded
    }

    /// `sha256:` and 64 hexadecimal digits.
    pub fn digest(&self) -> &str {
        &self.digest
    }

    pub fn records(&self) -> u64 {
        self.contents.records()
    }

    /// The size of all data and index files.
    pub fn bytes(&self) -> u64 {
        self.partitions().iter().map(PartitionInfo::bytes).sum()
    }

    #[inline]
    pub fn partition_count(&self) -> u32 {
        self.contents.partitions.len() as u32
    }

    pub fn partitions(&self) -> &[PartitionInfo] {
        &self.contents.partitions
    }

    pub fn partition(&self, number: u32) -> Result<&PartitionInfo, Error> {
        let missing = Error::NoSuchPartition { number, count: self.partition_count() };
        self.partitions().get(number as usize).ok_or(missing)
    }

    /// Printable ASCII, so it is safe in a header.
    pub fn content_type(&self) -> &str {
        &self.contents.content_type
    }

    /// The type of each field of a JSON value, by path: `user.name`, `tags[]`. Empty for other values.
    ///
    /// A field that is only ever null has the type `null`; otherwise nulls do not count.
    pub fn schema_fields(&self) -> BTreeMap<String, String> {
        self.contents.schema.clone()
    }

    /// `None` unless the values are typed rows.
    pub fn row(&self) -> Option<&RowInfo> {
        self.contents.row.as_ref()
    }

    pub fn compression(&self) -> Option<&Compression> {
        self.contents.compression.as_ref()
    }

    /// Whether the two differ at most in their patches.
    pub fn has_files_of(&self, other: &Self) -> bool {
        let whole = |manifest: &Self| {
            let partitions = manifest.partitions().iter().map(|it| PartitionInfo { patch: None, ..*it });
            Contents { base: None, partitions: partitions.collect(), ..manifest.contents.clone() }
        };
        whole(self) == whole(other)
    }

    /// The digest of the version that the patches apply to.
    pub fn base(&self) -> Option<&str> {
        self.contents.base.as_deref()
    }

    /// Compares a file as it was measured with what the manifest lists. The error names the file.
    pub fn check_file(&self, partition: u32, kind: FileKind, found: FileInfo) -> Result<(), Error> {
        let listed = self.partition(partition)?.file(kind);
        let listed = listed.ok_or_else(|| invalid(format!("partition {partition} has no {kind} file")))?;
        let name = listed.name(partition, kind);
        expect_equal(&format!("the size of {name}"), listed.size, found.size)?;
        expect_equal(&format!("the MD5 of {name}"), listed.md5, found.md5)
    }
}

fn invalid(cause: impl ToString) -> Error {
    Error::Manifest(cause.to_string())
}

mod base64_text {
    use base64::prelude::{BASE64_STANDARD, Engine};
    use serde::{Deserialize, Deserializer, Serializer, de};

    pub fn serialize<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&BASE64_STANDARD.encode(bytes))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
        BASE64_STANDARD.decode(String::deserialize(deserializer)?).map_err(de::Error::custom)
    }
}

/// `sha256:` and 64 hexadecimal digits.
pub fn digest_of(bytes: &[u8]) -> String {
    format!("sha256:{}", hex::encode(Sha256::digest(bytes)))
}
