//! When a version's hot keys are read into memory, and who waits for that: before a swap, and after a start.

mod round;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures::future::OptionFuture;
use lockstep_format::{join_name, split_name};
use lockstep_rollout::{Follower, Lane, Plan, Purpose, Table, Want, fetches};
use lockstep_shelf::Shelf;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use self::round::Round;
use crate::state::TableState;
use crate::stores::Stores;

/// For one warming, and so the longest that a push or a start waits for it.
const TIME_BUDGET: Duration = Duration::from_secs(20);
/// With the coordinator's next poll, this stays under a second. The rest is read after the swap.
const ROLLBACK_PATIENCE: Duration = Duration::from_millis(400);
/// While the other nodes still fetch, unread pages would be evicted again.
const AGAIN: Duration = Duration::from_secs(30);
const TABLES_AT_ONCE: usize = 4;

/// One table's time in a store's target, or in a version that serves.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Turn {
    name: String,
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
        let places = Arc::new(Semaphore::new(TABLES_AT_ONCE));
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
        let traffic = self.stores.by_traffic();
        let read: HashMap<_, _> =
            traffic.iter().map(|(table, share)| (&table.name, (table, *share))).collect();
        for follower in self.stores.followers() {
            for (lane, want) in to_warm(&follower) {
                let turn = turn_of(&follower, &want);
                let Some(&table) = read.get(&turn.name).filter(|_| !due.contains_key(&turn)) else {
                    continue;
                };
                let work = turns.remove(&turn).or_else(|| self.begin(&follower, table, &want, lane));
                due.extend(work.map(|work| (turn, work)));
            }
        }
        *turns = due;
        self.has_started.store(true, Relaxed);
    }

    /// Whether this is a table of the store's target that is on the disk, and not yet to be called staged.
    pub fn holds_back_target(&self, follower: &Follower, table: &Table) -> bool {
        if !is_new_in_target(&follower.instruction().plan, table) {
            return false;
        }
        let is_it = |(_, want): &(Lane, Want<'_>)| want.purpose == Purpose::Target && want.table == table;
        let Some((lane, want)) = to_warm(follower).find(is_it) else { return false };
        let (mut turns, turn) = (self.turns.lock(), turn_of(follower, &want));
        // The answer to an instruction comes before the next update.
        if !turns.contains_key(&turn)
            && self.stores.table(&turn.name).is_some_and(|table| !table.hits.is_empty())
            && let Some((table, share)) = self.stores.by_traffic().iter().find(|(it, _)| it.name == turn.name)
        {
            turns.extend(self.begin(follower, (table, *share), &want, lane).map(|work| (turn.clone(), work)));
        }
        turns.get(&turn).is_some_and(|work| work.as_ref().is_some_and(Work::is_awaited))
    }

    /// Whether the node has started, and is still reading the keys that were hot before.
    pub fn holds_back_readiness(&self) -> bool {
        let turns = self.turns.lock();
        turns.iter().any(|(turn, work)| !turn.is_target && work.as_ref().is_some_and(Work::is_awaited))
    }

    /// Takes the table with its share of the traffic. `None` while its files are not on the disk.
    fn begin(
        &self,
        follower: &Follower,
        (table, share): (&Arc<TableState>, f64),
        want: &Want<'_>,
        lane: Lane,
    ) -> Option<Option<Work>> {
        let local = self.shelf.version(&want.table.digest)?;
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
        let serving = follower.instruction().plan.serving.as_ref().filter(|_| is_target && !is_rollback);
        let round = Round {
            table: table.clone(),
            local,
            serving: serving.and_then(|kept| self.shelf.version(&kept.table(&want.table.name)?.table.digest)),
            indexes: if is_target { partitions } else { Vec::new() },
            // Half, since the serving version's hot keys need as much.
            limit_bytes: (self.shelf.memory.budget_bytes() as f64 / 2.0 * share) as u64,
        };
        let (places, is_done) = ((!is_rollback).then(|| self.places.clone()), Arc::<AtomicBool>::default());
        let task = tokio::spawn(work(
            round,
            is_target.then(|| self.stores.clone()),
            places,
            is_done.clone(),
            self.news.clone(),
        ));
        let awaited_until = Instant::now() + patience;
        Some(Some(Work { awaited_until, is_done, _task: AbortOnDropHandle::new(task) }))
    }
}

/// Given the stores, it goes on for as long as its table is a target.
async fn work(
    mut round: Round,
    stores: Option<Arc<Stores>>,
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
        let Some(stores) = &stores else { return };
        // A target that has been compared and is still there was refused.
        let follower = stores.follower(split_name(&round.table.name).0);
        let mut tables = follower.instruction().plan.target.iter().flat_map(|kept| &kept.tables);
        if tables.any(|placed| placed.comparison.is_some()) {
            return;
        }
    }
}

/// A table that serves already is warm, and making room for it would evict its own pages.
fn is_new_in_target(plan: &Plan, table: &Table) -> bool {
    let target = plan.target.as_ref().and_then(|kept| kept.table(&table.name));
    target.is_some_and(|placed| placed.table == *table)
        && plan.live_tables().all(|placed| placed.table.digest != table.digest)
}

fn to_warm(follower: &Follower) -> impl Iterator<Item = (Lane, Want<'_>)> {
    fetches(follower).into_iter().filter(|(_, want)| match want.purpose {
        Purpose::Target => is_new_in_target(&follower.instruction().plan, want.table),
        purpose => purpose == Purpose::Serving,
    })
}

fn turn_of(follower: &Follower, want: &Want<'_>) -> Turn {
    let (instruction, digest) = (follower.instruction(), want.table.digest.clone());
    let (name, is_target) =
        (join_name(&instruction.store, &want.table.name), want.purpose == Purpose::Target);
    Turn { name, epoch: instruction.plan.epoch, digest, is_target }
}
