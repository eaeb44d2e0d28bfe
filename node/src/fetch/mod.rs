//! Keeps the volume in line with what the followers want: one job for each share that lacks something.

mod job;
pub(crate) mod scrub;
pub(crate) mod sources;
mod space;
mod supplier;
mod throttle;
mod transfer;
mod warm;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use lockstep_format::FileInfo;
use lockstep_rollout::{Cause, Follower, Placement, Purpose, ShareId, Version, Want};
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};
use tokio_util::task::AbortOnDropHandle;

use self::job::Job;
use self::throttle::Throttle;
use crate::node::{Node, blocking};

const TRANSFERS_PER_LANE: usize = 4;
const TICK: Duration = Duration::from_secs(1);

/// Each lane has transfers of its own, so that urgent work never queues behind a long fetch.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Lane {
    /// Refills, repairs and rollbacks.
    Urgent,
    Push,
    Background,
}

impl Lane {
    fn of(want: &Want<'_>, follower: &Follower) -> Option<Self> {
        let mut retained = follower.instruction().plan.retained.iter();
        let serving = follower.instruction().plan.serving.as_ref().map(|kept| kept.version.number);
        let is_rollback =
            Some(want.version.number) < serving || retained.any(|kept| kept.version == *want.version);
        match want.purpose {
            Purpose::Serving => Some(Self::Urgent),
            Purpose::Target if is_rollback => Some(Self::Urgent),
            Purpose::Target => Some(Self::Push),
            Purpose::Rebalance | Purpose::Standby => Some(Self::Background),
            Purpose::Grace => None,
        }
    }
}

/// With the URL, since a corrected one deserves a fresh start.
#[derive(Clone, PartialEq, Eq, Hash)]
struct JobKey(ShareId, String);

impl JobKey {
    fn new(version: &Version, placement: &Placement) -> Self {
        Self(ShareId::new(version, placement), version.url.clone())
    }
}

/// What stands in a job's way, by partition. `None` concerns the whole share.
pub type Troubles = BTreeMap<Option<u32>, Cause>;

pub struct Fetcher {
    wake: Notify,
    lanes: [Semaphore; 3],
    throttle: Throttle,
    troubles: Mutex<HashMap<JobKey, Troubles>>,
    /// How much of each unfinished file is here.
    arrived: Mutex<HashMap<FileInfo, u64>>,
    /// The files that each admitted job has room for.
    claims: Mutex<HashMap<JobKey, Vec<FileInfo>>>,
}

impl Fetcher {
    pub fn new() -> Self {
        Self {
            wake: Notify::new(),
            lanes: std::array::from_fn(|_| Semaphore::new(TRANSFERS_PER_LANE)),
            throttle: Throttle::default(),
            troubles: Mutex::default(),
            arrived: Mutex::default(),
            claims: Mutex::default(),
        }
    }

    /// Call when the wants or the files have changed.
    pub fn wake(&self) {
        self.wake.notify_one();
    }

    pub fn troubles(&self, version: &Version, placement: &Placement) -> Troubles {
        self.troubles.lock().get(&JobKey::new(version, placement)).cloned().unwrap_or_default()
    }

    pub fn arrived_bytes(&self, file: FileInfo) -> u64 {
        self.arrived.lock().get(&file).copied().unwrap_or(0)
    }
}

impl Node {
    /// The partitions of a share that are missing or suspect; `None` while the manifest is missing.
    pub fn lacking(&self, version: &Version, placement: &Placement) -> Option<Vec<u32>> {
        let local = self.shelf.version(&version.digest)?;
        Some(placement.partitions_of(self.id).filter(|&number| local.intact(number).is_none()).collect())
    }

    pub async fn keep_shares(self: Arc<Self>) {
        let mut running: HashMap<JobKey, (Lane, AbortOnDropHandle<()>)> = HashMap::new();
        let mut warmer = warm::Warmer::default();
        // A cancelled transfer holds its file for a moment, so a change is followed by a second sweep.
        let mut sweeps_due = 2;
        loop {
            let mut jobs = self.jobs();
            running.retain(|key, (lane, task)| {
                !task.is_finished() && jobs.get(key).is_some_and(|job| job.lane == *lane)
            });
            self.fetcher.troubles.lock().retain(|key, _| jobs.contains_key(key));
            self.fetcher.claims.lock().retain(|key, _| running.contains_key(key));
            jobs.retain(|key, _| !running.contains_key(key));
            for (key, job) in jobs {
                running.insert(key, (job.lane, AbortOnDropHandle::new(tokio::spawn(job.run()))));
            }
            warmer.update(&self);
            self.publish_readiness().await;
            if sweeps_due > 0 {
                sweeps_due -= 1;
                let node = self.clone();
                tokio::spawn(blocking(move || node.sweep()));
            }
            let woken = tokio::time::timeout(TICK, self.fetcher.wake.notified()).await.is_ok();
            if self.expire().await || woken {
                sweeps_due = 2;
            }
        }
    }

    fn jobs(self: &Arc<Self>) -> HashMap<JobKey, Job> {
        let mut jobs: HashMap<JobKey, Job> = HashMap::new();
        // What was stored may be outdated, and not worth a fetch.
        if !self.peers.were_asked() {
            return jobs;
        }
        for store in self.stores.all() {
            let follower = store.follower.load_full();
            for want in follower.wants() {
                let Some(lane) = Lane::of(&want, &follower) else { continue };
                if self.lacking(want.version, want.placement).is_none_or(|lacking| !lacking.is_empty()) {
                    let job = Job::new(self.clone(), store.clone(), &want, lane);
                    let job = jobs.entry(job.key.clone()).or_insert(job);
                    job.lane = job.lane.min(lane);
                }
            }
        }
        jobs
    }
}
