//! Sizes each table's sample of hits, and keeps it on the volume for the next start, at `hits/NAME.hashes`.
//!
//! A file is a weight and then hashes, each of eight bytes. It is not synced: a damaged one names keys that
//! do not exist, which costs nothing. A hash can confirm a guess at its key, so it goes with the key's last version.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use lockstep_format::split_name;
use lockstep_shelf::threads::BACKGROUND;
use lockstep_shelf::{Shelf, Volume};

use crate::state::TableState;
use crate::stores::Stores;

const TICK: Duration = Duration::from_secs(1);
const SAVE_EVERY: Duration = Duration::from_secs(60);
/// For all tables together, beside the least that each gets: one slot of 8 bytes for each KiB of page cache.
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
        for table in samples.stores.tables() {
            let mut bytes = Vec::new();
            let read = |file: File| file.take(8 * (MOST_SLOTS + 1)).read_to_end(&mut bytes);
            let _ = File::open(samples.path(&table)).and_then(read);
            let numbers: Vec<u64> = bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes).collect();
            if let [weight, hashes @ ..] = &numbers[..] {
                table.hits.replace(hashes, (*weight).min(u32::MAX.into()));
            }
        }
        samples
    }

    fn path(&self, table: &TableState) -> PathBuf {
        self.folder.join(Volume::json_name(&table.name)).with_extension("hashes")
    }

    pub async fn run(self: Arc<Self>) {
        let (mut ticked, mut saved, mut changed) = (Instant::now(), Instant::now(), BTreeSet::new());
        let mut digests = None;
        loop {
            tokio::time::sleep(TICK).await;
            self.follow_versions(&mut digests).await;
            let seconds = std::mem::replace(&mut ticked, Instant::now()).elapsed().as_secs_f64();
            changed.extend(self.tick(seconds));
            if saved.elapsed() >= SAVE_EVERY && !changed.is_empty() {
                let due = std::mem::take(&mut changed);
                self.save(move |table| due.contains(&table.name)).await;
                saved = Instant::now();
            }
        }
    }

    /// Looks over a sample at the start, and whenever its table has lost a version since `digests` were noted.
    async fn follow_versions(self: &Arc<Self>, digests: &mut Option<BTreeMap<String, BTreeSet<String>>>) {
        let (is_start, before) = (digests.is_none(), digests.take().unwrap_or_default());
        let digests = digests.insert(BTreeMap::new());
        for (table, _) in self.stores.by_traffic() {
            let (store, name) = split_name(&table.name);
            let follower = self.stores.follower(store);
            let own = follower.readable().filter_map(|kept| kept.table(name));
            let kept: BTreeSet<_> = own.map(|placed| placed.table.digest.clone()).collect();
            if before.get(&table.name).is_none_or(|before| !before.is_subset(&kept)) {
                let (samples, table, kept) = (self.clone(), table.clone(), kept.clone());
                if let Err(error) = BACKGROUND.run(move || samples.forget_erased(&table, &kept)).await {
                    tracing::warn!(%error, "cannot rewrite a sample of hits");
                }
            }
            digests.insert(table.name.clone(), kept);
        }
        if is_start || before.keys().any(|name| !digests.contains_key(name)) {
            self.remove_strays().await;
        }
    }

    /// Deletes the files of tables that are gone, or have no sample.
    async fn remove_strays(self: &Arc<Self>) {
        let samples = self.clone();
        let remove = move || {
            let Ok(mut entries) = fs::read_dir(&samples.folder) else { return Ok(()) };
            let kept: HashSet<_> =
                samples.stores.by_traffic().iter().map(|(it, _)| samples.path(it)).collect();
            entries.try_for_each(|entry| match entry?.path() {
                path if kept.contains(&path) => Ok(()),
                path => fs::remove_file(path),
            })
        };
        if let Err(error) = BACKGROUND.run(remove).await {
            tracing::warn!(%error, "cannot delete a sample of hits");
        }
    }

    /// Waits for the disk. Where memory is short it reads only indexes, so as to evict nothing that serves.
    fn forget_erased(&self, table: &TableState, kept: &BTreeSet<String>) -> io::Result<()> {
        let mut gone: HashSet<u64> = table.hits.hashes().into_iter().collect();
        for version in kept.iter().filter_map(|digest| self.shelf.version(digest)) {
            let sought: Vec<_> = gone.iter().copied().collect();
            for hash in version.find_hashes(&sought, self.shelf.memory.everything_fits()) {
                gone.remove(&hash);
            }
        }
        if !gone.is_empty() {
            let left: Vec<_> = table.hits.hashes().into_iter().filter(|hash| !gone.contains(hash)).collect();
            table.hits.replace(&left, table.hits.weight());
        }
        // The file may be older than the sample.
        self.write(table)
    }

    /// Gives the tables whose sample has changed.
    fn tick(&self, seconds: f64) -> Vec<String> {
        let memory = &self.shelf.memory;
        let spare = if memory.everything_fits() { 0 } else { memory.budget_bytes() / CACHE_BYTES_PER_SLOT };
        let mut changed = Vec::new();
        for (table, share) in self.stores.by_traffic() {
            let is_removed =
                !self.stores.state_of(split_name(&table.name).0).is_some_and(|state| state.serves());
            if is_removed {
                table.hits.replace(&[], 0);
            }
            if table.hits.tick(seconds, (spare.min(MOST_SLOTS) as f64 * share).round() as usize) || is_removed
            {
                changed.push(table.name.clone());
            }
        }
        changed
    }

    /// Best effort: a node without its samples only starts colder.
    pub async fn save(self: &Arc<Self>, is_due: impl Fn(&TableState) -> bool + Send + 'static) {
        let samples = self.clone();
        let save = move || {
            samples.stores.tables().iter().filter(|it| is_due(it)).try_for_each(|it| samples.write(it))
        };
        if let Err(error) = BACKGROUND.run(save).await {
            tracing::debug!(%error, "cannot save a sample of hits");
        }
    }

    fn write(&self, table: &TableState) -> io::Result<()> {
        let (path, hashes) = (self.path(table), table.hits.hashes());
        if hashes.is_empty() {
            return fs::remove_file(path).or(Ok(()));
        }
        fs::create_dir_all(&self.folder)?;
        let numbers = [table.hits.weight()].into_iter().chain(hashes);
        fs::write(path, numbers.flat_map(u64::to_le_bytes).collect::<Vec<_>>())
    }
}
