//! The table that says which nodes hold each partition.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, OnceLock};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::{Deserialize, Serialize};

use crate::NodeId;
use crate::model::balance;

pub const MAX_NODES: u16 = 1024;
/// That of nine replicas of the most partitions, which a `Store` is known to hold.
pub(crate) const MOST_ENTRIES: usize = 9 * 4096;

/// Which nodes hold each partition. Cheap to clone and to compare.
#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "Stored", into = "Stored")]
pub struct Placement {
    nodes: u16,
    replicas: u8,
    table: Arc<[NodeId]>,
    fingerprint: u64,
    /// Each node's partitions, once someone has asked: every report does.
    shares: Arc<OnceLock<Vec<Vec<u32>>>>,
}

impl Placement {
    /// Spreads partitions evenly over the nodes, whose zones are given in order, moving as few as
    /// possible from `previous`. The store's name breaks ties, so small stores land on different nodes.
    ///
    /// # Panics
    /// Unless `1 <= replicas <= zones.len()`.
    pub fn plan(
        store: &str,
        partitions: u32,
        replicas: u8,
        zones: &[String],
        previous: Option<&Self>,
    ) -> Self {
        assert!((1..=zones.len()).contains(&usize::from(replicas)), "replicas need distinct nodes");
        let before: Vec<&[NodeId]> = match previous.filter(|previous| previous.partitions() == partitions) {
            Some(previous) => previous.rows().collect(),
            None => vec![&[]; partitions as usize],
        };
        let seed = fnv(store.bytes().map(u16::from));
        Self::new(zones.len() as u16, replicas, balance::table(&before, replicas.into(), zones, seed))
    }

    /// One on each node, as far as a table may grow.
    pub fn most_replicas(nodes: usize, partitions: u32) -> u8 {
        nodes.min(MOST_ENTRIES / partitions.max(1) as usize).clamp(1, u8::MAX.into()) as u8
    }

    fn new(nodes: u16, replicas: u8, table: Vec<NodeId>) -> Self {
        let fingerprint = fnv([nodes, replicas.into()].into_iter().chain(table.iter().copied()));
        Self { nodes, replicas, table: table.into(), fingerprint, shares: Arc::default() }
    }

    /// The cluster size that this was planned for. Nodes `0..nodes` are its members.
    pub fn nodes(&self) -> u16 {
        self.nodes
    }

    pub fn replicas(&self) -> u8 {
        self.replicas
    }

    pub fn partitions(&self) -> u32 {
        self.rows().len() as u32
    }

    /// The nodes that hold a partition; none if there is no such partition.
    #[inline]
    pub fn holders(&self, partition: u32) -> &[NodeId] {
        let start = partition as usize * usize::from(self.replicas);
        self.table.get(start..start + usize::from(self.replicas)).unwrap_or_default()
    }

    /// The holders of each partition, in order.
    pub fn rows(&self) -> impl ExactSizeIterator<Item = &[NodeId]> {
        self.table.chunks_exact(self.replicas.into())
    }

    pub fn partitions_of(&self, node: NodeId) -> impl Iterator<Item = u32> {
        let shares = self.shares.get_or_init(|| {
            let mut shares = vec![Vec::new(); self.nodes.into()];
            for (partition, row) in (0..).zip(self.rows()) {
                row.iter().for_each(|&holder| shares[usize::from(holder)].push(partition));
            }
            shares
        });
        shares.get(usize::from(node)).map_or(&[][..], Vec::as_slice).iter().copied()
    }

    pub(crate) fn fingerprint(&self) -> u64 {
        self.fingerprint
    }
}

/// Fixed for good: nodes and operators of different releases compare these values.
fn fnv(words: impl Iterator<Item = u16>) -> u64 {
    words.fold(0xcbf2_9ce4_8422_2325, |hash, word| (hash ^ u64::from(word)).wrapping_mul(0x100_0000_01b3))
}

impl PartialEq for Placement {
    fn eq(&self, other: &Self) -> bool {
        self.fingerprint == other.fingerprint
    }
}

impl Eq for Placement {}

impl Hash for Placement {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.fingerprint.hash(state);
    }
}

impl fmt::Debug for Placement {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:?} of {} nodes", self.rows().collect::<Vec<_>>(), self.nodes)
    }
}

/// The table is base64 of little-endian `u16`s, row by row, which keeps a `Store` small.
#[derive(Serialize, Deserialize)]
struct Stored {
    nodes: u16,
    replicas: u8,
    table: String,
}

impl From<Placement> for Stored {
    fn from(placement: Placement) -> Self {
        let bytes: Vec<u8> = placement.table.iter().flat_map(|node| node.to_le_bytes()).collect();
        Self { nodes: placement.nodes, replicas: placement.replicas, table: BASE64_STANDARD.encode(bytes) }
    }
}

impl TryFrom<Stored> for Placement {
    type Error = String;

    fn try_from(Stored { nodes, replicas, table }: Stored) -> Result<Self, String> {
        let bytes = BASE64_STANDARD.decode(table).map_err(|error| format!("placement table: {error}"))?;
        if replicas == 0 || bytes.is_empty() || bytes.len() % (2 * usize::from(replicas)) != 0 {
            return Err(format!("a placement table of {} bytes has no rows of {replicas}", bytes.len()));
        }
        let table: Vec<NodeId> = bytes.as_chunks().0.iter().copied().map(NodeId::from_le_bytes).collect();
        match table.iter().find(|&&node| node >= nodes) {
            Some(node) => Err(format!("a placement for {nodes} nodes names node {node}")),
            None => Ok(Self::new(nodes, replicas, table)),
        }
    }
}
