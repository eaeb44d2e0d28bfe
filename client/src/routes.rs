//! Which node to ask for which key.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use lockstep_format::KeyHash;
use lockstep_proto::v1::WatchPlacementResponse;

use crate::connection::{Connection, Trust};
use crate::cover::Choices;
use crate::pool::Pool;

/// How long a store's reads avoid a node that said that it cannot answer them.
const AVOID_MS: u64 = 500;

/// One table's placement. Ids are positions in `nodes`.
pub(crate) struct Table {
    partitions: u32,
    replicas: usize,
    /// Ids, or `usize::MAX` for a node without an address.
    holders: Vec<usize>,
    /// Those of the placement, then the other seeds.
    nodes: Vec<Node>,
    placed: usize,
    made: Instant,
}

struct Node {
    connection: Arc<Connection>,
    is_near: bool,
    /// Since the table was made. Kept for each store, so that a sick one does not divert the others' reads.
    avoided_until_ms: AtomicU64,
}

impl Node {
    fn new(connection: Arc<Connection>, is_near: bool) -> Self {
        Self { connection, is_near, avoided_until_ms: 0.into() }
    }
}

impl Table {
    /// For a store whose placement is not known.
    pub fn of_seeds(pool: &Pool) -> Self {
        Self::with_seeds(pool, Vec::new())
    }

    pub fn of(placement: WatchPlacementResponse, pool: &Pool, zone: Option<&str>) -> Option<Self> {
        let WatchPlacementResponse { partitions, replicas, holders, nodes, .. } = placement;
        let replicas = replicas as usize;
        if holders.is_empty() || holders.len() != partitions as usize * replicas {
            return None;
        }
        let id = |ordinal| nodes.iter().position(|node| node.ordinal == ordinal).unwrap_or(usize::MAX);
        let holders = holders.into_iter().map(id).collect();
        let nodes = nodes.iter().map(|node| {
            let connection = pool.connection(&node.address, false).ok()?;
            connection.express.allow();
            Some(Node::new(connection, zone == Some(&node.zone)))
        });
        Some(Self { partitions, replicas, holders, ..Self::with_seeds(pool, nodes.collect::<Option<_>>()?) })
    }

    fn with_seeds(pool: &Pool, mut nodes: Vec<Node>) -> Self {
        let placed = nodes.len();
        for seed in &pool.seeds {
            if !nodes.iter().any(|node| Arc::ptr_eq(&node.connection, seed)) {
                nodes.push(Node::new(seed.clone(), false));
            }
        }
        Self { partitions: 1, replicas: 0, holders: Vec::new(), nodes, placed, made: Instant::now() }
    }

    pub fn names(&self, connection: &Arc<Connection>) -> bool {
        self.nodes.iter().any(|node| Arc::ptr_eq(&node.connection, connection))
    }

    #[inline]
    fn holders_of(&self, hash: KeyHash) -> impl Iterator<Item = usize> + Clone {
        let start = hash.partition(self.partitions) as usize * self.replicas;
        self.holders[start..start + self.replicas].iter().copied().filter(|&id| id < self.placed)
    }

    fn age_ms(&self) -> u64 {
        self.made.elapsed().as_millis() as u64
    }

    fn trust(&self, node: &Node) -> Trust {
        match node.avoided_until_ms.load(Relaxed) {
            until_ms @ 1.. if self.age_ms() < until_ms => Trust::Distrusted,
            _ => node.connection.trust(),
        }
    }
}

/// One request's order of preference.
pub(crate) struct Routes {
    table: Arc<Table>,
    /// For each id, as it was when the request began.
    trust: Vec<Trust>,
    /// All ids, the best first.
    order: Vec<usize>,
    /// Spreads requests over equally good nodes.
    turn: usize,
}

impl Routes {
    pub fn new(table: Arc<Table>, turn: usize) -> Self {
        let turn = turn % table.nodes.len();
        let trust: Vec<_> = table.nodes.iter().map(|node| table.trust(node)).collect();
        let mut order: Vec<_> = (0..trust.len()).collect();
        let mut routes = Self { table, trust, order: Vec::new(), turn };
        order.sort_unstable_by_key(|&id| (routes.class(id), routes.distance(id)));
        routes.order = order;
        routes
    }

    fn class(&self, id: usize) -> u8 {
        match self.trust[id] {
            Trust::Trusted if id < self.table.placed => 0,
            Trust::Trusted => 1,
            // Pods may be out of this client's reach altogether.
            _ if self.connection(id).is_seed => 2,
            Trust::Untried => 3,
            Trust::Distrusted => 4,
        }
    }

    #[inline]
    fn distance(&self, id: usize) -> (bool, usize) {
        // The remainder, without a division for each key and replica.
        let (place, count) = (id + self.turn, self.trust.len());
        (!self.table.nodes[id].is_near, if place < count { place } else { place - count })
    }

    pub fn connection(&self, id: usize) -> &Arc<Connection> {
        &self.table.nodes[id].connection
    }

    /// All ids, the best first.
    pub fn order(&self) -> &[usize] {
        &self.order
    }

    /// For calls that any node can answer.
    pub fn any(&self, attempt: usize) -> Arc<Connection> {
        self.connection(self.order[attempt % self.order.len()]).clone()
    }

    /// A key's trusted replicas come first. Then any other node will do, since it forwards.
    pub fn candidate(&self, hash: KeyHash, attempt: usize) -> Option<usize> {
        if self.table.holders.is_empty() || self.order.len() == 1 {
            return self.order.get(attempt).copied();
        }
        let replicas = self.table.holders_of(hash).filter(|&id| self.trust[id] == Trust::Trusted);
        if attempt == 0 {
            return replicas.min_by_key(|&id| self.distance(id)).or(self.order.first().copied());
        }
        let is_replica = |id: &usize| replicas.clone().any(|replica| replica == *id);
        let order = self.order.iter().copied();
        let others = order.clone().filter(|id| !is_replica(id));
        order.filter(is_replica).chain(others).take(self.table.replicas + 3).nth(attempt)
    }

    /// Whom to ask first for each key, so that few nodes are asked.
    pub fn cover(&self, hashes: impl ExactSizeIterator<Item = KeyHash>) -> Vec<usize> {
        let mut ranks = vec![0; self.order.len()];
        self.order.iter().enumerate().for_each(|(rank, &id)| ranks[id] = rank);
        let mut choices = Choices::for_keys(hashes.len());
        hashes.for_each(|hash| choices.add_key(|nodes| self.for_best(hash, |id| nodes.push(ranks[id]))));
        choices.cover(ranks.len()).into_iter().map(|rank| self.order[rank]).collect()
    }

    /// Every [candidate](Self::candidate) for a key, in order.
    pub fn candidates(&self, hash: KeyHash) -> impl Iterator<Item = usize> {
        (0..).map_while(move |attempt| self.candidate(hash, attempt))
    }

    /// Gives `each` the nodes that are as good for a key as its first candidate is. There is at least that one.
    #[inline]
    pub fn for_best(&self, hash: KeyHash, each: impl FnMut(usize)) {
        let is_near = |id: usize| self.table.nodes[id].is_near;
        let replicas = self.table.holders_of(hash).filter(|&id| self.trust[id] == Trust::Trusted);
        match replicas.clone().map(is_near).max() {
            Some(nearest) => replicas.filter(|&id| is_near(id) == nearest).for_each(each),
            None => {
                let grade = |id: usize| (self.class(id), is_near(id));
                let best = grade(self.order[0]);
                self.order.iter().copied().take_while(|&id| grade(id) == best).for_each(each);
            }
        }
    }

    /// The connections that a read of these keys would prefer, if only they were known to answer: seeds,
    /// and for each key its nearest replica that has not failed, with the nearer ones that have.
    pub fn wanted(&self, keys: impl IntoIterator<Item = KeyHash>) -> Vec<&Arc<Connection>> {
        if self.trust.iter().all(|&trust| trust == Trust::Trusted) {
            return Vec::new();
        }
        let mut is_wanted: Vec<_> = self.table.nodes.iter().map(|node| node.connection.is_seed).collect();
        for hash in keys {
            let holders = self.table.holders_of(hash);
            let hopeful = holders.clone().filter(|&id| self.trust[id] != Trust::Distrusted);
            let nearest = hopeful.map(|id| self.distance(id)).min();
            for id in holders.filter(|&id| nearest.is_none_or(|nearest| self.distance(id) <= nearest)) {
                is_wanted[id] = true;
            }
        }
        let wanted = (0..is_wanted.len()).filter(|&id| is_wanted[id]).map(|id| self.connection(id));
        wanted.filter(|connection| connection.trust() != Trust::Trusted).collect()
    }

    /// The node is there, but cannot answer for this store.
    pub fn avoid(&self, id: usize) {
        self.table.nodes[id].avoided_until_ms.store(self.table.age_ms() + AVOID_MS, Relaxed);
    }

    pub fn is_avoided(&self, id: usize) -> bool {
        self.table.age_ms() < self.table.nodes[id].avoided_until_ms.load(Relaxed)
    }
}
