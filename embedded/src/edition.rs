//! One version in one epoch, with its tables mapped. A read takes one, so it never sees tables of two.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, UNIX_EPOCH};

use lockstep_client::Origin;
use lockstep_shelf::threads::BACKGROUND;
use tonic::Status;

use crate::files::{Files, Miss};
use crate::folder::Folder;
use crate::record::Lineup;
use crate::selection::Selection;

pub fn unix_ms() -> u64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
}

pub struct Edition {
    pub origin: Origin,
    pub lineup: Lineup,
    pub selection: Arc<Selection>,
    pub folder: Folder,
    /// The record's, when the tables were mapped.
    pub repair: u32,
    /// When the version was last seen to serve.
    pub confirmed_ms: AtomicU64,
    /// In the order of the lineup.
    pub tables: Vec<(String, Arc<Files>)>,
}

impl Edition {
    /// Waits for the disk. A table that `before` has mapped keeps that mapping, and so stays warm.
    pub fn open(
        (folder, selection): (&Folder, &Arc<Selection>),
        (origin, lineup, repair): (Origin, Lineup, u32),
        before: Option<&Self>,
    ) -> io::Result<Self> {
        let open = |(name, digest): (&str, &str)| {
            let known = before.iter().filter(|it| it.repair == repair).flat_map(|it| &it.tables);
            let known = known.map(|(_, files)| files).find(|it| it.visit.version.manifest.digest() == digest);
            let files = known.map_or_else(|| Files::open(folder, digest).map(Arc::new), |it| Ok(it.clone()));
            Ok((name.into(), files?))
        };
        let tables = lineup.tables().map(open).collect::<io::Result<_>>()?;
        let same = before.filter(|before| before.lineup == lineup);
        let confirmed_ms = same.map_or(0, |before| before.confirmed_ms.load(Relaxed)).into();
        let (folder, selection) = (folder.clone(), selection.clone());
        Ok(Self { origin, lineup, selection, folder, repair, confirmed_ms, tables })
    }

    /// For a forked child, which has none of the mappings. Waits for the disk.
    pub fn open_again(&self) -> io::Result<Self> {
        let version = (self.origin.clone(), self.lineup.clone(), self.repair);
        let again = Self::open((&self.folder, &self.selection), version, None)?;
        Ok(Self { confirmed_ms: self.confirmed_ms.load(Relaxed).into(), ..again })
    }

    /// Starts to load the tables that `before` did not have, if all fit in memory together.
    pub fn warm(&self, before: Option<&Self>) {
        let all_bytes = self.tables.iter().map(|(_, files)| files.visit.version.manifest.bytes()).sum();
        for (_, files) in &self.tables {
            if !before.iter().flat_map(|it| &it.tables).any(|(_, known)| Arc::ptr_eq(known, files)) {
                let cold = files.clone();
                BACKGROUND.start(move || cold.visit.warm(all_bytes));
            }
        }
    }

    /// Within one epoch only a pinned copy sees a change: its number or its data may be used again.
    pub fn is_before(&self, epoch: u64, version: i64, lineup: &Lineup) -> bool {
        let is_other = self.origin.version != version || self.lineup != *lineup;
        self.origin.epoch < epoch || self.origin.epoch == epoch && is_other
    }

    pub fn staleness(&self) -> Duration {
        Duration::from_millis(unix_ms().saturating_sub(self.confirmed_ms.load(Relaxed)))
    }

    /// The empty name finds the table of a version that names none.
    #[inline]
    pub fn table(&self, name: &str) -> Result<&Files, Miss> {
        let found = self.tables.iter().find(|(other, _)| other == name);
        found.map(|(_, files)| &**files).ok_or_else(|| self.lacks(name))
    }

    #[cold]
    fn lacks(&self, name: &str) -> Miss {
        if !self.selection.covers(name) {
            return Miss::Lack;
        }
        Status::not_found(self.selection.lacks(name, self.origin.version, &self.lineup)).into()
    }
}
