//! Which connection to use for which key, kept current by a watch.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use futures::future::join_all;
use lockstep_format::partition_of;
use lockstep_proto::v1::{DescribeStoreRequest, WatchPlacementRequest, WatchPlacementResponse};
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use crate::client::{Connection, Shared};

const PROBE_EVERY: Duration = Duration::from_millis(500);
const PROBE_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a store's first read waits for its placement, if its deadline allows.
const FIRST_PLACEMENT: Duration = Duration::from_millis(500);

/// What a client knows of one store.
pub(crate) struct Router {
    pub store: String,
    /// The latest epoch that any read has seen.
    pub epoch: AtomicU64,
    table: ArcSwapOption<Table>,
    started: AtomicBool,
}

struct Table {
    partitions: u32,
    replicas: usize,
    /// Positions in `nodes`, or past its end for a node without an address.
    holders: Vec<usize>,
    nodes: Vec<Arc<Connection>>,
    is_near: Vec<bool>,
}

/// One request's order of preference. Ids number the table's nodes, then the seeds.
pub(crate) struct Routes<'a> {
    table: Option<Arc<Table>>,
    seeds: &'a [Arc<Connection>],
    /// All ids, the best first.
    order: Vec<usize>,
    /// For each id, its place in `order`.
    rank: Vec<usize>,
    /// How many of `order` were trusted when the request began.
    trusted: usize,
}

impl Routes<'_> {
    pub fn connection(&self, id: usize) -> &Arc<Connection> {
        let nodes = self.table.as_ref().map_or(&[][..], |table| &table.nodes);
        nodes.get(id).unwrap_or_else(|| &self.seeds[id - nodes.len()])
    }

    /// For calls that any node can answer.
    pub fn any(&self, attempt: usize) -> Arc<Connection> {
        self.connection(self.order[attempt % self.order.len()]).clone()
    }

    /// A key's trusted replicas come first. Then any other node will do, since it forwards.
    pub fn candidate(&self, key: &[u8], attempt: usize) -> Option<usize> {
        let Some(table) = &self.table else { return self.order.get(attempt).copied() };
        let start = partition_of(key, table.partitions) as usize * table.replicas;
        let holders = &table.holders[start..start + table.replicas];
        let is_replica = |id: &&usize| holders.contains(id) && self.rank[**id] < self.trusted;
        if attempt == 0 {
            let known = holders.iter().filter(|&&id| id < table.nodes.len()).filter(is_replica);
            return known.min_by_key(|&&id| self.rank[id]).or(self.order.first()).copied();
        }
        let others = self.order.iter().filter(|id| !is_replica(id));
        self.order.iter().filter(is_replica).chain(others).take(table.replicas + 3).nth(attempt).copied()
    }
}

impl Router {
    pub fn new(store: &str) -> Self {
        Self { store: store.into(), epoch: 0.into(), table: ArcSwapOption::empty(), started: false.into() }
    }

    pub fn routes<'a>(&self, shared: &'a Shared) -> Routes<'a> {
        let table = self.table.load_full();
        let nodes = table.as_ref().map_or(0, |table| table.nodes.len());
        let count = nodes + shared.seeds.len();
        let mut routes =
            Routes { table, seeds: &shared.seeds, order: Vec::new(), rank: vec![0; count], trusted: 0 };
        let turn = fastrand::usize(..count);
        let preference = |id: usize| {
            let is_near = routes.table.as_ref().and_then(|table| table.is_near.get(id)) == Some(&true);
            let is_trusted = routes.connection(id).is_trusted();
            // Of the distrusted, seeds come first: pods may be out of this client's reach altogether.
            (!is_trusted, (id < nodes) != is_trusted, !is_near, (id + turn) % count, id)
        };
        let mut ranked: Vec<_> = (0..count).map(preference).collect();
        ranked.sort_unstable();
        routes.trusted = ranked.iter().filter(|(distrusted, ..)| !distrusted).count();
        routes.order = ranked.into_iter().map(|(.., id)| id).collect();
        for (rank, &id) in routes.order.iter().enumerate() {
            routes.rank[id] = rank;
        }
        routes
    }

    /// Starts the background work on first use. It ends with the client.
    pub async fn start(self: &Arc<Self>, shared: &Arc<Shared>, deadline: Duration) {
        if self.started.load(Relaxed) || self.started.swap(true, Relaxed) {
            return;
        }
        let (placed, is_placed) = oneshot::channel();
        tokio::spawn(self.clone().run(Arc::downgrade(shared), placed));
        let _ = timeout(FIRST_PLACEMENT.min(deadline / 4), is_placed).await;
    }

    async fn run(self: Arc<Self>, shared: Weak<Shared>, placed: oneshot::Sender<()>) {
        let probes = async {
            while let Some(shared) = shared.upgrade() {
                self.probe(&shared).await;
                drop(shared);
                sleep(PROBE_EVERY).await;
            }
        };
        let watches = async {
            let mut placed = shared.upgrade().is_some_and(|shared| shared.settings.direct).then_some(placed);
            if placed.is_none() {
                return std::future::pending().await;
            }
            for attempt in 0.. {
                self.watch(&shared, attempt, &mut placed).await;
                placed.take();
                sleep(PROBE_EVERY).await;
            }
        };
        tokio::select! {
            () = probes => {}
            () = watches => {}
        }
    }

    /// Follows one node's word until that fails.
    async fn watch(
        &self,
        weak: &Weak<Shared>,
        attempt: usize,
        placed: &mut Option<oneshot::Sender<()>>,
    ) -> Option<()> {
        let shared = weak.upgrade()?;
        let mut service = self.routes(&shared).any(attempt).service();
        let request = shared.request(WatchPlacementRequest { store: self.store.clone() });
        drop(shared);
        let mut placements = service.watch_placement(request).await.ok()?.into_inner();
        loop {
            let placement = placements.message().await.ok()??;
            let shared = weak.upgrade()?;
            self.table.store(self.table_of(&shared, placement).map(Arc::new));
            // Where pods cannot be reached this takes long, and the first read does not wait for it.
            let _ = timeout(FIRST_PLACEMENT / 10, self.probe(&shared)).await;
            placed.take();
        }
    }

    fn table_of(&self, shared: &Shared, placement: WatchPlacementResponse) -> Option<Table> {
        let WatchPlacementResponse { partitions, replicas, holders, nodes, .. } = placement;
        let replicas = replicas as usize;
        if holders.is_empty() || holders.len() != partitions as usize * replicas {
            return None;
        }
        let before = self.table.load_full();
        let connect = |address: &str| match before
            .iter()
            .flat_map(|table| &table.nodes)
            .find(|old| old.address == address)
        {
            Some(old) => Some(old.clone()),
            None => Connection::new(address, shared.tls.as_ref(), false).ok(),
        };
        let position = |ordinal| nodes.iter().position(|node| node.ordinal == ordinal).unwrap_or(usize::MAX);
        Some(Table {
            partitions,
            replicas,
            holders: holders.into_iter().map(position).collect(),
            is_near: nodes.iter().map(|node| shared.settings.zone.as_ref() == Some(&node.zone)).collect(),
            nodes: nodes.iter().map(|node| connect(&node.address)).collect::<Option<_>>()?,
        })
    }

    /// Trusts again each connection that can describe the store.
    async fn probe(&self, shared: &Shared) {
        let table = self.table.load_full();
        let all = table.iter().flat_map(|table| &table.nodes).chain(&shared.seeds);
        let distrusted: Vec<_> = all.filter(|connection| !connection.is_trusted()).cloned().collect();
        let probe = |connection: Arc<Connection>| async move {
            let request = shared.request(DescribeStoreRequest { store: self.store.clone(), pin: None });
            if let Ok(Ok(_)) = timeout(PROBE_TIMEOUT, connection.service().describe_store(request)).await {
                connection.set_trusted(true);
            }
        };
        join_all(distrusted.into_iter().map(probe)).await;
    }
}
