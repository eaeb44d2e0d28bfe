//! The ways in which a partition gets onto the shelf.

use std::fs::File;
use std::io::{self, Write};
use std::sync::Arc;

use lockstep_format::cause::{Cause, Reason};
use lockstep_format::{FileInfo, FileKind, Partition, PartitionInfo, apply_patch};

use crate::disk::scrub;
use crate::disk::volume::{Area, disk_cause};
use crate::fetching::draft::Draft;
use crate::fetching::transfer::{Supplier, Transfer};
use crate::fork::Unshared;
use crate::memory::mapped::Mapped;
use crate::shelf::Shelf;
use crate::system;
use crate::threads::BACKGROUND;
use crate::version::LocalVersion;

const FORGET_BYTES: usize = 8 << 20;

/// One partition that is missing or suspect.
#[derive(Clone, Copy)]
pub struct Fetch<'a> {
    pub shelf: &'a Arc<Shelf>,
    pub local: &'a LocalVersion,
    pub partition: u32,
}

impl Fetch<'_> {
    /// Measures suspect files before they are fetched again. Says whether both files are here and sound.
    pub async fn clear_suspicion(self) -> bool {
        let mut sound = true;
        for file in self.local.files(self.partition) {
            match self.shelf.file(file) {
                Some(mapped) if !mapped.is_suspect() => {}
                Some(mapped) if scrub::is_sound(self.shelf, file, None).await => {
                    if mapped.is_torn() {
                        let (shelf, lock) = (self.shelf.clone(), self.shelf.lock(file).await);
                        sound &= BACKGROUND.run(move || shelf.map_file(file, &lock)).await.is_ok();
                    } else {
                        mapped.set_suspect(false);
                    }
                }
                Some(_) => {
                    tracing::warn!(self.partition, md5 = %file.md5, "replacing a damaged file");
                    sound = false;
                }
                None => sound = false,
            }
        }
        sound
    }

    /// Takes whichever of the two files is missing or suspect.
    pub async fn whole(self, supplier: &impl Supplier) -> Result<(), Cause> {
        let Self { shelf, local: LocalVersion { turn, .. }, partition } = self;
        for (kind, file) in [FileKind::Data, FileKind::Index].into_iter().zip(self.local.files(partition)) {
            let lock = shelf.lock(file).await;
            if shelf.file(file).is_none_or(|mapped| mapped.is_suspect()) {
                let draft = Transfer { shelf, supplier, turn, partition, kind, file, lock }.run().await?;
                let shelved = BACKGROUND.run(move || draft.shelve()).await;
                shelved.map_err(|error| disk_cause(&file.name(partition, kind), &error))?;
            }
        }
        self.check_open()
    }

    pub fn check_open(self) -> Result<(), Cause> {
        let (local, number) = (self.shelf.version(self.local.manifest.digest()), self.partition);
        local.as_ref().and_then(|local| local.partition(number)).map(drop).ok_or_else(|| {
            let message = format!("the files of partition {number} match the manifest, but are no partition");
            Cause::new(Reason::InvalidManifest, message)
        })
    }

    /// Changes for as long as a transfer makes progress.
    pub fn arrived_bytes(self) -> u64 {
        let patch = self.local.manifest.partition(self.partition).ok().and_then(|info| info.patch);
        self.local.files(self.partition).chain(patch).map(|file| self.shelf.arrived_bytes(file)).sum()
    }

    /// Whether the partition can be rebuilt from what is on disk.
    pub fn has_base(self) -> bool {
        self.base().is_some()
    }

    /// The base's files and the patch.
    fn base(self) -> Option<(PartitionInfo, FileInfo)> {
        let Self { shelf, local, partition } = self;
        let patch = local.manifest.partition(partition).ok()?.patch?;
        let base = shelf.version(local.manifest.base()?)?;
        (local.partition(partition).is_none() && base.intact(partition).is_some())
            .then_some((*base.manifest.partition(partition).ok()?, patch))
    }

    pub async fn patch(self, supplier: &impl Supplier) -> Result<(), Cause> {
        let Self { shelf, local, partition } = self;
        let (base, file) = self.base().ok_or(Cause::new(Reason::FileMissing, "the patch's base is gone"))?;
        let info = local.manifest.partitions()[partition as usize];
        let lock = shelf.lock(file).await;
        let (turn, kind) = (&local.turn, FileKind::Patch);
        let patch = Transfer { shelf, supplier, turn, partition, kind, file, lock }.run().await?;
        let (data_lock, index_lock) = (shelf.lock(info.data).await, shelf.lock(info.index).await);
        let shelf = shelf.clone();
        let rebuilt = BACKGROUND.run(move || {
            let steps = Unshared::open(&patch.path());
            patch.discard();
            let map = |file| Mapped::open_for_one_pass(&shelf.volume.path(Area::Files, file), file.size);
            let file = Unshared::open(&shelf.volume.path(Area::Files, base.data))?;
            let base = Partition::open(map(base.index)?, map(base.data)?).map_err(io::Error::other)?;
            let mut data = Draft::open(shelf.clone(), info.data, data_lock, 0)?;
            let forgets = (!shelf.memory.everything_fits()).then(|| (base.data(), &*file));
            let mut output = Rebuilding { draft: &mut data, forgets, unforgotten_bytes: 0 };
            let written = apply_patch(&base, &*steps?, &mut output);
            output.forget();
            let written = written.inspect_err(|_| data.discard());
            let written = written.map_err(io::Error::other)?;
            data.shelve()?;
            let mut index = Draft::open(shelf, info.index, index_lock, 0)?;
            index.write_all(&written.index)?;
            index.shelve()
        });
        rebuilt.await.map_err(|error| {
            let name = file.name(partition, FileKind::Patch);
            Cause::new(Reason::ChecksumMismatch, format!("cannot apply {name}: {error}"))
        })?;
        self.check_open()
    }
}

/// A file that is being rebuilt from a base, whose pages would evict those that serve.
struct Rebuilding<'a> {
    draft: &'a mut Draft,
    forgets: Option<(&'a Mapped, &'a File)>,
    unforgotten_bytes: usize,
}

impl Rebuilding<'_> {
    fn forget(&mut self) {
        self.unforgotten_bytes = 0;
        if let Some((mapped, file)) = self.forgets {
            mapped.unmap_pages();
            system::forget_pages(file);
        }
    }
}

impl Write for Rebuilding<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.draft.write(bytes)?;
        self.unforgotten_bytes += written;
        if self.unforgotten_bytes >= FORGET_BYTES {
            self.forget();
        }
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.draft.flush()
    }
}
