//! The one process of a folder that asks the cluster what serves, brings that in, and tells the others.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use lockstep_client::{Store, internal};
use lockstep_format::cause::{Cause, Reason};
use lockstep_shelf::threads::{BACKGROUND, PROMPT};
use lockstep_shelf::{Limits, Shelf, Volume, sweep_unvisited};
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

use crate::copying::{Copier, is_dropped};
use crate::edition::unix_ms;
use crate::folder::{Folder, POLL};
use crate::record::{Bulletin, News, Record};

/// After so long without an answer, another process may have more luck.
const PATIENCE: Duration = Duration::from_secs(5);
/// How often the cluster is asked whether it still keeps the copy's previous version.
const RETENTION_POLL: Duration = Duration::from_secs(3);
const FIRST_BACKOFF: Duration = Duration::from_millis(50);
const LONGEST_BACKOFF: Duration = Duration::from_secs(2);

pub fn backoff(failures: usize) -> Duration {
    (FIRST_BACKOFF * (1 << failures.min(8))).min(LONGEST_BACKOFF).mul_f64(0.75 + fastrand::f64() / 2.0)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Resignation {
    NoAnswer,
    OtherCluster,
}

struct Keeper<'a> {
    store: &'a Store,
    folder: &'a Folder,
    volume: Arc<Volume>,
    max_bytes: Option<u64>,
    written: &'a Notify,
    state: Mutex<State>,
    /// Held by a round's work on the disk, which goes on when the round is cut short.
    turn: Arc<tokio::sync::Mutex<()>>,
}

struct State {
    record: Option<Record>,
    bulletin: Bulletin,
    /// Why the copy is not what the cluster last said that it should be.
    failure: Option<Cause>,
}

/// `written` is told of each change to the folder.
pub async fn keep(
    store: &Store,
    folder: &Folder,
    volume: Arc<Volume>,
    max_bytes: Option<u64>,
    written: &Notify,
) -> Resignation {
    let state = Mutex::new(State { record: folder.record(), bulletin: folder.bulletin(), failure: None });
    let (keeper, (sender, news)) = (
        Keeper { store, folder, volume, max_bytes, written, state, turn: Arc::default() },
        watch::channel(None),
    );
    tokio::select! {
        resignation = keeper.listen(&sender) => resignation,
        never = keeper.work(news) => never,
        never = keeper.follow_retention(&sender) => never,
    }
}

impl Keeper<'_> {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Work on the disk holds the volume, so that no other keeper starts before it has ended.
    async fn write<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Folder, &Volume) -> io::Result<T> + Send + 'static,
    ) -> Result<T, Cause> {
        let (folder, volume) = (self.folder.clone(), self.volume.clone());
        let done = PROMPT.run(move || work(&folder, &volume)).await;
        self.written.notify_one();
        done.map_err(|error| self.disk_error(&error))
    }

    fn disk_error(&self, error: &io::Error) -> Cause {
        Cause::new(Reason::DiskError, format!("cannot write to {}: {error}", self.folder.0.display()))
    }

    async fn listen(&self, sender: &watch::Sender<Option<News>>) -> Resignation {
        let (mut mark, mut failures, mut answered) = (0, 0, Instant::now());
        loop {
            // The answer may be read much later than it was sent, as by a process that was frozen.
            let asked_ms = unix_ms();
            let silence = match internal::wait_for_versions(self.store, mark, failures).await {
                Ok(answer) => {
                    let (new_mark, seen_ms) = (answer.mark, asked_ms + u64::from(answer.waited_ms));
                    let is_confirmed = answer.origin.as_ref().is_some_and(|origin| !origin.unconfirmed);
                    let (news, State { record, bulletin, .. }) = (News::from(answer), &mut *self.state());
                    let known_epoch = record
                        .iter()
                        .map(|it| it.epoch)
                        .chain(sender.borrow().as_ref().map(|it| it.epoch))
                        .max();
                    if news.is_of_other_cluster(record.as_ref()) {
                        return Resignation::OtherCluster;
                    } else if let Some(known) = known_epoch.filter(|&known| known > news.epoch) {
                        Some(format!("the node is at epoch {}, and the copy has seen {known}", news.epoch))
                    } else {
                        if is_confirmed {
                            bulletin.confirm(&news.digest, seen_ms, record.as_ref());
                        }
                        (mark, bulletin.serving_version) = (new_mark, Some(news.version));
                        sender.send_if_modified(|known| known.replace(news.clone()) != Some(news));
                        None
                    }
                }
                Err(error) => Some(error.to_string()),
            };
            let bulletin = {
                let State { bulletin, failure, .. } = &*self.state();
                Bulletin {
                    trouble: silence.clone().or(failure.clone().map(|cause| cause.message)),
                    ..bulletin.clone()
                }
            };
            let _ = self.write(move |folder, _| folder.post(&bulletin)).await;
            match silence {
                None => (failures, answered) = (0, Instant::now()),
                Some(_) if answered.elapsed() > PATIENCE => return Resignation::NoAnswer,
                Some(_) => {
                    (mark, failures) = (0, failures + 1);
                    sleep(backoff(failures)).await;
                }
            }
        }
    }

    /// Never ends. The previous version goes when the nodes drop it, since it may hold records that are to be erased.
    async fn follow_retention(&self, sender: &watch::Sender<Option<News>>) -> Resignation {
        loop {
            sleep(RETENTION_POLL).await;
            let Some(digest) = self.state().record.as_ref().and_then(|it| it.previous.clone()) else {
                continue;
            };
            // Until `listen` has news, it may be another cluster that answers.
            let is_own_cluster = sender.borrow().is_some();
            if is_own_cluster
                && is_dropped(self.store, &digest).await
                && let Some(record) = &mut self.state().record
            {
                record.previous.take_if(|previous| *previous == digest);
                // The next round saves the record, and sweeps.
                sender.send_modify(|_| {});
            }
        }
    }

    /// Never ends. News cuts a round short, so that a rollback does not wait for a copy.
    async fn work(&self, mut news: watch::Receiver<Option<News>>) -> Resignation {
        // Only while there is work, so that a fork of this process seldom inherits its mappings.
        let (mut shelf, mut failures) = (None, 0);
        loop {
            let Some(latest) = news.borrow_and_update().clone() else {
                let _ = news.changed().await;
                continue;
            };
            let step = async {
                let outcome = self.round(&latest, &mut shelf).await;
                self.state().failure = outcome.as_ref().err().cloned();
                failures = if outcome.is_ok() { 0 } else { failures + 1 };
                // A cancelled write may still hold it, and a new shelf would know nothing of its lock.
                shelf.take_if(|shelf: &mut Arc<Shelf>| Arc::strong_count(shelf) == 1);
                match outcome {
                    Ok(false) => self.until_damage().await,
                    Ok(true) => _ = timeout(LONGEST_BACKOFF, self.until_damage()).await,
                    Err(_) => sleep(backoff(failures)).await,
                }
            };
            tokio::select! {
                () = step => {}
                _ = news.changed() => failures = 0,
            }
        }
    }

    async fn until_damage(&self) {
        loop {
            sleep(2 * POLL).await;
            let folder = self.folder.clone();
            if PROMPT.run(move || Ok(!folder.suspects().is_empty())).await.unwrap_or(false) {
                return;
            }
        }
    }

    /// Says whether some process still maps a version that should go.
    async fn round(&self, news: &News, shelf: &mut Option<Arc<Shelf>>) -> Result<bool, Cause> {
        drop(self.turn.lock().await);
        let (volume, limits) =
            (self.volume.clone(), Limits { max_disk_bytes: self.max_bytes, ..Limits::default() });
        let shelf = match shelf {
            Some(shelf) => &*shelf,
            None => shelf.insert(
                BACKGROUND
                    .run(move || Shelf::load(volume, limits))
                    .await
                    .map_err(|error| self.disk_error(&error))?
                    .into(),
            ),
        };
        let (copier, suspects) =
            (Copier { store: self.store, shelf }, self.write(|folder, _| Ok(folder.suspects())).await?);
        suspects.iter().filter_map(|(_, file)| *file).for_each(|file| shelf.suspect_file(file));
        if !copier.is_whole(&news.digest) {
            self.sweep(news, shelf).await?;
            copier.copy(&news.digest).await?;
        }
        let before = self.state().record.clone();
        let mut record = news.switch(before.as_ref(), internal::addresses(self.store));
        record.repair = record.repair.wrapping_add((!suspects.is_empty()).into());
        // Noted first, since the write goes on if the round is cut short.
        self.state().record = Some(record.clone());
        let turn = self.turn.clone().lock_owned().await;
        self.write(move |folder, volume| {
            let _turn = turn;
            if folder.record().as_ref() != Some(&record) {
                folder.save_record(volume, &record)?;
            }
            suspects.iter().try_for_each(|(mark, _)| std::fs::remove_file(mark))
        })
        .await?;
        let is_visited = self.sweep(news, shelf).await?;
        if let Some(next) = &news.next {
            copier.copy(next).await?;
        }
        Ok(is_visited)
    }

    async fn sweep(&self, news: &News, shelf: &Arc<Shelf>) -> Result<bool, Cause> {
        let (kept, shelf) = (news.kept(self.state().record.as_ref()), shelf.clone());
        let turn = self.turn.clone().lock_owned().await;
        BACKGROUND
            .run(move || sweep_unvisited(&shelf, &kept).inspect(|_| drop(turn)))
            .await
            .map_err(|error| self.disk_error(&error))
    }
}
