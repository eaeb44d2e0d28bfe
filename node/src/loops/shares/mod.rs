//! Keeps the volume in line with what the stores want: one job for each share that lacks something.

mod fetcher;
mod job;
mod lanes;
pub mod sweep;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use lockstep_rollout::{Lane, Purpose, Want, fetches};
use lockstep_shelf::{Need, Warmer};
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

pub use self::fetcher::Fetcher;
use self::job::Job;
use crate::status::{Status, estimate_bytes};
use crate::troubles::JobKey;
use crate::warming::Warming;

const BUSY_TICK: Duration = Duration::from_millis(250);
/// For what nothing tells of, such as a new memory limit.
const IDLE_TICK: Duration = Duration::from_secs(10);

pub async fn run(fetcher: Arc<Fetcher>, status: Arc<Status>, warming: Arc<Warming>) {
    let (mut plans, mut start) = (fetcher.stores.changes(), fetcher.peers.changes());
    let (mut running, mut warmer) = (Running::new(), Warmer::default());
    loop {
        let started = Instant::now();
        warm(&fetcher, &mut warmer);
        warming.update();
        start_jobs(&fetcher, &mut running);
        status.publish_readiness().await;
        let tick = if warmer.is_busy() || fetcher.shelf.memory.was_evicted() { BUSY_TICK } else { IDLE_TICK };
        // A round looks at every store, so with many of them a burst of changes shares one.
        sleep((9 * started.elapsed()).min(BUSY_TICK)).await;
        tokio::select! {
            _ = plans.changed() => {}
            _ = start.changed() => {}
            () = fetcher.news.notified() => {}
            () = warming.news.notified() => continue,
            () = fetcher.shelf.memory.evicted() => continue,
            () = fetcher.shelf.damage() => {}
            () = sleep(tick) => continue,
        }
        fetcher.sweep_due.notify_one();
    }
}

type Running = HashMap<JobKey, (Lane, AbortOnDropHandle<()>)>;

/// Also ends the jobs that are no longer wanted, or belong in another lane.
fn start_jobs(fetcher: &Arc<Fetcher>, running: &mut Running) {
    // What was stored may be outdated, and not worth a fetch.
    if !fetcher.peers.start().were_peers_asked() {
        return;
    }
    let mut jobs: HashMap<JobKey, Job> = HashMap::new();
    for store in fetcher.stores.all() {
        let follower = store.follower();
        for (lane, want) in fetches(&follower) {
            if !fetcher.is_whole(want.table, want.placement) {
                let job = Job::new(fetcher.clone(), store.clone(), &want, lane);
                let job = jobs.entry(job.key.clone()).or_insert(job);
                job.lane = job.lane.min(lane);
            }
        }
    }
    running.retain(|key, (lane, task)| {
        !task.is_finished() && jobs.get(key).is_some_and(|job| job.lane == *lane)
    });
    fetcher.troubles.retain(|key| jobs.contains_key(key));
    for (key, job) in jobs {
        running.entry(key).or_insert_with(|| (job.lane, AbortOnDropHandle::new(tokio::spawn(job.run()))));
    }
}

/// Compares the shares with the memory, and loads what reads will need.
fn warm(Fetcher { stores, shelf, sources, .. }: &Fetcher, warmer: &mut Warmer) {
    let followers = stores.followers();
    let mut wants: Vec<Want<'_>> = followers.iter().flat_map(|follower| follower.wants()).collect();
    // A table that several versions have takes its memory once, for the most urgent of them.
    let mut counted = HashSet::new();
    wants.sort_by_key(|want| want.purpose);
    wants.retain(|want| counted.insert(want.id()));
    let bytes = |want: &Want<'_>| estimate_bytes(stores.node, want.table, want.placement);
    let serving_bytes = wants.iter().filter(|want| want.purpose == Purpose::Serving).map(bytes).sum();
    shelf.memory.measure(
        serving_bytes,
        wants.iter().map(bytes).sum(),
        sources.settings.config().max_cache_bytes,
    );
    let needs = wants.iter().filter(|want| want.purpose <= Purpose::Target).map(|want| Need {
        digest: &want.table.digest,
        partitions: want.placement.partitions_of(stores.node).collect(),
        is_serving: want.purpose == Purpose::Serving,
    });
    warmer.update(shelf, needs);
}
