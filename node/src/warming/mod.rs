//! When a version's hot keys are read into memory, and who waits for that: before a swap, and after a start.

mod round;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures::future::OptionFuture;
use lockstep_rollout::{Follower, Lane, Purpose, Want, fetches};
use lockstep_shelf::Shelf;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use self::round::Round;
use crate::stores::{Store, Stores};

/// For one warming, and so the longest that a push or a start waits for it.
const TIME_BUDGET: Duration = Duration::from_secs(20);
/// With the coordinator's next poll, this stays under a second. The rest is read after the swap.
const ROLLBACK_PATIENCE: Duration = Duration::from_millis(400);
/// While the other nodes still fetch, unread pages would be evicted again.
const AGAIN: Duration = Duration::from_secs(30);
const STORES_AT_ONCE: usize = 4;

/// One version's time as a store's target, or as its serving version.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Turn {
    store: String,
    epoch: u64,
    digest: String,
    is_target: bool,
}

struct Work {
    /// Until when others wait for it, unless it is done.
    awaited_until: Instant,
    is_done: Arc<AtomicBool>,
    _task: AbortOnDropHandle<()>,
}

impl Work {
    fn is_awaited(&self) -> bool {
        !self.is_done.load(Relaxed) && Instant::now() < self.awaited_until
    }
}

pub struct Warming {
    /// Some work has ended.
    pub news: Arc<Notify>,
    stores: Arc<Stores>,
    shelf: Arc<Shelf>,
    /// `None` for a turn that needs no work.
    turns: Mutex<HashMap<Turn, Option<Work>>>,
    has_started: AtomicBool,
    places: Arc<Semaphore>,
}

impl Warming {
    pub fn new(stores: Arc<Stores>, shelf: Arc<Shelf>) -> Self {
        let places = Arc::new(Semaphore::new(STORES_AT_ONCE));
        Self {
            news: Arc::default(),
            stores,
            shelf,
            turns: Mutex::default(),
            has_started: false.into(),
            places,
        }
    }

    /// Starts the work that is due, and ends what is no longer.
    pub fn update(&self) {
        let (mut turns, mut due) = (self.turns.lock(), HashMap::new());
        for store in self.stores.all().into_iter().filter(|store| !store.hits.is_empty()) {
            let follower = store.follower.load_full();
            for (lane, want) in
                fetches(&follower).into_iter().filter(|(_, want)| want.purpose <= Purpose::Target)
            {
                let turn = turn_of(&follower, &want);
                let work = turns.remove(&turn).or_else(|| self.begin(&store, &want, lane));
                due.extend(work.map(|work| (turn, work)));
            }
        }
        *turns = due;
        self.has_started.store(true, Relaxed);
    }

    /// Whether the store's target is on the disk, and not yet to be called staged.
    pub fn holds_back_target(&self, follower: &Follower) -> bool {
        let store = self.stores.get(&follower.instruction().store).filter(|store| !store.hits.is_empty());
        let target = fetches(follower).into_iter().find(|(_, want)| want.purpose == Purpose::Target);
        let Some((store, (lane, want))) = store.zip(target) else { return false };
        let (mut turns, turn) = (self.turns.lock(), turn_of(follower, &want));
        // The answer to an instruction comes before the next update.
        if !turns.contains_key(&turn) {
            turns.extend(self.begin(&store, &want, lane).map(|work| (turn.clone(), work)));
        }
        turns.get(&turn).is_some_and(|work| work.as_ref().is_some_and(Work::is_awaited))
    }

    /// Whether the node has started, and is still reading the keys that were hot before.
    pub fn holds_back_readiness(&self) -> bool {
        let turns = self.turns.lock();
        turns.iter().any(|(turn, work)| !turn.is_target && work.as_ref().is_some_and(Work::is_awaited))
    }

    /// `None` while the share is not on the disk.
    fn begin(&self, store: &Arc<Store>, want: &Want<'_>, lane: Lane) -> Option<Option<Work>> {
        let local = self.shelf.version(&want.version.digest)?;
        let partitions: Vec<u32> = want.placement.partitions_of(self.stores.node).collect();
        partitions.iter().try_for_each(|&number| local.partition(number).map(drop))?;
        let (is_start, is_target) = (!self.has_started.load(Relaxed), want.purpose == Purpose::Target);
        if self.shelf.memory.everything_fits() && !is_start {
            return Some(None);
        }
        let is_rollback = is_target && lane == Lane::Urgent;
        let patience = match is_rollback {
            true => ROLLBACK_PATIENCE,
            false if is_target || is_start => TIME_BUDGET,
            false => Duration::ZERO,
        };
        let follower = store.follower.load_full();
        let serving = follower.instruction().plan.serving.as_ref().filter(|_| is_target && !is_rollback);
        let round = Round {
            store: store.clone(),
            local,
            serving: serving.and_then(|kept| self.shelf.version(&kept.version.digest)),
            indexes: if is_target { partitions } else { Vec::new() },
            limit_bytes: self.limit_bytes(store),
        };
        let (places, is_done) = ((!is_rollback).then(|| self.places.clone()), Arc::<AtomicBool>::default());
        let task = tokio::spawn(work(round, is_target, places, is_done.clone(), self.news.clone()));
        let awaited_until = Instant::now() + patience;
        Some(Some(Work { awaited_until, is_done, _task: AbortOnDropHandle::new(task) }))
    }

    /// Half, since the serving version's hot keys need as much. Stores share it as they share the traffic.
    fn limit_bytes(&self, store: &Arc<Store>) -> u64 {
        let share = self.stores.by_traffic().into_iter().find(|(other, _)| Arc::ptr_eq(other, store));
        (self.shelf.memory.budget_bytes() as f64 / 2.0 * share.map_or(0.0, |(_, share)| share)) as u64
    }
}

async fn work(
    mut round: Round,
    is_target: bool,
    places: Option<Arc<Semaphore>>,
    is_done: Arc<AtomicBool>,
    news: Arc<Notify>,
) {
    loop {
        let warmed = async {
            let _place = OptionFuture::from(places.as_ref().map(|places| places.acquire())).await;
            round.run().await
        };
        let _ = timeout(TIME_BUDGET, warmed).await;
        is_done.store(true, Relaxed);
        news.notify_one();
        sleep(AGAIN).await;
        // A target that has been compared and is still there was refused.
        let follower = round.store.follower.load();
        if !is_target || follower.instruction().plan.target.iter().any(|kept| kept.comparison.is_some()) {
            return;
        }
    }
}

fn turn_of(follower: &Follower, want: &Want<'_>) -> Turn {
    let (instruction, digest) = (follower.instruction(), want.version.digest.clone());
    let is_target = want.purpose == Purpose::Target;
    Turn { store: instruction.store.clone(), epoch: instruction.plan.epoch, digest, is_target }
}
