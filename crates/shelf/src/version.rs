//! The partitions that a shelf's files add up to.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;
use std::time::SystemTime;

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
            Arc::make_mut(self).partitions[number as usize] =
                files.get(&info.index).zip(files.get(&info.data)).and_then(open);
        }
    }
}

pub type Files = HashMap<FileInfo, Mapped>;
