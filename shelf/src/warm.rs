//! Brings into memory what reads are about to need.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinHandle;

use crate::mapped::Mapped;
use crate::shelf::Shelf;
use crate::threads::BACKGROUND;

/// For pressure that readers do not cause.
const REFRESH: Duration = Duration::from_secs(10);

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
    task: Option<JoinHandle<()>>,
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
                data.extend(memory.serving_fits().then(|| partition.data().clone()));
            }
        }
        let index_bytes: u64 = indexes.iter().map(|index| index.as_ref().len() as u64).sum();
        let keeps = !memory.serving_fits() && index_bytes <= memory.budget_bytes() / 2;
        *memory.kept.lock() = if keeps { indexes.clone() } else { Vec::new() };
        // Indexes that do not fit would only push out the hot keys.
        let files = if keeps || memory.serving_fits() { [indexes, data].concat() } else { Vec::new() };
        if files.len() == self.files.len() && files.iter().zip(&self.files).all(|(a, b)| a.is_same(b)) {
            return;
        }
        let (before, shelf) = (std::mem::replace(&mut self.files, files.clone()), shelf.clone());
        let work = BACKGROUND.run(move || {
            let loaded: HashSet<_> = before.iter().map(|file| file.as_ref().as_ptr()).collect();
            for file in files.iter().filter(|file| !loaded.contains(&file.as_ref().as_ptr())) {
                let read = if keeps { file.refresh() } else { file.load_all() };
                if read.is_err() {
                    shelf.suspect(file);
                }
            }
            Ok(())
        });
        self.task = Some(tokio::spawn(async move { drop(work.await) }));
    }
}

/// Never ends. A pod may not lock the indexes in memory, so they are touched more often than cold data is.
pub async fn keep_indexes(shelf: Arc<Shelf>) {
    loop {
        let _ = tokio::time::timeout(REFRESH, shelf.memory.churn.notified()).await;
        let (indexes, shelf) = (shelf.memory.kept.lock().clone(), shelf.clone());
        if !indexes.is_empty() {
            let refresh = move || {
                indexes
                    .iter()
                    .filter(|index| index.refresh().is_err())
                    .for_each(|index| shelf.suspect(index));
                Ok(())
            };
            let _ = BACKGROUND.run(refresh).await;
        }
    }
}
