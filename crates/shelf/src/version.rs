//! The partitions that a shelf's files add up to.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;
use std::time::SystemTime;

use arc_swap::ArcSwap;
use lockstep_format::{Decompressor, FileInfo, KeyHash, Manifest, Partition};
use lockstep_rows::RowType;

use crate::memory::fit::Warmth;
use crate::memory::mapped::Mapped;

/// What the shelf has of one version. A snapshot: a change makes a new one.
#[derive(Clone)]
pub struct LocalVersion {
    pub manifest: Arc<Manifest>,
    pub decompressor: Arc<Decompressor>,
    /// `None` unless the values are typed rows.
    pub row_type: Option<Arc<RowType>>,
    pub warmth: Arc<Warmth>,
    /// When the shelf first saw the manifest.
    pub arrived: SystemTime,
    /// Held by the one transfer of this version that waits for the throttle, so that versions take turns.
    pub(crate) turn: Arc<tokio::sync::Mutex<()>>,
    partitions: Vec<Option<Arc<Partition<Mapped>>>>,
}

impl LocalVersion {
    pub(crate) fn new(manifest: Manifest, arrived: SystemTime) -> io::Result<Self> {
        Ok(Self {
            decompressor: Arc::new(Decompressor::new(&manifest).map_err(io::Error::other)?),
            row_type: RowType::of(&manifest).map_err(io::Error::other)?.map(Arc::new),
            partitions: vec![None; manifest.partitions().len()],
            manifest: Arc::new(manifest),
            warmth: Arc::default(),
            turn: Arc::default(),
            arrived,
        })
    }

    #[inline]
    pub fn partition(&self, number: u32) -> Option<&Partition<Mapped>> {
        self.partitions.get(number as usize)?.as_deref()
    }

    #[inline]
    pub fn partition_of(&self, hash: KeyHash) -> Option<&Partition<Mapped>> {
        self.partition(hash.partition(self.manifest.partition_count()))
    }

    /// The partition, unless one of its files is suspect.
    pub fn intact(&self, number: u32) -> Option<&Partition<Mapped>> {
        self.partition(number).filter(|found| !found.data().is_suspect() && !found.index().is_suspect())
    }

    /// The files of a partition: the data, then the index.
    pub fn files(&self, number: u32) -> impl Iterator<Item = FileInfo> + use<> {
        let info = self.manifest.partitions().get(number as usize);
        info.map(|info| [info.data, info.index]).into_iter().flatten()
    }

    /// Takes the files that the manifest lists out of a set.
    pub(crate) fn strike_from(&self, files: &mut HashSet<FileInfo>) {
        for file in (0..self.manifest.partition_count()).flat_map(|number| self.files(number)) {
            files.remove(&file);
        }
    }

    /// Opens or drops the partitions that have a changed file.
    pub(crate) fn relink(self: &mut Arc<Self>, files: &Files, is_changed: impl Fn(&FileInfo) -> bool) {
        let manifest = self.manifest.clone();
        for (number, info) in (0..).zip(manifest.partitions()) {
            if !is_changed(&info.data) && !is_changed(&info.index) {
                continue;
            }
            let open = |(index, data): (&Mapped, &Mapped)| {
                let opened = Partition::open_listed(&manifest, number, index.clone(), data.clone());
                if let Err(error) = &opened {
                    tracing::warn!(digest = manifest.digest(), number, %error, "cannot open a partition");
                    index.set_suspect(true);
                    data.set_suspect(true);
                }
                opened.ok().map(Arc::new)
            };
            let opened = files.get(&info.index).zip(files.get(&info.data)).and_then(open);
            if opened.is_some() || self.partition(number).is_some() {
                Arc::make_mut(self).partitions[number as usize] = opened;
            }
        }
    }
}

/// Holds a version's latest snapshot, so that a file's arrival touches only the versions that list it.
pub(crate) struct Slot {
    version: ArcSwap<LocalVersion>,
    /// Of each of its files, in order of value.
    marks: Vec<u32>,
}

fn mark(file: FileInfo) -> u32 {
    u128::from_le_bytes(file.md5.0) as u32
}

impl Slot {
    pub fn new(version: Arc<LocalVersion>) -> Arc<Self> {
        let files = (0..version.manifest.partition_count()).flat_map(|number| version.files(number));
        let mut marks: Vec<_> = files.map(mark).collect();
        marks.sort_unstable();
        Arc::new(Self { version: ArcSwap::new(version), marks })
    }

    #[inline]
    pub fn get(&self) -> Arc<LocalVersion> {
        self.version.load_full()
    }

    /// True of every file that the manifest lists, and of hardly any other.
    pub fn may_list(&self, file: FileInfo) -> bool {
        self.marks.binary_search(&mark(file)).is_ok()
    }

    /// `files` are the shelf's, whose lock keeps other changes out.
    pub fn relink(&self, files: &Files, is_changed: impl Fn(&FileInfo) -> bool) {
        let mut version = self.get();
        version.relink(files, is_changed);
        self.version.store(version);
    }
}

pub type Files = HashMap<FileInfo, Mapped>;
