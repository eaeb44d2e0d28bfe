//! Object storage: the built folders of each store.

use std::sync::LazyLock;

use lockstep_rollout::{Cause, NodeId, Placement, Reason};

use super::world::{STORES, StoreId, World};

/// Sixteen for each store. Folders 1 to 9 belong to the version of that number, and versions share the later ones.
pub type UploadId = usize;
/// A set of uploads, a bit for each.
pub type Uploads = u64;
/// A set of one store's files, a bit for each.
pub type Files = u128;

pub const FOLDERS: usize = 16;
pub const UPLOADS: usize = FOLDERS * STORES.len();

/// Why the checks of every wish for an upload refuse it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Flaw {
    LacksKey,
    TooFewRecords,
    /// This and the following show only beside another version.
    Balloons,
    Empty,
    RenamesKeys,
    LosesHotKeys,
    GoesNull,
    GoesNan,
    DropsField,
}

#[derive(Clone, Debug, Default)]
pub struct Upload {
    pub id: UploadId,
    pub partitions: u32,
    pub records: u64,
    pub fields: Vec<(&'static str, &'static str)>,
    pub content_type: Option<&'static str>,
    pub flaw: Option<Flaw>,
    /// Its odd partitions are the same files as those of the store's other such uploads.
    pub shares_files: bool,
    /// In partition 0.
    pub corrupt: bool,
    /// Its files never arrive.
    pub slow: bool,
    pub is_missing: bool,
}

impl Upload {
    pub fn may_never_serve(&self) -> bool {
        matches!(self.flaw, Some(Flaw::LacksKey | Flaw::TooFewRecords))
    }

    pub fn store(&self) -> StoreId {
        self.id / FOLDERS
    }

    pub fn file(&self, partition: u32) -> Files {
        let owner = if self.shares_files && partition % 2 == 1 { 0 } else { self.id % FOLDERS };
        1 << (owner as u32 * 8 + partition)
    }

    pub fn files(&self) -> Files {
        (0..self.partitions).fold(0, |files, partition| files | self.file(partition))
    }

    pub fn share(&self, placement: &Placement, node: NodeId) -> Files {
        placement.partitions_of(node).fold(0, |files, partition| files | self.file(partition))
    }
}

pub fn upload_id(store: StoreId, folder: usize) -> UploadId {
    FOLDERS * store + folder
}

pub fn digest(upload: UploadId) -> &'static str {
    static DIGESTS: LazyLock<Vec<String>> =
        LazyLock::new(|| (0..UPLOADS).map(|upload| format!("sha256:{upload}")).collect());
    &DIGESTS[upload]
}

/// The upload that a digest or a URL names.
pub fn named(name: &str) -> UploadId {
    name["sha256:".len()..].bytes().fold(0, |id, digit| 10 * id + usize::from(digit - b'0'))
}

pub fn url(upload: UploadId) -> String {
    format!("s3://b/{upload}")
}

pub fn members(uploads: Uploads) -> impl Iterator<Item = UploadId> {
    let rests = std::iter::successors(Some(uploads), |rest| Some(rest & rest.wrapping_sub(1)));
    rests.take_while(|&rest| rest != 0).map(|rest| rest.trailing_zeros() as usize)
}

impl World {
    pub fn source_manifest(&self, upload: UploadId) -> Result<(), Cause> {
        if !self.source_is_up {
            Err(Cause::new(Reason::SourceUnavailable, "the source is down"))
        } else if self.uploads[upload].is_missing {
            Err(Cause::new(Reason::ManifestMissing, "no manifest"))
        } else {
            Ok(())
        }
    }

    pub fn source_file(&self, upload: UploadId, partition: u32) -> Result<(), Cause> {
        let Upload { is_missing, corrupt, .. } = self.uploads[upload];
        if !self.source_is_up {
            Err(Cause::new(Reason::SourceUnavailable, "the source is down"))
        } else if is_missing {
            Err(Cause::new(Reason::FileMissing, "no file"))
        } else if corrupt && partition == 0 {
            Err(Cause::new(Reason::ChecksumMismatch, "partition 0 is damaged"))
        } else {
            Ok(())
        }
    }
}
