//! Asks other nodes for the keys that this one lacks, pinned to the version that the request began with.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use lockstep_client::gather::{Hedging, PART_BYTES, Replicas, Terms, Turn, ask_in_turn, gather};
use lockstep_control::trunk::MOST_ANSWER_BYTES;
use lockstep_format::partition_of;
use lockstep_proto::control::v1::{ReadRequest, ReadResponse};
use lockstep_proto::v1::pin::To;
use lockstep_proto::v1::{BatchGetRequest, BatchGetResponse, Gap};
use lockstep_proto::{Gaps, Keys, Values, is_from_node};
use lockstep_read::Form;
use lockstep_rollout::{NodeId, Placed};
use parking_lot::Mutex;
use prost::Message;
use tokio::time::Instant;
use tonic::{Code, Status};

use super::Batch;
use super::limits::{HEDGE_AFTER, WAIT_LIMIT, check_answer};
use super::view::View;
use crate::budget::{Awaited, Hold};
use crate::peers::Peers;
use crate::stores::Stores;

/// A connection to a peer that has restarted fails once, so each holder gets a second chance.
const ROUNDS: usize = 2;
/// Requests in a row that prefer the same peers, so that they leave together.
const REQUESTS_PER_TURN: u32 = 128;
/// The memory that is set aside for a peer's first answer, at least.
const LEAST_ANSWER_BYTES: usize = 4 << 10;
/// How long a prompt request waits for peers: time for one hedge.
const PROMPT_LIMIT: Duration = HEDGE_AFTER.saturating_mul(2);
/// For a page, or a piece of a file.
const HOLDER_PATIENCE: Duration = Duration::from_secs(2);

/// The peers that one connection has waited for in vain. It does not wait for them again until they answer a greeting,
/// so a pipeline waits once.
#[derive(Default)]
pub struct Unheard(Mutex<Vec<NodeId>>);

pub struct Forwarder {
    node: NodeId,
    stores: Arc<Stores>,
    peers: Arc<Peers>,
    hedging: Hedging,
    requests: AtomicU32,
}

impl Forwarder {
    pub fn new(stores: Arc<Stores>, peers: Arc<Peers>) -> Self {
        Self {
            node: stores.node,
            stores,
            peers,
            hedging: Hedging::after(HEDGE_AFTER),
            requests: fastrand::u32(..).into(),
        }
    }

    /// Gives all gaps of the batch.
    pub(super) async fn forward(
        &self,
        batch: Batch<'_>,
        (positions, mut gaps): (Vec<usize>, Gaps),
        unheard: Option<&Unheard>,
        values: &mut Values,
        hold: &mut Hold,
    ) -> Result<Vec<Gap>, Status> {
        let Batch { view, keys, partial, .. } = batch;
        view.table().metrics.forwarded_keys.inc_by(positions.len() as u64);
        let held_bytes = hold.bytes().saturating_sub(2 * values.total_bytes());
        let limit =
            if batch.is_prompt() { PROMPT_LIMIT } else { WAIT_LIMIT.saturating_sub(view.choice.waited) };
        let terms = Terms { partial, max_bytes: batch.max_bytes(), deadline: Some(Instant::now() + limit) };
        let holders = Holders {
            forwarder: self,
            batch,
            ranked: self.rank_members(view),
            free_bytes: batch.max_bytes() - values.total_bytes(),
            unheard,
            hold: Mutex::new(hold),
        };
        let gathered = gather(&holders, &self.hedging, terms, (keys, positions), values, &mut gaps).await;
        gathered.map_err(|status| self.explain(view, status))?;
        hold.set(held_bytes + 2 * values.total_bytes());
        if partial.is_none() {
            check_answer(values.total_bytes(), batch.room_bytes)?;
        }
        let mut gaps = gaps.into_sorted();
        for gap in &mut gaps {
            if let Some(status) = gap.failure().map(|status| self.explain(view, status)) {
                (gap.code, gap.message) = (status.code() as i32, status.message().into());
            }
        }
        Ok(gaps)
    }

    fn explain(&self, view: &View, status: Status) -> Status {
        if matches!(status.code(), Code::InvalidArgument | Code::ResourceExhausted) {
            return status;
        }
        // This node may have missed the swap that took the version away.
        self.peers.hurry();
        let (store, why) = (&view.table().name, status.message());
        Status::unavailable(format!("no replica could answer a key of store {store}: {why}"))
    }

    /// Asks the other holders of a partition, one by one.
    pub async fn ask_holders<T, F: Future<Output = Result<T, Status>>>(
        &self,
        view: &View,
        partition: u32,
        ask: impl Fn(NodeId) -> F,
    ) -> Result<T, Status> {
        let holders = self.holders(view, partition, self.peers.preference(self.node, fastrand::u16(..)));
        let answer = ask_in_turn(holders, HOLDER_PATIENCE, ask, |peer| self.peers.suspect(peer)).await;
        answer.map_err(|status| {
            let (version, why) = (view.choice.origin.version, status.message());
            Status::unavailable(format!(
                "no replica could give partition {partition} of version {version}: {why}"
            ))
        })
    }

    /// Each member's place in one order for the whole request, which gathers its keys on few peers.
    fn rank_members(&self, view: &View) -> Vec<(bool, bool, u16)> {
        let turn = fastrand::Rng::with_seed((self.requests.fetch_add(1, Relaxed) / REQUESTS_PER_TURN).into())
            .u16(..);
        let preference = self.peers.preference(self.node, turn);
        (0..view.placed().placement.nodes()).map(|member| preference(&member)).collect()
    }

    /// The other nodes that may have a partition: those that the view names, then those of other placements.
    fn holders(
        &self,
        view: &View,
        partition: u32,
        rank: impl Fn(&NodeId) -> (bool, bool, u16),
    ) -> Vec<NodeId> {
        let mut holders: Vec<NodeId> = view.placed().placement.holders(partition).to_vec();
        holders.retain(|&holder| holder != self.node);
        holders.sort_by_key(rank);
        let follower = self.stores.follower(&view.choice.follower().instruction().store);
        for other in follower.other_holders(&view.placed().table.digest, partition) {
            if !holders.contains(&other) {
                holders.push(other);
            }
        }
        holders
    }
}

struct Holders<'a> {
    forwarder: &'a Forwarder,
    batch: Batch<'a>,
    ranked: Vec<(bool, bool, u16)>,
    /// Of the answer, beside this node's own values.
    free_bytes: usize,
    unheard: Option<&'a Unheard>,
    hold: Mutex<&'a mut Hold>,
}

impl Holders<'_> {
    fn is_worth_asking(&self, peer: NodeId) -> bool {
        let is_suspect = self.forwarder.peers.is_suspect(peer);
        let is_unheard = self.unheard.is_some_and(|Unheard(peers)| {
            let mut peers = peers.lock();
            peers.retain(|&other| other != peer || is_suspect);
            peers.contains(&peer)
        });
        !(is_unheard || is_suspect && self.batch.is_prompt())
    }

    /// What to set aside for an answer.
    fn answer_bytes(&self, count: usize, turn: Turn) -> usize {
        // Values are often larger than their average, and than their compressed form.
        let guess = self.batch.view.record_bytes.saturating_mul(8 * count);
        let share = self.free_bytes * count / self.batch.keys.len();
        let first_bytes = guess.min(share).clamp(LEAST_ANSWER_BYTES, MOST_ANSWER_BYTES);
        if let Turn::Rest { bytes } = turn { bytes.max(first_bytes) } else { first_bytes }
    }
}

/// A peer's answer, with a gap for each key that it lacks.
fn batch_of(ReadResponse { batch, unanswered, lengths, .. }: ReadResponse, peer: NodeId) -> BatchGetResponse {
    let Some(mut batch) = batch else {
        return all_remaining(lengths.into_iter().map(|length| length as usize));
    };
    let (code, message) =
        (Code::Unavailable as i32, || format!("node {peer} does not have the partition intact"));
    batch.gaps.extend(unanswered.into_iter().map(|position| Gap {
        position,
        code,
        message: message(),
        length: 0,
    }));
    batch.gaps.sort_unstable_by_key(|gap| gap.position);
    batch
}

fn all_remaining(lengths: impl Iterator<Item = usize>) -> BatchGetResponse {
    let gaps = lengths.enumerate().map(|(position, length)| Gap::remaining(position, length)).collect();
    let mut batch = BatchGetResponse { gaps, ..BatchGetResponse::default() };
    batch.values.reset(batch.gaps.len());
    batch
}

impl Replicas for Holders<'_> {
    type Id = NodeId;

    fn candidate(&self, position: usize, attempt: usize) -> Option<NodeId> {
        let Self { forwarder, batch: Batch { view, keys, .. }, ranked, .. } = self;
        let Placed { table, placement, .. } = view.placed();
        let partition = partition_of(keys.get(position), table.partitions);
        let rank = |holder: &NodeId| ranked[usize::from(*holder)];
        let others = placement.holders(partition).iter().copied().filter(|&holder| holder != forwarder.node);
        // The first attempt allocates nothing.
        if let (0, Some(best)) = (attempt, others.min_by_key(rank)) {
            return Some(best);
        }
        let holders = forwarder.holders(view, partition, rank);
        holders.iter().cycle().take(ROUNDS * holders.len()).nth(attempt).copied()
    }

    async fn ask(&self, peer: NodeId, keys: Keys, turn: Turn) -> Result<BatchGetResponse, Status> {
        let (Batch { view, wanted, partial, .. }, peers, count) =
            (self.batch, &self.forwarder.peers, keys.len());
        if !self.is_worth_asking(peer) {
            return Err(peers.pass_over(peer));
        }
        let control = peers.knock(peer)?;
        let (answer_bytes, mut hold) = (self.answer_bytes(count, turn), self.hold.lock().sibling());
        // Each stands twice for a moment: decoded, and on the wire.
        let request_bytes = keys.total_bytes() + wanted.transform.map_or(0, Message::encoded_len);
        let grown = hold.grow_to(2 * (request_bytes + answer_bytes)).await;
        self.hold.lock().waits.add(Awaited::Memory, hold.waits.of(Awaited::Memory));
        grown?;
        let (store, pin) =
            (view.table().name.clone(), Some(To::Digest(view.choice.origin.digest.clone()).into()));
        let request = ReadRequest {
            node: peer.into(),
            batch: Some(BatchGetRequest { store, keys, pin, transform: wanted.transform.cloned(), partial }),
            max_answer_bytes: answer_bytes as u64,
            rows: wanted.form == Form::Rows,
            takes_gaps: true,
            abandoned: Vec::new(),
        };
        let batch = match control.read(peer, &request).await {
            // A node of release 0.1 fails all keys for one. With these lengths, half of them go at a time.
            Err(status) if status.code() == Code::InvalidArgument && partial.is_some() && count > 1 => {
                all_remaining(std::iter::repeat_n(PART_BYTES / (count / 2), count))
            }
            Err(status) if !is_from_node(&status) => {
                self.distrust(peer, true);
                return Err(status);
            }
            answer => batch_of(answer?, peer),
        };
        hold.set(2 * batch.values.total_bytes());
        self.hold.lock().absorb(hold);
        Ok(batch)
    }

    fn distrust(&self, peer: NodeId, is_silent: bool) {
        self.forwarder.peers.suspect(peer);
        if let Some(Unheard(peers)) = self.unheard.filter(|_| is_silent) {
            peers.lock().push(peer);
        }
    }
}
