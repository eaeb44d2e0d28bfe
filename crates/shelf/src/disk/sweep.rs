//! Deletes what is not wanted.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::{fs, io};

use lockstep_format::FileInfo;

use crate::disk::volume::{self, Area};
use crate::shelf::Shelf;
use crate::version::Files;

/// What a sweep leaves alone.
#[derive(Default)]
pub struct Wanted {
    /// By digest.
    pub partitions: HashMap<String, Vec<u32>>,
    /// The files that were here at the start and that no manifest lists: they may belong to a missing one.
    pub unlisted: bool,
}

/// Deletes what `decide` does not name, or nothing if it gives `None`. Waits for the disk. A file that cannot
/// be deleted stops no other from going, and gives the error.
///
/// It decides under the lock that [`Shelf::progress`] takes, so what is reported as staged never loses a file.
pub fn sweep(shelf: &Shelf, decide: impl FnOnce() -> Option<Wanted>) -> io::Result<()> {
    let writing = shelf.manifest_lock.lock();
    let mut files = shelf.files();
    let Some(wanted) = decide() else { return Ok(()) };
    let keep = files_of(shelf, &wanted);
    shelf.arrived.lock().retain(|file, _| keep.contains(file));
    // Unmapped only after the lock is given back, since that takes time.
    let gone: Files = files.extract_if(|file, _| !keep.contains(file)).collect();
    shelf.change_versions(|versions| {
        versions.retain(|digest, _| wanted.partitions.contains_key(&**digest));
        if !gone.is_empty() {
            versions.values().for_each(|slot| slot.relink(&files, |file| gone.contains_key(file)));
        }
    });
    drop(files);

    let (volume, mut failure) = (&shelf.volume, None);
    let mut remove = |path: &Path| {
        let error = fs::remove_file(path).err().filter(|error| error.kind() != io::ErrorKind::NotFound);
        failure = failure.take().or(error);
    };
    let manifests: HashSet<_> = wanted.partitions.keys().map(|digest| volume.manifest(digest)).collect();
    for path in volume.list(Area::Manifests)?.iter().filter(|path| !manifests.contains(*path)) {
        remove(path);
    }
    drop(writing);
    for area in [Area::Files, Area::Partial] {
        for path in volume.list(area)? {
            // A repair was begun for a suspect file that then proved sound.
            let is_needless = |file| {
                matches!(area, Area::Partial) && shelf.file(file).is_some_and(|mapped| !mapped.is_suspect())
            };
            let file = volume::file_at(&path).filter(|&file| !keep.contains(&file) || is_needless(file));
            let Some(file) = file else { continue };
            let Ok(_lock) = shelf.mutex(file).try_lock_owned() else { continue };
            // One that has arrived since the decision is wanted by a later plan.
            if matches!(area, Area::Partial) || shelf.file(file).is_none() {
                remove(&path);
                shelf.arrived.lock().remove(&file);
            }
        }
    }
    volume.restore_reserve();
    failure.map_or(Ok(()), Err)
}

fn files_of(shelf: &Shelf, wanted: &Wanted) -> HashSet<FileInfo> {
    let mut files = if wanted.unlisted { shelf.unlisted.lock().clone() } else { HashSet::new() };
    for (digest, partitions) in &wanted.partitions {
        let Some(local) = shelf.version(digest) else { continue };
        for &number in partitions {
            files.extend(local.files(number));
            let patch = local.manifest.partition(number).ok().and_then(|info| info.patch);
            files.extend(patch.filter(|_| local.partition(number).is_none()));
        }
    }
    files
}
