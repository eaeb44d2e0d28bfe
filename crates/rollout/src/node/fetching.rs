//! What a node fetches, in which order, and from where.

use std::collections::{BTreeMap, BTreeSet};

use lockstep_format::KeyHash;
use serde::{Deserialize, Serialize};

use crate::{Follower, NodeId, Placed, Placement, Progress, Purpose, Table, Troubles, Want};

/// How long a fetch waits for a peer that has not heard of the version yet.
const PEER_PATIENCE_MS: u64 = 3_000;

/// Each lane has transfers of its own, so that urgent work never queues behind a long fetch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lane {
    /// Refills, repairs and rollbacks.
    Urgent,
    Push,
    Background,
}

/// Which partitions of a table a node can give.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Stock {
    pub has: BTreeSet<u32>,
    /// Those that it is fetching, so far without trouble.
    pub coming: BTreeSet<u32>,
}

/// Where a partition comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Supply {
    Source,
    Copy(NodeId),
    /// A peer is fetching it.
    Wait,
}

/// The shares that are worth a fetch, the most urgent first.
pub fn fetches(follower: &Follower) -> Vec<(Lane, Want<'_>)> {
    let plan = &follower.instruction().plan;
    let serving = plan.serving.as_ref().map(|kept| kept.version.number);
    let lane = |want: &Want<'_>| {
        let is_rollback = Some(want.number) < serving
            || plan.retained.iter().any(|kept| kept.version.number == want.number);
        match want.purpose {
            Purpose::Serving => Some(Lane::Urgent),
            Purpose::Target if is_rollback => Some(Lane::Urgent),
            Purpose::Target => Some(Lane::Push),
            Purpose::Standby if plan.bound_for.contains_key(&want.number) => Some(Lane::Push),
            Purpose::Rebalance | Purpose::Standby => Some(Lane::Background),
            Purpose::Grace => None,
        }
    };
    follower.wants().into_iter().filter_map(|want| Some((lane(&want)?, want))).collect()
}

/// What a node that `has` these partitions tells its peers; `None` if it has not heard of the version.
///
/// A node that is refilling promises nothing but a live share, and that only if the table is not being placed
/// elsewhere too: a swap may pass over it, which is of no use if its peers wait for it instead.
pub fn stock<'a>(
    followers: impl IntoIterator<Item = &'a Follower>,
    digest: &str,
    has: BTreeSet<u32>,
    troubles: impl Fn(&Want<'_>) -> Troubles,
    progress: impl Fn(&Table, &Placement) -> Progress,
) -> Option<Stock> {
    let mut coming: Option<BTreeSet<u32>> = None;
    let keeps_it =
        |follower: &&Follower| follower.readable_tables().any(|placed| placed.table.digest == digest);
    for follower in followers.into_iter().filter(keeps_it) {
        let is_staged = |placed: &Placed| progress(&placed.table, &placed.placement) == Progress::Staged;
        let is_refilling = follower.instruction().plan.is_refilling(follower.node(), digest, is_staged);
        let mut wants = follower.wants();
        wants.retain(|want| want.table.digest == digest);
        let is_live =
            |placement| wants.iter().any(|it| it.purpose == Purpose::Serving && it.placement == placement);
        let is_awaited = wants.iter().any(|want| want.purpose != Purpose::Grace && !is_live(want.placement));
        for want in &wants {
            let (coming, troubles) = (coming.get_or_insert_default(), troubles(want));
            let is_promised = want.purpose != Purpose::Grace && !is_refilling
                || want.purpose == Purpose::Serving && !is_awaited;
            if is_promised && !troubles.contains_key(&None) {
                let is_coming =
                    |number: &u32| !has.contains(number) && !troubles.contains_key(&Some(*number));
                coming.extend(want.placement.partitions_of(follower.node()).filter(is_coming));
            }
        }
    }
    coming.map(|coming| Stock { has, coming })
}

/// A supply for each lacking partition, in the order to take them: peers wait for what comes from the source.
///
/// `holders` gives the peers that are worth asking for a partition, the best first. One without a stock is
/// silent, or has not heard of the version, and is waited for until `PEER_PATIENCE_MS` have passed.
pub fn supplies(
    own: NodeId,
    lacking: &[u32],
    mut holders: impl FnMut(u32) -> Vec<NodeId>,
    stocks: &BTreeMap<NodeId, Stock>,
    waited_ms: u64,
) -> Vec<(u32, Supply)> {
    let supply = |&number: &u32| (number, choose(own, number, &holders(number), stocks, waited_ms));
    let mut supplies: Vec<_> = lacking.iter().map(supply).collect();
    supplies.sort_by_key(|(_, supply)| *supply != Supply::Source);
    supplies
}

/// Chooses so that each partition leaves object storage once.
///
/// All nodes rank a partition's holders alike, and each waits for those before it, so waits form no cycle.
fn choose(
    own: NodeId,
    partition: u32,
    holders: &[NodeId],
    stocks: &BTreeMap<NodeId, Stock>,
    waited_ms: u64,
) -> Supply {
    let has = |peer: &&NodeId| stocks.get(peer).is_some_and(|stock| stock.has.contains(&partition));
    if let Some(&peer) = holders.iter().find(has) {
        return Supply::Copy(peer);
    }
    let rank = |node: NodeId| KeyHash::of(&(u64::from(partition) << 16 | u64::from(node)).to_le_bytes());
    let is_patient = waited_ms < PEER_PATIENCE_MS;
    let will_have = |peer| stocks.get(peer).map_or(is_patient, |stock| stock.coming.contains(&partition));
    if holders.iter().any(|peer| rank(*peer) < rank(own) && will_have(peer)) {
        Supply::Wait
    } else {
        Supply::Source
    }
}
