//! Space on the volume and in the address space, set aside before a fetch begins.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::{Arc, Weak};

use lockstep_format::FileInfo;
use lockstep_format::cause::{Cause, Reason};

use crate::disk::volume::{self, Area};
use crate::shelf::{SPARE_MAPPINGS, Shelf};
use crate::system;

/// Left free for small files, and for the file system's own needs.
const HEADROOM_BYTES: u64 = 1 << 20;

/// The space stays set aside until this is dropped.
pub struct Claim {
    _files: Arc<[FileInfo]>,
}

impl Shelf {
    /// Sets space aside for these files, if they fit beside those that are here or claimed. Waits for the disk.
    pub fn claim(&self, files: &[FileInfo], remedy: &str) -> io::Result<Result<Claim, Cause>> {
        let mut claims = self.claims.lock();
        claims.retain(|claim| claim.strong_count() > 0);
        let claimed: Vec<_> = claims.iter().filter_map(Weak::upgrade).collect();
        let mut partial = HashMap::new();
        for path in self.volume.list(Area::Partial)? {
            partial.extend(volume::file_at(&path).zip(path.metadata().ok().map(|found| found.len())));
        }
        let mut free = self.volume.free_bytes()?.saturating_sub(HEADROOM_BYTES);
        if let Some(limit) = self.limits().max_disk_bytes {
            free = free.min(limit.saturating_sub(self.used_bytes() + partial.values().sum::<u64>()));
        }
        let max_map_count = system::max_map_count();
        let most_files = max_map_count.saturating_sub(SPARE_MAPPINGS);
        let most_files = most_files.min(self.limits().max_files.unwrap_or(usize::MAX));
        let present = self.files();
        let mut counted = HashSet::new();
        let mut outstanding = |file: &FileInfo| match !present.contains_key(file) && counted.insert(*file) {
            true => file.size.saturating_sub(partial.get(file).copied().unwrap_or(0)),
            false => 0,
        };
        let free =
            free.saturating_sub(claimed.iter().flat_map(|files| files.iter()).map(&mut outstanding).sum());
        let needed: u64 = files.iter().map(&mut outstanding).sum();
        if needed > free {
            let message =
                format!("the version needs {needed} more bytes on the volume, and {free} are free; {remedy}");
            return Ok(Err(Cause::new(Reason::InsufficientDisk, message)));
        }
        let file_count = present.len() + counted.len();
        // A repair adds no file, and must go ahead on a shelf that is past the limit.
        if file_count > most_files && files.iter().any(|file| !present.contains_key(file)) {
            let message = format!(
                "with this version the node would map {file_count} files, and it may map {most_files} \
                 (vm.max_map_count is {max_map_count}); build with fewer partitions, lower retain, add nodes \
                 or raise vm.max_map_count"
            );
            return Ok(Err(Cause::new(Reason::TooManyFiles, message)));
        }
        let files: Arc<[FileInfo]> = files.into();
        claims.push(Arc::downgrade(&files));
        Ok(Ok(Claim { _files: files }))
    }
}
