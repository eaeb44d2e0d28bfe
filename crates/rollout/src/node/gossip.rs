//! Whom a node greets and when, and what a greeting and its answer hold.

use std::collections::BTreeMap;

use fastrand::Rng;

use crate::{Follower, Instruction, MAX_NODES, NodeId, Release, Start};

const ROUND_MS: u64 = 1_000;
const FIRST_PAUSE_MS: u64 = 50;
/// Below the second that a read waits for its node to catch up.
const LONGEST_HURRIED_PAUSE_MS: u64 = 600;
const LONGEST_UNCONFIRMED_PAUSE_MS: u64 = 4_000;
const FIRST_RETRY_MS: u64 = 200;
const LONGEST_RETRY_MS: u64 = 8_000;
const MOST_PEERS: usize = 8;

/// The number of a node's plan for each store.
pub type KnownPlans = BTreeMap<String, (u64, u64)>;

/// What a greeting says. A fenced store is left out, so that a peer who has the release sends it.
pub fn known_plans<'a>(followers: impl IntoIterator<Item = &'a Follower>) -> KnownPlans {
    let released =
        followers.into_iter().map(Follower::instruction).filter(|one| one.release != Release::Fence);
    released.map(|one| (one.store.clone(), one.plan.number())).collect()
}

/// The answer to a greeting: whether this node vouches for its instructions, and those that the peer lacks.
///
/// Take `start` before the followers: instructions from before the start was confirmed prove nothing.
pub fn news<'a>(
    start: Start,
    followers: impl IntoIterator<Item = &'a Follower>,
    known: &KnownPlans,
) -> (bool, Vec<Instruction>) {
    let (mut vouches, mut instructions) = (start.is_confirmed(), Vec::new());
    for follower in followers {
        vouches &= follower.is_member();
        let own = follower.instruction();
        if own.plan.number() > known.get(&own.store).copied().unwrap_or_default() {
            instructions.push(own.clone());
        }
    }
    (vouches, instructions)
}

/// How many nodes there are to greet. `told` is what the operator said, or 0. `remembered` comes from the
/// stored address book, and is the last resort, since nodes that were scaled away stay in it.
pub fn cluster_size<'a>(
    followers: impl IntoIterator<Item = &'a Follower>,
    told: u16,
    remembered: u16,
) -> u16 {
    let kept = followers.into_iter().flat_map(|follower| follower.instruction().plan.kept());
    let planned = kept.flat_map(|kept| kept.placements()).map(|placement| placement.nodes());
    match planned.fold(told, u16::max) {
        0 => remembered,
        size => size,
    }
    .min(MAX_NODES)
}

/// The pace of a node's greetings. Whatever repeats without success backs off, with jitter.
#[derive(Clone, Debug, Default)]
pub struct Gossip {
    own: NodeId,
    random: Rng,
    regular_at_ms: u64,
    hurried_at_ms: u64,
    is_hurried: bool,
    /// How many rounds in a row were hurried, and how many began unconfirmed.
    hurried_rounds: u32,
    unconfirmed_rounds: u32,
    /// For each suspect: how often it was greeted in vain, and when it may be again.
    retries: BTreeMap<NodeId, (u32, u64)>,
}

impl Gossip {
    pub fn new(own: NodeId, seed: u64) -> Self {
        Self { own, random: Rng::with_seed(seed), ..Self::default() }
    }

    /// When to call [`Self::round`].
    pub fn due_ms(&self) -> u64 {
        if self.is_hurried { self.hurried_at_ms.min(self.regular_at_ms) } else { self.regular_at_ms }
    }

    /// The node seems to have missed something. Readers can cause this, so it only shortens the pause.
    pub fn hurry(&mut self) {
        self.is_hurried = true;
    }

    /// What made greetings fail may be gone: the addresses have changed, or the first instruction has come.
    pub fn start_over(&mut self) {
        self.retries.clear();
        (self.hurried_at_ms, self.is_hurried, self.hurried_rounds, self.unconfirmed_rounds) = (0, true, 0, 0);
    }

    /// A peer answered, or greeted this node.
    pub fn heard_from(&mut self, peer: NodeId) {
        if self.retries.remove(&peer).is_some() {
            self.unconfirmed_rounds = 0;
            self.hurry();
        }
    }

    /// The peers to greet now. A suspect is one that failed when it was last asked anything.
    ///
    /// Until the start is confirmed, wait for all their answers, since the first to answer may itself have
    /// missed a swap. Then call [`Start::after_round`], with `None` for the peers that were left out.
    pub fn round(
        &mut self,
        now_ms: u64,
        start: Start,
        size: u16,
        is_suspect: impl Fn(NodeId) -> bool,
    ) -> Vec<NodeId> {
        let is_hurried = std::mem::take(&mut self.is_hurried);
        let peers = (0..size).filter(|&peer| peer != self.own);
        let (mut suspects, mut sound): (Vec<_>, Vec<_>) = peers.partition(|&peer| is_suspect(peer));
        suspects.retain(|peer| self.retries.get(peer).is_none_or(|&(_, due_ms)| due_ms <= now_ms));
        let pause_ms = if start.is_confirmed() {
            suspects = self.random.choose_multiple(suspects, MOST_PEERS);
            sound = self.random.choose_multiple(sound, if is_hurried { MOST_PEERS } else { 1 });
            self.backoff_ms(0, ROUND_MS, ROUND_MS)
        } else {
            self.unconfirmed_rounds += 1;
            self.backoff_ms(self.unconfirmed_rounds, FIRST_PAUSE_MS, LONGEST_UNCONFIRMED_PAUSE_MS)
        };
        self.regular_at_ms = now_ms + pause_ms;
        self.hurried_rounds = if is_hurried { self.hurried_rounds.saturating_add(1) } else { 0 };
        self.hurried_at_ms =
            now_ms + self.backoff_ms(self.hurried_rounds, FIRST_PAUSE_MS, LONGEST_HURRIED_PAUSE_MS);
        for &peer in &suspects {
            let failures = self.retries.get(&peer).map_or(0, |&(failures, _)| failures.saturating_add(1));
            let due_ms = now_ms + self.backoff_ms(failures, FIRST_RETRY_MS, LONGEST_RETRY_MS);
            self.retries.insert(peer, (failures, due_ms));
        }
        [suspects, sound].concat()
    }

    fn backoff_ms(&mut self, failures: u32, first_ms: u64, longest_ms: u64) -> u64 {
        let pause_ms = (first_ms << failures.min(16)).min(longest_ms);
        self.random.u64(pause_ms - pause_ms / 4..=pause_ms + pause_ms / 4)
    }
}
