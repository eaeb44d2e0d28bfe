//! What the node says about itself: to the coordinator, to its peers and to the kubelet.

use std::sync::Arc;

use lockstep_rollout::{Kept, NodeId, Placement, Progress, Report, Stock, Version, stock, unreadiness};
use lockstep_shelf::Shelf;
use tokio::sync::Mutex;
use tokio_util::sync::CancellationToken;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use crate::peers::Peers;
use crate::stores::Stores;
use crate::troubles::TroubleBook;
use crate::warming::Warming;

pub struct Status {
    pub health: HealthReporter,
    /// The node is unready, and still answers.
    pub stopping: CancellationToken,
    incarnation: u64,
    published_ready: Mutex<Option<bool>>,
    stores: Arc<Stores>,
    peers: Arc<Peers>,
    shelf: Arc<Shelf>,
    troubles: Arc<TroubleBook>,
    warming: Arc<Warming>,
}

impl Status {
    pub fn new(
        stores: Arc<Stores>,
        peers: Arc<Peers>,
        shelf: Arc<Shelf>,
        troubles: Arc<TroubleBook>,
        warming: Arc<Warming>,
    ) -> Self {
        Self {
            health: HealthReporter::new(),
            stopping: CancellationToken::new(),
            incarnation: fastrand::u64(..),
            published_ready: Mutex::default(),
            stores,
            peers,
            shelf,
            troubles,
            warming,
        }
    }

    pub fn report(&self, store: &str) -> Report {
        let follower = self.stores.follower(store);
        let plan = &follower.instruction().plan;
        let (serving, target) = (plan.serving.as_ref().map(|kept| &kept.version), plan.target.as_ref());
        let is_new = |kept: &&Kept| serving.is_none_or(|serving| serving.digest != kept.version.digest);
        let progress = |version: &Version, placement: &Placement| match self.progress(version, placement) {
            Progress::Staged
                if target.filter(is_new).is_some_and(|kept| kept.version == *version)
                    && self.warming.holds_back_target(&follower) =>
            {
                let total_bytes = estimate_bytes(self.stores.node, version, placement);
                Progress::Fetching { done_bytes: total_bytes, total_bytes, trouble: None }
            }
            progress => progress,
        };
        let local = serving.and_then(|version| self.shelf.version(&version.digest));
        let is_intact = |partition| local.as_ref().is_some_and(|local| local.intact(partition).is_some());
        follower.report(self.incarnation, progress, is_intact)
    }

    fn progress(&self, version: &Version, placement: &Placement) -> Progress {
        let troubles = self.troubles.of(version, placement);
        let share: Vec<u32> = placement.partitions_of(self.stores.node).collect();
        self.shelf.progress(&version.digest, &share, &troubles).unwrap_or_else(|| Progress::Fetching {
            done_bytes: 0,
            total_bytes: estimate_bytes(self.stores.node, version, placement),
            trouble: troubles.into_values().next(),
        })
    }

    /// `None` if the node has not heard of the version.
    pub fn stock(&self, digest: &str) -> Option<Stock> {
        let has = self.shelf.version(digest).map_or_else(Default::default, |local| {
            (0..local.manifest.partition_count()).filter(|&number| local.intact(number).is_some()).collect()
        });
        let followers = self.stores.followers();
        stock(
            followers.iter().map(Arc::as_ref),
            digest,
            has,
            |want| self.troubles.of(want.version, want.placement),
            |version, table| self.progress(version, table),
        )
    }

    /// Why the Service should send its readers elsewhere, if it should.
    pub fn unreadiness(&self) -> Option<String> {
        if self.stopping.is_cancelled() {
            return Some("the node is stopping".into());
        }
        let (start, followers) = (self.peers.start(), self.stores.followers());
        unreadiness(start, followers.iter().map(Arc::as_ref), |version, table| self.progress(version, table))
            .or_else(|| {
                self.warming.holds_back_readiness().then(|| "the node is reading its hot keys".into())
            })
    }

    /// Tells the gRPC health service.
    pub async fn publish_readiness(&self) {
        let ready = self.unreadiness().is_none();
        let mut published = self.published_ready.lock().await;
        if published.replace(ready) != Some(ready) {
            let status = if ready { ServingStatus::Serving } else { ServingStatus::NotServing };
            for service in ["", lockstep_proto::v1::read_service_server::SERVICE_NAME] {
                self.health.set_service_status(service, status).await;
            }
        }
    }
}

/// The size of a node's share. Needs no manifest, since partitions are near enough equal in size.
pub fn estimate_bytes(node: NodeId, version: &Version, placement: &Placement) -> u64 {
    version.bytes / u64::from(placement.partitions()) * placement.partitions_of(node).count() as u64
}
