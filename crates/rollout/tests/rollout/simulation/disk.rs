//! A node's volume, and the ways in which it fails.

use lockstep_rollout::Instruction;

use super::source::{Files, Upload, UploadId, Uploads};
use super::world::STORES;

#[derive(Default)]
pub struct Disk {
    pub plans: [Option<Instruction>; STORES.len()],
    /// Plan files that are there and do not parse.
    pub unreadable: [bool; STORES.len()],
    pub manifests: Uploads,
    pub files: [Files; STORES.len()],
    /// Plans cannot be stored.
    pub saves_fail_until_ms: u64,
    /// Files and manifests cannot be written or deleted.
    pub writes_fail_until_ms: u64,
    /// Something else fills the volume, and leaves space for `capacity` files in all.
    pub full_until_ms: u64,
    pub capacity: u32,
}

impl Disk {
    pub fn has_manifest(&self, upload: UploadId) -> bool {
        self.manifests & 1 << upload != 0
    }

    /// A file is of no use without a manifest that lists it.
    pub fn has(&self, upload: &Upload, files: Files) -> bool {
        self.has_manifest(upload.id) && self.files[upload.store()] & files == files
    }

    pub fn used(&self) -> u32 {
        self.files.iter().map(|files| files.count_ones()).sum()
    }

    pub fn free(&self, now_ms: u64) -> u32 {
        if now_ms < self.full_until_ms { self.capacity.saturating_sub(self.used()) } else { u32::MAX }
    }

    pub fn is_blank(&self) -> bool {
        self.unreadable.contains(&true) || self.plans.iter().all(Option::is_none)
    }
}
