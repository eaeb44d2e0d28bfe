//! What the node says about itself: to the coordinator, to its peers and to the kubelet.

use std::sync::Arc;

use lockstep_rollout::{NodeId, Placement, Progress, Report, Stock, Table, stock, unreadiness};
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
        let progress = |table: &Table, placement: &Placement| match self.progress(table, placement) {
            Progress::Staged if self.warming.holds_back_target(&follower, table) => {
                let total_bytes = estimate_bytes(self.stores.node, table, placement);
                Progress::Fetching { done_bytes: total_bytes, total_bytes, trouble: None }
            }
            progress => progress,
        };
        let is_intact = |table: &Table, partition| {
            self.shelf.version(&table.digest).is_some_and(|local| local.intact(partition).is_some())
        };
        follower.report(self.incarnation, progress, is_intact)
    }

    fn progress(&self, table: &Table, placement: &Placement) -> Progress {
        let troubles = self.troubles.of(table, placement);
        let share: Vec<u32> = placement.partitions_of(self.stores.node).collect();
        self.shelf.progress(&table.digest, &share, &troubles).unwrap_or_else(|| Progress::Fetching {
            done_bytes: 0,
            total_bytes: estimate_bytes(self.stores.node, table, placement),
            trouble: troubles.into_values().next(),
        })
    }

    /// `None` if the node has not heard of the table.
    pub fn stock(&self, digest: &str) -> Option<Stock> {
        let has = self.shelf.version(digest).map_or_else(Default::default, |local| {
            (0..local.manifest.partition_count()).filter(|&number| local.intact(number).is_some()).collect()
        });
        let followers = self.stores.followers();
        stock(
            followers.iter().map(Arc::as_ref),
            digest,
            has,
            |want| self.troubles.of(want.table, want.placement),
            |table, placement| self.progress(table, placement),
        )
    }

    /// Why the Service should send its readers elsewhere, if it should.
    pub fn unreadiness(&self) -> Option<String> {
        if self.stopping.is_cancelled() {
            return Some("the node is stopping".into());
        }
        let (start, followers) = (self.peers.start(), self.stores.followers());
        unreadiness(start, followers.iter().map(Arc::as_ref), |table, placement| {
            self.progress(table, placement)
        })
        .or_else(|| self.warming.holds_back_readiness().then(|| "the node is reading its hot keys".into()))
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
pub fn estimate_bytes(node: NodeId, table: &Table, placement: &Placement) -> u64 {
    table.bytes / u64::from(placement.partitions()) * placement.partitions_of(node).count() as u64
}
