//! Reading a volume that another process keeps.

use std::fs::{File, TryLockError};
use std::io::{self, Read};
use std::path::Path;

use lockstep_format::Manifest;

use crate::disk::sweep::{Wanted, sweep};
use crate::disk::volume::{self, Area};
use crate::fork::Unshared;
use crate::memory::fit::Memory;
use crate::memory::mapped::Mapped;
use crate::shelf::Shelf;
use crate::version::LocalVersion;

/// One version's files, mapped. While this lasts, [`sweep_unvisited`] leaves them alone in every process.
pub struct Visit {
    pub version: LocalVersion,
    /// The manifest, with a shared lock. Last, so that it outlives the mappings.
    _pin: Unshared<File>,
}

impl Visit {
    /// Waits for the disk. A partition whose files are missing or cut is left out.
    pub fn open(root: &Path, digest: &str) -> io::Result<Self> {
        let (pin, mut bytes) = (Unshared::open(&volume::manifest_path(root, digest))?, Vec::new());
        pin.try_lock_shared()?;
        (&*pin).read_to_end(&mut bytes)?;
        let manifest = Manifest::parse(&bytes).ok().filter(|manifest| manifest.digest() == digest);
        let manifest = manifest.ok_or_else(|| io::Error::other("its manifest is damaged"))?;
        let mut version = std::sync::Arc::new(LocalVersion::new(manifest, pin.metadata()?.modified()?)?);
        let files = (0..version.manifest.partition_count()).flat_map(|number| version.files(number));
        let map =
            |file| Some((file, Mapped::open(&volume::file_path(root, Area::Files, file), file.size).ok()?));
        let files = files.filter_map(map).collect();
        version.relink(&files, |_| true);
        Ok(Self { version: std::sync::Arc::unwrap_or_clone(version), _pin: pin })
    }

    /// Waits for the disk. Loads the version if `all_bytes`, of it and of the tables beside it, fit in memory. Then no
    /// lookup has to.
    pub fn warm(&self, all_bytes: u64) {
        let memory = Memory::default();
        memory.measure(all_bytes, all_bytes, None);
        let partitions =
            (0..self.version.manifest.partition_count()).filter_map(|number| self.version.partition(number));
        for partition in partitions.filter(|_| memory.serving_fits()) {
            // A lookup finds what cannot be read.
            let _ = (partition.index().load_all(), partition.data().load_all());
        }
    }
}

/// Deletes every version but those that are named or visited. Says whether a visit kept one. Waits for the disk.
pub fn sweep_unvisited(shelf: &Shelf, kept: &[String]) -> io::Result<bool> {
    let (mut wanted, mut locks, mut is_visited) = (Wanted::default(), Vec::new(), false);
    for version in shelf.versions() {
        let digest = version.manifest.digest();
        if !kept.iter().any(|kept| kept == digest) {
            // Held until the files are gone, so that no visit starts in between.
            let Ok(manifest) = Unshared::open(&shelf.volume.manifest(digest)) else { continue };
            match manifest.try_lock() {
                Ok(()) => {
                    locks.push(manifest);
                    continue;
                }
                Err(TryLockError::WouldBlock) => is_visited = true,
                Err(TryLockError::Error(error)) => return Err(error),
            }
        }
        wanted.partitions.insert(digest.into(), (0..version.manifest.partition_count()).collect());
    }
    sweep(shelf, || Some(wanted)).map(|()| is_visited)
}
