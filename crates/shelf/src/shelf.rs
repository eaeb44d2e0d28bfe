//! Which files and manifests are on the volume.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, MutexGuard, Weak};
use std::time::SystemTime;
use std::{fs, io};

use arc_swap::ArcSwap;
use lockstep_format::cause::{Progress, Troubles};
use lockstep_format::{FileInfo, Manifest};
use tokio::sync::{Notify, OwnedMutexGuard};

use crate::disk::direct::Chunks;
use crate::disk::volume::{self, Area, Volume};
use crate::fetching::hashing::Hashing;
use crate::fetching::throttle::Throttle;
use crate::memory::fit::Memory;
use crate::memory::mapped::Mapped;
use crate::mutex::Mutex;
use crate::system;
use crate::version::{Files, LocalVersion, Slot};

/// The right to create, replace or delete one file and its partial copy.
pub type FileLock = Arc<OwnedMutexGuard<()>>;

/// The mappings that are left for threads, libraries, large answers and files that are being replaced.
pub(crate) const SPARE_MAPPINGS: usize = 2_000;

#[derive(Clone, Copy, Debug, Default)]
pub struct Limits {
    /// For all fetches together.
    pub fetch_bytes_per_second: Option<u64>,
    /// 0 turns the scrubber off. When absent it follows the size of the files.
    pub scrub_bytes_per_second: Option<u64>,
    pub max_disk_bytes: Option<u64>,
    pub max_files: Option<usize>,
}

pub struct Shelf {
    pub memory: Memory,
    pub scrubbed_bytes: AtomicU64,
    /// Unix time at which the scrubber last got through all files; 0 if it has not since the start.
    pub scrubbed_at_seconds: AtomicU64,
    pub damaged_files: AtomicU64,
    pub(crate) volume: Arc<Volume>,
    pub(crate) throttle: Throttle,
    pub(crate) hashing: Arc<Hashing>,
    /// How much of each unfinished file is here.
    pub(crate) arrived: Mutex<HashMap<FileInfo, u64>>,
    /// The files for which space is set aside.
    pub(crate) claims: Mutex<Vec<Weak<[FileInfo]>>>,
    limits: Mutex<Limits>,
    damage: Notify,
    /// Also orders all changes to `versions`.
    files: Mutex<Files>,
    versions: ArcSwap<BTreeMap<Arc<str>, Arc<Slot>>>,
    file_locks: Mutex<HashMap<FileInfo, Weak<tokio::sync::Mutex<()>>>>,
    pub(crate) manifest_lock: Mutex<()>,
    /// By digest.
    outlines: Mutex<HashMap<String, Weak<LocalVersion>>>,
    /// Files that were here at the start, and that no manifest has listed since.
    pub(crate) unlisted: Mutex<HashSet<FileInfo>>,
}

impl Shelf {
    /// What is missing or unreadable is left out, to be fetched again.
    pub fn load(volume: Arc<Volume>, limits: Limits) -> io::Result<Self> {
        let mut files = Files::new();
        let most_files = system::max_map_count().saturating_sub(SPARE_MAPPINGS / 2);
        for path in volume.list(Area::Files)? {
            let Some(file) = volume::file_at(&path).filter(|_| files.len() < most_files) else { continue };
            match Mapped::open(&path, file.size) {
                Ok(mapped) => drop(files.insert(file, mapped)),
                Err(error) => {
                    tracing::warn!(?path, %error, "cannot map a file");
                    if error.kind() == io::ErrorKind::InvalidData {
                        // Its replacement may need the space.
                        let _ = fs::remove_file(path);
                    }
                }
            }
        }
        let mut unlisted: HashSet<FileInfo> = files.keys().copied().collect();
        let mut versions = BTreeMap::new();
        for path in volume.list(Area::Manifests)? {
            let read = || {
                let manifest = Manifest::parse(&fs::read(&path)?).map_err(io::Error::other)?;
                LocalVersion::new(manifest, fs::metadata(&path)?.modified()?)
            };
            match read().map(Arc::new) {
                Ok(mut version) if volume.manifest(version.manifest.digest()) == path => {
                    version.relink(&files, |_| true);
                    version.strike_from(&mut unlisted);
                    versions.insert(version.manifest.digest().into(), Slot::new(version));
                }
                _ => tracing::warn!(?path, "a manifest is damaged"),
            }
        }
        Ok(Self {
            memory: Memory::default(),
            scrubbed_bytes: 0.into(),
            scrubbed_at_seconds: 0.into(),
            damaged_files: 0.into(),
            volume,
            throttle: Throttle::default(),
            hashing: Arc::default(),
            arrived: Mutex::default(),
            claims: Mutex::default(),
            limits: Mutex::new(limits),
            damage: Notify::new(),
            files: Mutex::new(files),
            versions: ArcSwap::from_pointee(versions),
            file_locks: Mutex::default(),
            manifest_lock: Mutex::default(),
            outlines: Mutex::default(),
            unlisted: Mutex::new(unlisted),
        })
    }

    #[inline]
    pub fn version(&self, digest: &str) -> Option<Arc<LocalVersion>> {
        Some(self.versions.load().get(digest)?.get())
    }

    /// For reads, which need the manifest to say what other nodes give them.
    #[inline]
    pub fn version_or_outline(&self, digest: &str) -> Option<Arc<LocalVersion>> {
        self.version(digest).or_else(|| self.outlines.lock().get(digest)?.upgrade())
    }

    /// A version without files, for a manifest that the volume does not take. It lasts while the result is held.
    pub fn outline(&self, manifest: Manifest) -> io::Result<Arc<LocalVersion>> {
        let outline = Arc::new(LocalVersion::new(manifest, SystemTime::now())?);
        let mut outlines = self.outlines.lock();
        outlines.retain(|_, other| other.strong_count() > 0);
        let known =
            outlines.entry(outline.manifest.digest().into()).or_insert_with(|| Arc::downgrade(&outline));
        Ok(known.upgrade().unwrap_or(outline))
    }

    pub(crate) fn versions(&self) -> Vec<Arc<LocalVersion>> {
        self.versions.load().values().map(|slot| slot.get()).collect()
    }

    /// While this is held, nothing arrives and no sweep decides.
    pub(crate) fn files(&self) -> MutexGuard<'_, Files> {
        self.files.lock()
    }

    pub(crate) fn file(&self, file: FileInfo) -> Option<Mapped> {
        self.files().get(&file).cloned()
    }

    pub fn limits(&self) -> Limits {
        *self.limits.lock()
    }

    pub fn set_limits(&self, limits: Limits) {
        *self.limits.lock() = limits;
    }

    /// Has a file measured, and replaced if it is damaged.
    pub fn suspect(&self, file: &Mapped) {
        if file.set_suspect(true) {
            self.damaged_files.fetch_add(1, Relaxed);
            self.damage.notify_one();
        }
    }

    /// The same, for a file that another process has mapped.
    pub fn suspect_file(&self, file: FileInfo) {
        self.file(file).iter().for_each(|mapped| self.suspect(mapped));
    }

    /// Waits until a file has become suspect. For one waiter.
    pub async fn damage(&self) {
        self.damage.notified().await;
    }

    /// How far these partitions are; `None` without the manifest.
    ///
    /// A suspect file leaves them staged, unless its repair fails.
    pub fn progress(&self, digest: &str, partitions: &[u32], troubles: &Troubles) -> Option<Progress> {
        let files = self.files();
        let local = self.version(digest)?;
        let is_due = |partition: &Option<u32>| match *partition {
            Some(number) => local.intact(number).is_none(),
            None => partitions.iter().any(|&number| local.intact(number).is_none()),
        };
        let causes = troubles.iter().filter(|(partition, _)| is_due(partition)).map(|(_, cause)| cause);
        let trouble = causes.min_by_key(|cause| cause.reason.is_wait()).cloned();
        if trouble.is_none() && partitions.iter().all(|&number| local.partition(number).is_some()) {
            return Some(Progress::Staged);
        }
        let (mut done_bytes, mut total_bytes) = (0, 0);
        for file in partitions.iter().flat_map(|&number| local.files(number)) {
            total_bytes += file.size;
            done_bytes += if files.contains_key(&file) { file.size } else { self.arrived_bytes(file) };
        }
        Some(Progress::Fetching { done_bytes, total_bytes, trouble })
    }

    pub(crate) fn arrived_bytes(&self, file: FileInfo) -> u64 {
        self.arrived.lock().get(&file).copied().unwrap_or(0)
    }

    /// Reads a file for someone else's shelf; `None` if it is missing or suspect. Waits for the disk.
    pub fn lend(&self, file: FileInfo, offset: u64) -> io::Result<Option<Chunks>> {
        let open = |_| Chunks::open(&self.volume.path(Area::Files, file), offset, self.memory.caching());
        self.file(file).filter(|mapped| !mapped.is_suspect()).map(open).transpose()
    }

    /// What may still be used of the volume.
    pub fn free_bytes(&self) -> u64 {
        let allowed = self.limits().max_disk_bytes.unwrap_or(u64::MAX);
        self.volume.free_bytes().unwrap_or(0).min(allowed.saturating_sub(self.used_bytes()))
    }

    pub fn used_bytes(&self) -> u64 {
        self.files().keys().map(|file| file.size).sum()
    }

    /// The size of those of these versions' files that are here. A file that they share counts once.
    pub fn bytes_of<'a>(&self, digests: impl Iterator<Item = &'a str>) -> u64 {
        let mut listed = HashSet::new();
        for local in digests.filter_map(|digest| self.version(digest)) {
            listed.extend((0..local.manifest.partition_count()).flat_map(|number| local.files(number)));
        }
        let files = self.files();
        listed.iter().filter(|file| files.contains_key(file)).map(|file| file.size).sum()
    }

    pub(crate) async fn lock(&self, file: FileInfo) -> FileLock {
        Arc::new(self.mutex(file).lock_owned().await)
    }

    pub(crate) fn mutex(&self, file: FileInfo) -> Arc<tokio::sync::Mutex<()>> {
        let mut locks = self.file_locks.lock();
        locks.retain(|_, lock| lock.strong_count() > 0);
        let mutex = locks.get(&file).and_then(Weak::upgrade).unwrap_or_default();
        locks.insert(file, Arc::downgrade(&mutex));
        mutex
    }

    pub fn add_manifest(&self, manifest: Manifest) -> io::Result<()> {
        let mut version = Arc::new(LocalVersion::new(manifest, SystemTime::now())?);
        let digest: Arc<str> = version.manifest.digest().into();
        let _writing = self.manifest_lock.lock();
        if self.version(&digest).is_none() {
            self.volume.save(&self.volume.manifest(&digest), version.manifest.as_bytes())?;
            let files = self.files();
            version.relink(&files, |_| true);
            version.strike_from(&mut self.unlisted.lock());
            self.change_versions(|versions| drop(versions.insert(digest, Slot::new(version))));
        }
        Ok(())
    }

    /// Gives a verified and synced partial file its final name, over a damaged one if there is one.
    pub(crate) fn add_file(&self, file: FileInfo, lock: &FileLock) -> io::Result<()> {
        volume::rename(&self.volume.path(Area::Partial, file), &self.volume.path(Area::Files, file))?;
        self.map_file(file, lock)
    }

    /// Maps a verified file, in place of any earlier mapping.
    pub(crate) fn map_file(&self, file: FileInfo, _: &FileLock) -> io::Result<()> {
        let mapped = Mapped::open(&self.volume.path(Area::Files, file), file.size)?;
        let mut files = self.files();
        files.insert(file, mapped);
        for slot in self.versions.load().values().filter(|slot| slot.may_list(file)) {
            slot.relink(&files, |other| *other == file);
        }
        Ok(())
    }

    pub(crate) fn change_versions(&self, change: impl FnOnce(&mut BTreeMap<Arc<str>, Arc<Slot>>)) {
        let mut versions = BTreeMap::clone(&self.versions.load());
        change(&mut versions);
        self.versions.store(Arc::new(versions));
    }
}
