//! Room on the volume and in memory: what may be fetched, and what may go.

use std::collections::HashSet;
use std::io;

use lockstep_format::FileInfo;
use lockstep_rollout::{Cause, Purpose, Reason};

use super::JobKey;
use crate::disk::memory;
use crate::disk::shelf::Keep;
use crate::disk::volume::{self, Area};
use crate::node::Node;

/// Left free for instructions, manifests and the file system's own needs.
const HEADROOM_BYTES: u64 = 1 << 20;

impl Node {
    /// Deletes the files and manifests that no follower wants.
    pub(super) fn sweep(&self) -> io::Result<()> {
        let swept = self.shelf.sweep(|| {
            let keep = self.wanted()?;
            self.fetcher.arrived.lock().retain(|file, _| keep.files.contains(file));
            Some(keep)
        });
        self.shelf.volume.restore_reserve();
        swept.inspect_err(|error| tracing::warn!(%error, "cannot clean the volume"))
    }

    /// `None` while it is too early to tell.
    fn wanted(&self) -> Option<Keep> {
        if !self.peers.were_asked() || !self.knows_every_store() {
            return None;
        }
        let mut keep = Keep::default();
        for follower in self.stores.followers() {
            for want in follower.wants() {
                keep.digests.insert(want.version.digest.clone());
                let Some(local) = self.shelf.version(&want.version.digest) else {
                    // Any file may belong to a version whose manifest is still on its way.
                    let is_coming = || self.fetcher.troubles(want.version, want.placement).is_empty();
                    match want.purpose {
                        Purpose::Grace => continue,
                        Purpose::Serving => return None,
                        _ if is_coming() => return None,
                        _ => continue,
                    }
                };
                for number in want.placement.partitions_of(self.id) {
                    keep.files.extend(local.files(number));
                    let patch = local.manifest.partition(number).ok().and_then(|info| info.patch);
                    keep.files.extend(patch.filter(|_| local.partition(number).is_none()));
                }
            }
        }
        Some(keep)
    }

    /// Sets room aside for a job's files, or refuses before anything is fetched.
    pub(super) fn claim_space(&self, key: JobKey, files: Vec<FileInfo>) -> io::Result<Result<(), Cause>> {
        if self.try_claim(&key, &files)?.is_ok() {
            return Ok(Ok(()));
        }
        self.sweep()?;
        self.try_claim(&key, &files)
    }

    fn try_claim(&self, key: &JobKey, files: &[FileInfo]) -> io::Result<Result<(), Cause>> {
        let mut partial = std::collections::HashMap::new();
        for path in self.shelf.volume.list(Area::Partial)? {
            partial.extend(volume::file_at(&path).zip(path.metadata().ok().map(|found| found.len())));
        }
        let mut free = self.shelf.volume.free_bytes()?.saturating_sub(HEADROOM_BYTES);
        if let Some(limit) = self.settings.config().max_disk_bytes {
            free = free.min(limit.saturating_sub(self.shelf.used_bytes() + partial.values().sum::<u64>()));
        }
        let present = self.shelf.files();
        let mut claims = self.fetcher.claims.lock();
        let mut counted = HashSet::new();
        let mut outstanding = |file: &FileInfo| match counted.insert(*file) && !present.contains_key(file) {
            true => file.size.saturating_sub(partial.get(file).copied().unwrap_or(0)),
            false => 0,
        };
        let free = free.saturating_sub(claims.values().flatten().map(&mut outstanding).sum());
        let needed: u64 = files.iter().map(&mut outstanding).sum();
        if needed > free {
            let message = format!(
                "the version needs {needed} more bytes on the volume, and {free} are free; \
                 enlarge the volume, add nodes or lower retain"
            );
            return Ok(Err(Cause::new(Reason::InsufficientDisk, message)));
        }
        claims.insert(key.clone(), files.to_vec());
        Ok(Ok(()))
    }

    /// Gives the memory budget, having compared the shares with it.
    pub(super) fn measure_memory(&self) -> u64 {
        let (mut serving_bytes, mut all_bytes) = (0, 0);
        for follower in self.stores.followers() {
            for want in follower.wants() {
                let bytes = self.estimate_bytes(want.version, want.placement);
                all_bytes += bytes;
                serving_bytes += if want.purpose == Purpose::Serving { bytes } else { 0 };
            }
        }
        let budget_bytes = memory::budget_bytes();
        self.memory.update(budget_bytes, serving_bytes, all_bytes);
        budget_bytes
    }
}
