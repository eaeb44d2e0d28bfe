//! What a client knows of one table on one channel, kept current by a watch.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwap;
use futures::future::join_all;
use lockstep_format::{KeyHash, split_name};
use lockstep_proto::is_from_node;
use lockstep_proto::v1::WatchPlacementRequest;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};
use tonic::Status;

use crate::batcher::Batcher;
use crate::connection::{Service, Trust, WATCHES_PER_CHANNEL};
use crate::floor::Floor;
use crate::gather::is_final;
use crate::routes::{Routes, Table};
use crate::shared::Shared;

/// How long a store's first read waits for its placement, if its deadline allows.
const FIRST_PLACEMENT: Duration = Duration::from_millis(500);
/// How long it then waits for its replicas. Where pods cannot be reached, a probe takes much longer.
const FIRST_PROBES: Duration = Duration::from_millis(50);
const WATCH_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_WATCH_PAUSE: Duration = Duration::from_secs(5);

pub(crate) struct Router {
    /// `STORE` or `STORE/TABLE`.
    pub name: String,
    /// Empty for the version that serves.
    pub channel: String,
    /// Shared by all routers of the store.
    pub floor: Arc<Floor>,
    pub batcher: Arc<Batcher>,
    table: ArcSwap<Table>,
    is_watching: AtomicBool,
}

impl Router {
    pub fn new(name: &str, channel: &str, floor: Arc<Floor>, shared: &Shared) -> Self {
        let table = ArcSwap::from_pointee(Table::of_seeds(&shared.pool));
        Self {
            name: name.into(),
            channel: channel.into(),
            floor,
            batcher: Batcher::new(shared.pool.runtime.clone()),
            table,
            is_watching: false.into(),
        }
    }

    /// Starts the watch on first use, and has the nodes probed that these keys would be better off with.
    pub async fn routes(
        self: &Arc<Self>,
        shared: &Arc<Shared>,
        keys: impl IntoIterator<Item = KeyHash>,
        deadline: Duration,
    ) -> Routes {
        let is_first =
            shared.direct && !self.is_watching.load(Relaxed) && !self.is_watching.swap(true, Relaxed);
        if is_first {
            let _ = timeout(FIRST_PLACEMENT.min(deadline / 4), self.start(shared)).await;
        }
        let routes = Routes::new(self.table.load_full(), self.batcher.turn());
        let probe = |connection| shared.pool.probe(connection, split_name(&self.name).0);
        let probes: Vec<_> = routes.wanted(keys).into_iter().filter_map(probe).collect();
        if !is_first || probes.is_empty() {
            return routes;
        }
        let _ = timeout(FIRST_PROBES.min(deadline / 4), join_all(probes)).await;
        Routes::new(self.table.load_full(), self.batcher.turn())
    }

    /// The watch ends with the client. The receiver tells when its first attempt has had an answer.
    fn start(self: &Arc<Self>, shared: &Arc<Shared>) -> oneshot::Receiver<()> {
        let (answered, is_answered) = oneshot::channel();
        let (router, mut alive, shared) = (self.clone(), shared.alive.subscribe(), Arc::downgrade(shared));
        tokio::spawn(async move {
            tokio::select! {
                () = router.follow(&shared, answered) => {}
                _ = alive.changed() => {}
            }
        });
        is_answered
    }

    /// Goes from node to node, until one says that there is no such store for this client.
    async fn follow(&self, shared: &Weak<Shared>, answered: oneshot::Sender<()>) {
        let (mut answered, mut failures) = (Some(answered), 0);
        loop {
            let outcome = self.watch(shared, &mut failures, &mut answered).await;
            answered = None;
            if outcome.is_err_and(|status| is_final(&status)) {
                break;
            }
            // With jitter, since the watches of all stores fail together.
            let pause = WATCH_PAUSE.saturating_mul(failures.max(1)).min(LONGEST_WATCH_PAUSE);
            sleep(pause.mul_f64(0.5 + fastrand::f64())).await;
        }
        if let Some(shared) = shared.upgrade() {
            self.table.store(Arc::new(Table::of_seeds(&shared.pool)));
        }
        // The next read starts it again, but not every read of an unknown store.
        sleep(WATCH_PAUSE).await;
        self.is_watching.store(false, Relaxed);
    }

    /// Follows one node's word until that fails, or the node leaves the placement.
    async fn watch(
        &self,
        weak: &Weak<Shared>,
        failures: &mut u32,
        answered: &mut Option<oneshot::Sender<()>>,
    ) -> Result<(), Status> {
        let request = WatchPlacementRequest { store: self.name.clone(), channel: self.channel.clone() };
        let Some(request) = weak.upgrade().map(|shared| shared.pool.request(request)) else { return Ok(()) };
        let connection = Routes::new(self.table.load_full(), fastrand::usize(..)).any(*failures as usize);
        let service = connection.service_among(WATCHES_PER_CHANNEL);
        *failures = failures.saturating_add(1);
        let followed = async {
            let mut placements = Service::clone(&service).watch_placement(request).await?.into_inner();
            while self.table.load().names(&connection)
                && let Some(placement) = placements.message().await?
                && let Some(shared) = weak.upgrade()
            {
                let table = Table::of(placement, &shared.pool, shared.zone.as_deref());
                self.table.store(Arc::new(table.unwrap_or_else(|| Table::of_seeds(&shared.pool))));
                (*failures, *answered) = (0, None);
            }
            Ok(())
        };
        followed.await.inspect_err(|status| {
            if !is_from_node(status) {
                connection.set_trust(Trust::Distrusted);
            }
        })
    }
}
