//! The one process of a folder that brings in what serves, deletes what does not, and tells the others.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use lockstep_client::internal;
use lockstep_format::cause::{Cause, Reason};
use lockstep_shelf::threads::{BACKGROUND, PROMPT, Pool};
use lockstep_shelf::{Limits, Mutex, Shelf, Volume, sweep_unvisited};
use tokio::time::{Interval, MissedTickBehavior, interval, sleep, timeout};

use crate::copying::{Copier, is_dropped};
use crate::folder::{Folder, POLL};
use crate::follower::{Follower, backoff};
use crate::record::{Bulletin, Lineup};
use crate::spares::Spares;
use crate::state::{Goal, State};

/// How often the cluster is asked whether it still keeps the versions that are here and do not serve.
const RETENTION_POLL: Duration = Duration::from_secs(3);
/// How often the keeper tries to delete a version that some process still maps.
const VISIT_POLL: Duration = Duration::from_secs(2);
/// Long enough for another process to take the keeper's place.
const PAUSE_AFTER_KEEPING: Duration = Duration::from_millis(500);

struct Keeper<'a> {
    follower: &'a Follower,
    volume: Arc<Volume>,
    /// Its trouble is why the copy is not what the cluster last said that it should be.
    bulletin: Mutex<Bulletin>,
    spares: Mutex<Spares>,
    /// Held by a round's work on the disk, which goes on when the round is cut short.
    turn: Arc<tokio::sync::Mutex<()>>,
}

/// Keeps the folder whenever no other process does. Never ends.
pub async fn take_turns(follower: Arc<Follower>) {
    loop {
        follower.until(|_| follower.goal().is_some()).await;
        let folder = follower.folder.clone();
        let volume = PROMPT.run(move || folder.try_keep()).await;
        follower.note_keeping(&volume);
        if let Ok(Some(volume)) = volume {
            keep(&follower, volume).await;
            sleep(PAUSE_AFTER_KEEPING).await;
        }
        sleep(POLL).await;
    }
}

/// Ends when another process may do better, or the folder must be claimed again.
async fn keep(follower: &Follower, volume: Volume) {
    let bulletin = Mutex::new(Bulletin { trouble: None, ..follower.state.load().contents.bulletin.clone() });
    let keeper =
        Keeper { follower, volume: volume.into(), bulletin, spares: Mutex::default(), turn: Arc::default() };
    tokio::select! {
        () = keeper.report() => {}
        () = keeper.work() => {}
    }
}

impl Keeper<'_> {
    /// Work on the disk holds the volume, so that no other keeper starts before it has ended.
    async fn on_disk<T: Send + 'static>(
        &self,
        pool: &Pool,
        work: impl FnOnce(&Folder, &Arc<Volume>) -> io::Result<T> + Send + 'static,
    ) -> Result<T, Cause> {
        let (folder, volume) = (self.follower.folder.clone(), self.volume.clone());
        let turn = self.turn.clone().lock_owned().await;
        let done = pool.run(move || {
            let _turn = turn;
            if folder.is_kept_by(&volume) {
                work(&folder, &volume)
            } else {
                Err(io::Error::other("it was emptied"))
            }
        });
        let path = self.follower.folder.0.display();
        done.await.map_err(|error| Cause::new(Reason::DiskError, format!("cannot write to {path}: {error}")))
    }

    /// Posts the bulletin after each question to the cluster. Ends if the folder is emptied or replaced.
    async fn report(&self) {
        loop {
            let (bulletin, reported_ms) = self.bulletin(&self.follower.state.load());
            let (folder, volume) = (self.follower.folder.clone(), self.volume.clone());
            let posted =
                PROMPT.run(move || folder.is_kept_by(&volume).then(|| folder.post(&bulletin)).transpose());
            match posted.await {
                Ok(None) => return,
                // The rounds go on, since a sweep may be what a full disk needs.
                posted => self.follower.note_keeping(&posted),
            }
            self.follower.until(|state| state.now_ms != reported_ms).await;
        }
    }

    fn bulletin(&self, state: &State) -> (Bulletin, u64) {
        let mut bulletin = self.bulletin.lock();
        bulletin.serving_version = state.news.as_ref().map(|news| news.version);
        if let Some(news) = state.news.as_ref().filter(|_| state.confirmed_ms > 0) {
            bulletin.confirm(&news.lineup.digest, state.confirmed_ms, state.contents.record.as_ref());
        }
        (bulletin.clone(), state.now_ms)
    }

    /// A new goal cuts a round short, so that a rollback does not wait for a copy.
    async fn work(&self) {
        let (mut shelf, mut failures, mut retention) = (None, 0, interval(RETENTION_POLL));
        retention.set_missed_tick_behavior(MissedTickBehavior::Delay);
        while let Some(goal) = self.follower.goal() {
            tokio::select! {
                () = self.step(&goal, &mut shelf, &mut failures) => {}
                () = self.until_dropped(&goal, &mut retention) => {}
                () = self.follower.until(|_| self.follower.goal().as_ref() != Some(&goal)) => {
                    (failures, self.bulletin.lock().trouble) = (0, None);
                }
            }
        }
    }

    /// One round, and the wait until another is due.
    async fn step(&self, goal: &Goal, shelf: &mut Option<Arc<Shelf>>, failures: &mut usize) {
        // A retry that has gone on for a while is past the trouble.
        let forgive = async {
            sleep(4 * backoff(*failures)).await;
            self.bulletin.lock().trouble = None;
            std::future::pending().await
        };
        let outcome = tokio::select! {
            outcome = self.round(goal, shelf) => outcome,
            never = forgive => never,
        };
        self.bulletin.lock().trouble = outcome.as_ref().err().map(|cause| cause.message.clone());
        *failures = if outcome.is_ok() { 0 } else { *failures + 1 };
        // The next round sees the disk afresh, unless a cancelled write still holds one of this shelf's locks.
        shelf.take_if(|shelf| Arc::strong_count(shelf) == 1);
        let until_damage = async {
            // So that the follower has seen this round's work.
            sleep(2 * POLL).await;
            let is_lost = |state: &State| state.contents.record.is_none() && *goal != Goal::Erase;
            self.follower.until(|state| state.contents.has_suspects || is_lost(state)).await;
        };
        match outcome {
            Ok(false) => until_damage.await,
            Ok(true) => _ = timeout(VISIT_POLL, until_damage).await,
            Err(cause) => {
                if cause.reason == Reason::InsufficientDisk {
                    self.spares.lock().unfinished.clear();
                }
                sleep(backoff(*failures)).await;
            }
        }
    }

    /// A version goes when the nodes drop it, since it may hold records that are to be erased.
    async fn until_dropped(&self, goal: &Goal, retention: &mut Interval) {
        loop {
            retention.tick().await;
            let Goal::Copy(news) = goal else { continue };
            let spares = self.spares.lock().list(news, self.follower.state.load().contents.record.as_ref());
            for lineup in spares {
                if is_dropped(&self.follower.store, &lineup, news).await {
                    return self.spares.lock().note_dropped(lineup);
                }
            }
        }
    }

    /// Says whether some process still maps a version that should go.
    async fn round(&self, goal: &Goal, shelf: &mut Option<Arc<Shelf>>) -> Result<bool, Cause> {
        let (stored, suspects) =
            self.on_disk(&PROMPT, |folder, _| Ok((folder.record(), folder.suspects()))).await?;
        // The keeper before may have written a record that this process has yet to see.
        if self.follower.state.load().goal(stored.as_ref()).as_ref() != Some(goal) {
            return Ok(true);
        }
        let limits = Limits { max_disk_bytes: self.follower.options.max_bytes, ..Limits::default() };
        let shelf = match shelf {
            Some(shelf) => &*shelf,
            None => shelf.insert(
                self.on_disk(&BACKGROUND, move |_, volume| Shelf::load(volume.clone(), limits)).await?.into(),
            ),
        };
        let news = if let Goal::Copy(news) = goal { Some(news) } else { None };
        let before =
            stored.clone().zip(news).and_then(|(stored, news)| self.spares.lock().trim(stored, news));
        if stored.is_some() && before.is_none() {
            self.bulletin.lock().is_withdrawn = true;
            self.on_disk(&PROMPT, |folder, volume| folder.save_record(volume, None)).await?;
        }
        suspects.iter().filter_map(|(_, file)| *file).for_each(|file| shelf.suspect_file(file));
        let (copier, mut is_repaired) = (Copier { store: &self.follower.store, shelf }, !suspects.is_empty());
        if let Some(news) = news
            && let lacking @ [_, ..] = &copier.lacking(&news.lineup)[..]
        {
            // A table that is new is no reason to map the others again.
            let is_mapped = |digest: &&str| before.as_ref().is_some_and(|it| it.lineup.has(digest));
            is_repaired |= lacking.iter().any(is_mapped);
            self.spares.lock().note_unfinished(&news.lineup);
            let kept = self.spares.lock().kept(news, before.as_ref());
            self.sweep_and_copy(copier, &kept, Some(&news.lineup)).await?;
            self.spares.lock().unfinished.retain(|lineup| *lineup != news.lineup);
        }
        let addresses = internal::addresses(&self.follower.store);
        let record = news.map(|news| news.switch(before.as_ref(), addresses, is_repaired));
        let kept = news.map(|news| self.spares.lock().kept(news, record.as_ref())).unwrap_or_default();
        self.bulletin.lock().is_withdrawn = record.is_none();
        self.on_disk(&PROMPT, move |folder, volume| {
            folder.save_record(volume, record.as_ref())?;
            suspects.iter().try_for_each(|(mark, _)| fs::remove_file(mark))
        })
        .await?;
        self.follower.look_now.notify_one();
        self.sweep_and_copy(copier, &kept, news.and_then(|news| news.next.as_ref())).await
    }

    /// Says whether some process still maps a version that should go. Such a one does not wait for the copy's end.
    async fn sweep_and_copy(
        &self,
        copier: Copier<'_>,
        kept: &[String],
        lineup: Option<&Lineup>,
    ) -> Result<bool, Cause> {
        let sweep = || {
            let (shelf, kept) = (copier.shelf.clone(), kept.to_vec());
            self.on_disk(&BACKGROUND, move |_, _| sweep_unvisited(&shelf, &kept))
        };
        let mut is_visited = sweep().await?;
        let Some(lineup) = lineup else { return Ok(is_visited) };
        let mut copy = pin!(copier.copy(lineup));
        loop {
            tokio::select! {
                copied = &mut copy => return copied.map(|()| is_visited),
                () = sleep(VISIT_POLL), if is_visited => is_visited = sweep().await?,
            }
        }
    }
}
