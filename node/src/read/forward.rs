//! Asks other nodes for the keys that this one lacks, pinned to the version that the request began with.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use lockstep_client::gather::{Hedging, Replicas, gather};
use lockstep_control::trunk::MOST_ROOM_BYTES;
use lockstep_format::partition_of;
use lockstep_proto::control::v1::{ReadRequest, ReadResponse};
use lockstep_proto::v1::pin::To;
use lockstep_proto::v1::{BatchGetRequest, BatchGetResponse};
use lockstep_proto::{Keys, Values};
use lockstep_read::{Cut, Form};
use lockstep_rollout::NodeId;
use parking_lot::Mutex;
use tokio::time::timeout;
use tonic::{Code, Status};

use super::limits::{HEDGE_AFTER, WAIT_LIMIT, check_answer};
use super::lookup::Batch;
use super::view::View;
use crate::budget::Hold;
use crate::peers::Peers;

/// A connection to a peer that has restarted fails once, so each holder gets a second chance.
const ROUNDS: usize = 2;
/// Requests in a row that prefer the same peers, so that they leave together.
const REQUESTS_PER_TURN: u32 = 128;
/// The memory that is set aside for a peer's answer on a guess. For more, the peer first says the lengths.
const GUESSED_ROOM_BYTES: std::ops::RangeInclusive<usize> = 4 << 10..=MOST_ROOM_BYTES;
/// A request takes larger answers one at a time, so that a hedge does not fetch the same one again.
const LARGE_ANSWER_BYTES: usize = 8 << 20;
const LARGE_ANSWER_PATIENCE: Duration = Duration::from_secs(2);

pub struct Forwarder {
    node: NodeId,
    peers: Arc<Peers>,
    hedging: Hedging,
    requests: AtomicU32,
}

impl Forwarder {
    pub fn new(node: NodeId, peers: Arc<Peers>) -> Self {
        Self { node, peers, hedging: Hedging::after(HEDGE_AFTER), requests: fastrand::u32(..).into() }
    }

    pub async fn forward(
        &self,
        batch: Batch<'_>,
        positions: Vec<usize>,
        values: &mut Values,
        hold: &mut Hold,
    ) -> Result<(), Status> {
        let Batch { view, keys, .. } = batch;
        view.store.metrics.forwarded_keys.inc_by(positions.len() as u64);
        let held_bytes = hold.bytes().saturating_sub(2 * values.total_bytes());
        let holders = Holders {
            forwarder: self,
            batch,
            ranked: self.rank_members(view),
            partitions: view.placement.partitions(),
            hold: Mutex::new(hold),
            local_bytes: values.total_bytes(),
            told_bytes: Mutex::default(),
            large_answer: tokio::sync::Mutex::default(),
        };
        let why = match gather(&holders, &self.hedging, keys, positions, values).await {
            Ok(_) => {
                hold.set(held_bytes + 2 * values.total_bytes());
                return check_answer(values.total_bytes());
            }
            Err(status) if matches!(status.code(), Code::InvalidArgument | Code::ResourceExhausted) => {
                return Err(status);
            }
            Err(status) => status.message().to_owned(),
        };
        // This node may have missed the swap that took the version away.
        self.peers.hurry();
        Err(Status::unavailable(format!("no replica could answer a key of store {}: {why}", view.store.name)))
    }

    /// Each member's place in one order for the whole request, which gathers its keys on few peers.
    fn rank_members(&self, view: &View) -> Vec<(bool, bool, u16)> {
        let turn = fastrand::Rng::with_seed((self.requests.fetch_add(1, Relaxed) / REQUESTS_PER_TURN).into())
            .u16(..);
        let preference = self.peers.preference(self.node, turn);
        (0..view.placement.nodes()).map(|member| preference(&member)).collect()
    }

    /// The other nodes that may have a partition: those that the view names, then those of other placements.
    pub fn holders(
        &self,
        view: &View,
        partition: u32,
        rank: impl Fn(&NodeId) -> (bool, bool, u16),
    ) -> Vec<NodeId> {
        let mut holders: Vec<NodeId> = view.placement.holders(partition).to_vec();
        holders.retain(|&holder| holder != self.node);
        holders.sort_by_key(rank);
        for other in view.store.follower.load().other_holders(&view.origin.digest, partition) {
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
    partitions: u32,
    hold: Mutex<&'a mut Hold>,
    local_bytes: usize,
    /// What peers have said that each key adds to the answer. By key, since hedges ask for the same ones.
    told_bytes: Mutex<HashMap<Vec<u8>, usize>>,
    large_answer: tokio::sync::Mutex<()>,
}

impl Holders<'_> {
    fn request(&self, peer: NodeId, keys: Keys) -> ReadRequest {
        let Batch { view, wanted, .. } = self.batch;
        let batch = BatchGetRequest {
            store: view.store.name.clone(),
            keys,
            pin: Some(To::Digest(view.origin.digest.clone()).into()),
            transform: wanted.transform.cloned(),
        };
        ReadRequest {
            node: peer.into(),
            batch: Some(batch),
            room_bytes: None,
            rows: wanted.form == Form::Rows,
        }
    }

    async fn ask_within(
        &self,
        peer: NodeId,
        request: &mut ReadRequest,
        room_bytes: usize,
        hold: &mut Hold,
    ) -> Result<ReadResponse, Status> {
        let peers = &self.forwarder.peers;
        // Each stands twice for a moment: decoded, and on the wire.
        hold.grow_to(2 * (keys_of(request).total_bytes() + room_bytes)).await?;
        request.room_bytes = Some(room_bytes as u64);
        let answer = peers.knock(peer)?.read(peer, request).await?;
        peers.set_refusing(peer, false);
        Ok(answer)
    }

    /// Refuses the request as soon as the lengths that all peers have told add up to too much.
    fn note_lengths(&self, keys: &Keys, lengths: &[u32]) -> Result<usize, Status> {
        let mut by_key: HashMap<Vec<u8>, usize> = HashMap::new();
        for (key, &length) in keys.iter().zip(lengths) {
            *by_key.entry(key.into()).or_default() += length as usize;
        }
        let (bytes, mut told_bytes) = (by_key.values().sum(), self.told_bytes.lock());
        told_bytes.extend(by_key);
        check_answer(self.local_bytes + told_bytes.values().sum::<usize>()).map(|()| bytes)
    }
}

fn keys_of(request: &ReadRequest) -> &Keys {
    &request.batch.as_ref().expect("a request is made with its batch").keys
}

impl Replicas for Holders<'_> {
    type Id = NodeId;

    const LIMIT: Option<Duration> = Some(WAIT_LIMIT);

    fn candidate(&self, position: usize, attempt: usize) -> Option<NodeId> {
        let Self { forwarder, batch: Batch { view, keys, .. }, ranked, .. } = self;
        let partition = partition_of(keys.get(position), self.partitions);
        let rank = |holder: &NodeId| ranked[usize::from(*holder)];
        let others =
            view.placement.holders(partition).iter().copied().filter(|&holder| holder != forwarder.node);
        // The first attempt allocates nothing.
        if let (0, Some(best)) = (attempt, others.min_by_key(rank)) {
            return Some(best);
        }
        let holders = forwarder.holders(view, partition, rank);
        holders.iter().cycle().take(ROUNDS * holders.len()).nth(attempt).copied()
    }

    async fn ask(&self, peer: NodeId, keys: Keys) -> Result<(BatchGetResponse, Vec<u32>), Status> {
        let mut hold = self.hold.lock().account().hold();
        // Values are often larger than their average, and than their compressed form.
        let guess = self.batch.view.record_bytes.saturating_mul(8 * keys.len());
        let guess = guess.clamp(*GUESSED_ROOM_BYTES.start(), *GUESSED_ROOM_BYTES.end());
        let mut request = self.request(peer, keys);
        let mut answer = self.ask_within(peer, &mut request, guess, &mut hold).await?;
        if !answer.lengths.is_empty() {
            let bytes = self.note_lengths(keys_of(&request), &answer.lengths)?;
            let again = async {
                let _turn = match bytes > LARGE_ANSWER_BYTES {
                    true => timeout(LARGE_ANSWER_PATIENCE, self.large_answer.lock()).await.ok(),
                    false => None,
                };
                self.ask_within(peer, &mut request, bytes, &mut hold).await
            };
            answer = Box::pin(again).await?;
        }
        let mut batch = answer.batch.unwrap_or_default();
        if let Some(transform) = self.batch.wanted.transform.filter(|_| !answer.transformed) {
            batch.values = Cut::new(transform).apply_all(keys_of(&request), &batch.values)?;
        }
        hold.set(2 * batch.values.total_bytes());
        self.hold.lock().absorb(hold);
        Ok((batch, answer.unanswered))
    }

    fn distrust(&self, peer: NodeId) {
        self.forwarder.peers.set_suspect(peer, true);
    }
}
