//! Which files and manifests the node has, and the partitions that they add up to.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::{Arc, Weak};
use std::time::SystemTime;
use std::{fs, io};

use arc_swap::ArcSwap;
use lockstep_format::{Decompressor, FileInfo, Manifest, Partition};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::OwnedMutexGuard;

use super::mapped::Mapped;
use super::memory::Warmth;
use super::volume::{self, Area, Volume};

/// What this node has of one version. A snapshot: a change makes a new one.
#[derive(Clone)]
pub struct LocalVersion {
    pub manifest: Arc<Manifest>,
    pub decompressor: Arc<Decompressor>,
    pub warmth: Arc<Warmth>,
    /// When the node first saw the manifest.
    pub arrived: SystemTime,
    partitions: Vec<Option<Arc<Partition<Mapped>>>>,
}

impl LocalVersion {
    fn new(manifest: Manifest, arrived: SystemTime) -> io::Result<Self> {
        Ok(Self {
            decompressor: Arc::new(Decompressor::new(&manifest).map_err(io::Error::other)?),
            partitions: vec![None; manifest.partitions().len()],
            manifest: Arc::new(manifest),
            warmth: Arc::default(),
            arrived,
        })
    }

    #[inline]
    pub fn partition(&self, number: u32) -> Option<&Partition<Mapped>> {
        self.partitions.get(number as usize)?.as_deref()
    }

    /// The partition, unless one of its files is suspect.
    pub fn intact(&self, number: u32) -> Option<&Partition<Mapped>> {
        self.partition(number).filter(|found| !found.data().is_suspect() && !found.index().is_suspect())
    }

    /// The files of a partition: the data, then the index.
    pub fn files(&self, number: u32) -> impl Iterator<Item = FileInfo> + use<> {
        self.manifest
            .partitions()
            .get(number as usize)
            .map(|info| [info.data, info.index])
            .into_iter()
            .flatten()
    }

    /// Opens or drops the partitions that have a changed file.
    fn relink(self: &mut Arc<Self>, files: &Files, is_changed: impl Fn(&FileInfo) -> bool) {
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

/// The right to create, replace or delete one file and its partial copy.
pub type FileLock = Arc<OwnedMutexGuard<()>>;

/// What a sweep leaves alone.
#[derive(Default)]
pub struct Keep {
    pub digests: HashSet<String>,
    pub files: HashSet<FileInfo>,
}

pub struct Shelf {
    pub volume: Volume,
    /// Also orders all changes to `versions`.
    files: Mutex<Files>,
    versions: ArcSwap<BTreeMap<String, Arc<LocalVersion>>>,
    file_locks: Mutex<HashMap<FileInfo, Weak<tokio::sync::Mutex<()>>>>,
    manifest_lock: Mutex<()>,
}

impl Shelf {
    /// What is missing or unreadable is left out, to be fetched again.
    pub fn load(volume: Volume) -> io::Result<Self> {
        let mut files = Files::new();
        for path in volume.list(Area::Files)? {
            let Some(file) = volume::file_at(&path) else { continue };
            match Mapped::open(&path) {
                Ok(mapped) if mapped.as_ref().len() as u64 == file.size => drop(files.insert(file, mapped)),
                Ok(_) => tracing::warn!(?path, "a file has the wrong size"),
                Err(error) => tracing::warn!(?path, %error, "cannot map a file"),
            }
        }
        let mut versions = BTreeMap::new();
        for path in volume.list(Area::Manifests)? {
            let read = || {
                let manifest = Manifest::parse(&fs::read(&path)?).map_err(io::Error::other)?;
                LocalVersion::new(manifest, fs::metadata(&path)?.modified()?)
            };
            match read().map(Arc::new) {
                Ok(mut version) if volume.manifest(version.manifest.digest()) == path => {
                    version.relink(&files, |_| true);
                    versions.insert(version.manifest.digest().to_owned(), version);
                }
                _ => tracing::warn!(?path, "a manifest is damaged"),
            }
        }
        Ok(Self {
            volume,
            files: Mutex::new(files),
            versions: ArcSwap::from_pointee(versions),
            file_locks: Mutex::default(),
            manifest_lock: Mutex::default(),
        })
    }

    #[inline]
    pub fn version(&self, digest: &str) -> Option<Arc<LocalVersion>> {
        self.versions.load().get(digest).cloned()
    }

    /// While this is held, nothing arrives and no sweep decides.
    pub fn files(&self) -> MutexGuard<'_, Files> {
        self.files.lock()
    }

    pub fn file(&self, file: FileInfo) -> Option<Mapped> {
        self.files().get(&file).cloned()
    }

    pub fn used_bytes(&self) -> u64 {
        self.files().keys().map(|file| file.size).sum()
    }

    pub async fn lock(&self, file: FileInfo) -> FileLock {
        Arc::new(self.mutex(file).lock_owned().await)
    }

    fn mutex(&self, file: FileInfo) -> Arc<tokio::sync::Mutex<()>> {
        let mut locks = self.file_locks.lock();
        locks.retain(|_, lock| lock.strong_count() > 0);
        let mutex = locks.get(&file).and_then(Weak::upgrade).unwrap_or_default();
        locks.insert(file, Arc::downgrade(&mutex));
        mutex
    }

    pub fn add_manifest(&self, manifest: Manifest) -> io::Result<()> {
        let mut version = Arc::new(LocalVersion::new(manifest, SystemTime::now())?);
        let digest = version.manifest.digest().to_owned();
        let _writing = self.manifest_lock.lock();
        if self.version(&digest).is_none() {
            self.volume.save(&self.volume.manifest(&digest), version.manifest.as_bytes())?;
            let files = self.files();
            version.relink(&files, |_| true);
            self.change_versions(|versions| drop(versions.insert(digest, version)));
        }
        Ok(())
    }

    /// Gives a verified and synced partial file its final name, over a damaged one if there is one.
    pub fn add_file(&self, file: FileInfo, _: &FileLock) -> io::Result<()> {
        let path = self.volume.path(Area::Files, file);
        volume::rename(&self.volume.path(Area::Partial, file), &path)?;
        let mapped = Mapped::open(&path)?;
        let mut files = self.files();
        files.insert(file, mapped);
        self.change_versions(|versions| {
            versions.values_mut().for_each(|version| version.relink(&files, |other| *other == file));
        });
        Ok(())
    }

    /// Deletes what `decide` does not name, or nothing if it gives `None`.
    ///
    /// It decides under the lock that reports take, so a share reported as staged never loses a file.
    pub fn sweep(&self, decide: impl FnOnce() -> Option<Keep>) -> io::Result<()> {
        let writing = self.manifest_lock.lock();
        let mut files = self.files();
        let Some(keep) = decide() else { return Ok(()) };
        // Unmapped only after the lock is given back, since that takes time.
        let gone: Files = files.extract_if(|file, _| !keep.files.contains(file)).collect();
        self.change_versions(|versions| {
            versions.retain(|digest, _| keep.digests.contains(digest));
            versions.values_mut().for_each(|version| version.relink(&files, |file| gone.contains_key(file)));
        });
        drop(files);

        let manifests: HashSet<_> = keep.digests.iter().map(|digest| self.volume.manifest(digest)).collect();
        for path in self.volume.list(Area::Manifests)?.into_iter().filter(|path| !manifests.contains(path)) {
            fs::remove_file(path)?;
        }
        drop(writing);
        for area in [Area::Files, Area::Partial] {
            for file in self.volume.list(area)?.iter().filter_map(|path| volume::file_at(path)) {
                let Ok(_lock) = self.mutex(file).try_lock_owned() else { continue };
                let is_wanted = match area {
                    Area::Files => self.file(file).is_some(),
                    _ => keep.files.contains(&file),
                };
                if !is_wanted
                    && let Err(error) = fs::remove_file(self.volume.path(area, file))
                    && error.kind() != io::ErrorKind::NotFound
                {
                    return Err(error);
                }
            }
        }
        Ok(())
    }

    fn change_versions(&self, change: impl FnOnce(&mut BTreeMap<String, Arc<LocalVersion>>)) {
        let mut versions = BTreeMap::clone(&self.versions.load());
        change(&mut versions);
        self.versions.store(Arc::new(versions));
    }
}
