//! Sizes each store's sample of hits, and keeps it on the volume for the next start, at `hits/NAME.hashes`.
//!
//! A file is a weight and then hashes, each of eight bytes. It is not synced: a damaged one names keys that
//! do not exist, which costs nothing. A hash can confirm a guess at its key, so it goes with the key's last version.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use lockstep_shelf::threads::BACKGROUND;
use lockstep_shelf::{Shelf, Volume};

use crate::stores::{Store, Stores};

const TICK: Duration = Duration::from_secs(1);
const SAVE_EVERY: Duration = Duration::from_secs(60);
/// For all stores together, beside the least that each gets: one slot of 8 bytes for each KiB of page cache.
const CACHE_BYTES_PER_SLOT: u64 = 1024;
const MOST_SLOTS: u64 = 1 << 20;

pub struct Samples {
    folder: PathBuf,
    stores: Arc<Stores>,
    shelf: Arc<Shelf>,
}

impl Samples {
    pub fn load(volume: &Path, stores: Arc<Stores>, shelf: Arc<Shelf>) -> Self {
        let samples = Self { folder: volume.join("hits"), stores, shelf };
        for store in samples.stores.all() {
            let mut bytes = Vec::new();
            let read = |file: File| file.take(8 * (MOST_SLOTS + 1)).read_to_end(&mut bytes);
            let _ = File::open(samples.path(&store)).and_then(read);
            let numbers: Vec<u64> = bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes).collect();
            if let [weight, hashes @ ..] = &numbers[..] {
                store.hits.replace(hashes, (*weight).min(u32::MAX.into()));
            }
        }
        samples
    }

    fn path(&self, store: &Store) -> PathBuf {
        self.folder.join(Volume::json_name(&store.name)).with_extension("hashes")
    }

    pub async fn run(self: Arc<Self>) {
        let (mut ticked, mut saved, mut changed) = (Instant::now(), Instant::now(), BTreeSet::new());
        let mut digests = BTreeMap::new();
        loop {
            tokio::time::sleep(TICK).await;
            self.follow_versions(&mut digests).await;
            let seconds = std::mem::replace(&mut ticked, Instant::now()).elapsed().as_secs_f64();
            changed.extend(self.tick(seconds));
            if saved.elapsed() >= SAVE_EVERY && !changed.is_empty() {
                let due = std::mem::take(&mut changed);
                self.save(move |store| due.contains(&store.name)).await;
                saved = Instant::now();
            }
        }
    }

    /// Looks over a sample at the start, and whenever its store has lost a version since `digests` were noted.
    async fn follow_versions(self: &Arc<Self>, digests: &mut BTreeMap<String, BTreeSet<String>>) {
        let before = std::mem::take(digests);
        for (store, _) in self.stores.by_traffic() {
            let follower = store.follower.load_full();
            let kept: BTreeSet<_> = follower.readable().map(|kept| kept.version.digest.clone()).collect();
            if before.get(&store.name).is_none_or(|before| !before.is_subset(&kept)) {
                let (samples, store, kept) = (self.clone(), store.clone(), kept.clone());
                if let Err(error) = BACKGROUND.run(move || samples.forget_erased(&store, &kept)).await {
                    tracing::warn!(%error, "cannot rewrite a sample of hits");
                }
            }
            digests.insert(store.name.clone(), kept);
        }
    }

    /// Waits for the disk. Where memory is short it reads only indexes, so as to evict nothing that serves.
    fn forget_erased(&self, store: &Store, kept: &BTreeSet<String>) -> io::Result<()> {
        let mut gone: HashSet<u64> = store.hits.hashes().into_iter().collect();
        for version in kept.iter().filter_map(|digest| self.shelf.version(digest)) {
            let sought: Vec<_> = gone.iter().copied().collect();
            for hash in version.find_hashes(&sought, self.shelf.memory.everything_fits()) {
                gone.remove(&hash);
            }
        }
        if !gone.is_empty() {
            let left: Vec<_> = store.hits.hashes().into_iter().filter(|hash| !gone.contains(hash)).collect();
            store.hits.replace(&left, store.hits.weight());
        }
        // The file may be older than the sample.
        self.write(store)
    }

    /// Gives the stores whose sample has changed.
    fn tick(&self, seconds: f64) -> Vec<String> {
        let memory = &self.shelf.memory;
        let spare = if memory.everything_fits() { 0 } else { memory.budget_bytes() / CACHE_BYTES_PER_SLOT };
        let mut changed = Vec::new();
        for (store, share) in self.stores.by_traffic() {
            let is_removed = !self.stores.serves(&store.name);
            if is_removed {
                store.hits.replace(&[], 0);
            }
            if store.hits.tick(seconds, (spare.min(MOST_SLOTS) as f64 * share).round() as usize) || is_removed
            {
                changed.push(store.name.clone());
            }
        }
        changed
    }

    /// Best effort: a node without its samples only starts colder.
    pub async fn save(self: &Arc<Self>, is_due: impl Fn(&Store) -> bool + Send + 'static) {
        let samples = self.clone();
        let save =
            move || samples.stores.all().iter().filter(|it| is_due(it)).try_for_each(|it| samples.write(it));
        if let Err(error) = BACKGROUND.run(save).await {
            tracing::debug!(%error, "cannot save a sample of hits");
        }
    }

    fn write(&self, store: &Store) -> io::Result<()> {
        let (path, hashes) = (self.path(store), store.hits.hashes());
        if hashes.is_empty() {
            return fs::remove_file(path).or(Ok(()));
        }
        fs::create_dir_all(&self.folder)?;
        let numbers = [store.hits.weight()].into_iter().chain(hashes);
        fs::write(path, numbers.flat_map(u64::to_le_bytes).collect::<Vec<_>>())
    }
}
