//! Brings into memory what reads are about to need.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::JoinHandle;

use crate::memory::mapped::Mapped;
use crate::mutex::Mutex;
use crate::shelf::Shelf;
use crate::system;
use crate::threads::BACKGROUND;

/// For pressure that readers do not cause.
const REFRESH: Duration = Duration::from_secs(10);
/// So that a host that really is short of memory is not fought all the time.
const RELOAD_PAUSE: Duration = Duration::from_secs(2);
const RELOAD_PAUSE_FACTOR: u32 = 10;

/// Partitions that are read now, or will be next.
pub struct Need<'a> {
    pub digest: &'a str,
    pub partitions: Vec<u32>,
    pub is_serving: bool,
}

#[derive(Default)]
pub struct Warmer {
    /// What was last asked for.
    files: Vec<Mapped>,
    /// The files that were last needed, loaded or not.
    needed: Vec<Mapped>,
    task: Option<JoinHandle<()>>,
    next_reload: Arc<Mutex<Option<Instant>>>,
}

impl Warmer {
    /// While this holds, [`Self::update`] does nothing, and should be called again later.
    pub fn is_busy(&self) -> bool {
        self.task.as_ref().is_some_and(|task| !task.is_finished())
    }

    /// Loads the serving versions if they fit, and the next ones if everything does.
    ///
    /// Otherwise the serving indexes are kept in memory, so that a cold hit costs one disk read and a miss none.
    pub fn update<'a>(&mut self, shelf: &Arc<Shelf>, needs: impl Iterator<Item = Need<'a>>) {
        if self.is_busy() {
            return;
        }
        let (memory, mut indexes, mut data) = (&shelf.memory, Vec::new(), Vec::new());
        for Need { digest, partitions, .. } in
            needs.filter(|need| need.is_serving || memory.everything_fits())
        {
            let Some(local) = shelf.version(digest) else { continue };
            for partition in partitions.into_iter().filter_map(|number| local.partition(number)) {
                indexes.push(partition.index().clone());
                data.push(partition.data().clone());
            }
        }
        let index_bytes: u64 = indexes.iter().map(|index| index.as_ref().len() as u64).sum();
        let keeps = !memory.serving_fits() && index_bytes <= memory.budget_bytes() / 2;
        *memory.kept.lock() = if keeps { indexes.clone() } else { Vec::new() };
        let needed = [&indexes[..], &data].concat();
        // Indexes that do not fit would only push out the hot keys.
        let files = match keeps {
            true => indexes,
            false if memory.serving_fits() => needed.clone(),
            false => Vec::new(),
        };
        let mut retired = without(std::mem::replace(&mut self.needed, needed), &self.needed);
        retired.retain(|_| !memory.everything_fits());
        let is_due = self.next_reload.lock().is_none_or(|due| Instant::now() >= due);
        if is_due && memory.was_evicted() {
            self.files.clear();
            memory.note_reloaded();
        }
        let new = without(files.clone(), &std::mem::replace(&mut self.files, files));
        if new.is_empty() && retired.is_empty() {
            return;
        }
        let (shelf, next_reload) = (shelf.clone(), self.next_reload.clone());
        self.task = Some(BACKGROUND.start(move || {
            let started = Instant::now();
            // The kernel takes the old version's pages for hot, and would evict the new one's first.
            retired.iter().for_each(|file| system::demote_pages(file.as_ref()));
            for file in &new {
                let read = if keeps { file.refresh() } else { file.load_all() };
                if read.is_err() {
                    shelf.suspect(file);
                }
            }
            *next_reload.lock() =
                Some(Instant::now() + RELOAD_PAUSE.max(RELOAD_PAUSE_FACTOR * started.elapsed()));
        }));
    }
}

fn without(mut files: Vec<Mapped>, others: &[Mapped]) -> Vec<Mapped> {
    let others: HashSet<_> = others.iter().map(|file| file.as_ref().as_ptr()).collect();
    files.retain(|file| !others.contains(&file.as_ref().as_ptr()));
    files
}

/// Never ends. A pod may not lock the indexes in memory, so they are touched more often than cold data is.
pub async fn keep_indexes(shelf: Arc<Shelf>) {
    loop {
        let _ = tokio::time::timeout(REFRESH, shelf.memory.churn.notified()).await;
        let (indexes, shelf) = (shelf.memory.kept.lock().clone(), shelf.clone());
        if !indexes.is_empty() {
            let refresh = move || {
                let unreadable = indexes.iter().filter(|index| index.refresh().is_err());
                unreadable.for_each(|index| shelf.suspect(index));
            };
            let _ = BACKGROUND.start(refresh).await;
        }
    }
}
