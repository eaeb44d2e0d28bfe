//! The checks. After every change to a node, every node is read, so no window is too short to be seen.

use std::collections::{BTreeMap, BTreeSet};

use lockstep_rollout::{Change, Kept, NodeId, Outcome, Pin, Record, Route, State, Swap};

use super::network::{LATEST_MS, TIMEOUT_MS};
use super::world::World;

#[derive(Default)]
pub struct Observer {
    pub broken: Option<String>,
    pub outcome: Option<Outcome>,
    /// Each epoch that was saved, with its version.
    committed: BTreeSet<(u64, i64)>,
    highest_seen: u64,
    /// Epochs that a read went back from, and those that a record called atomic.
    went_back_from: BTreeMap<u64, String>,
    called_atomic: BTreeSet<u64>,
    /// The nodes that the latest commit relied on, and when it was made.
    relied_on: Vec<NodeId>,
    committed_at_ms: u64,
    restored_at_ms: Option<u64>,
    saved_at_ms: u64,
}

impl World {
    fn demand(&mut self, holds: bool, complaint: impl FnOnce() -> String) {
        if !holds {
            self.observer.broken.get_or_insert_with(|| format!("at {} ms: {}", self.now_ms, complaint()));
        }
    }

    fn holds_share(&self, node: NodeId, kept: &Kept) -> bool {
        let has = |partition| self.nodes[usize::from(node)].has(&kept.version.digest, partition);
        kept.placement.partitions_of(node).all(has)
    }

    pub fn witness_reads(&mut self) {
        let mut seen = Vec::new();
        for node in 0..self.running {
            // An emptied node that no peer has answered knows nothing, and says so.
            let process = self
                .process(node)
                .filter(|process| process.started && (process.confirmed || !process.began_empty));
            let Some(follower) = process.map(|process| &process.follower) else { continue };
            let Route::Answer { kept, epoch } = follower.route(Pin::Serving { min_epoch: 0 }) else {
                continue;
            };
            let careful = follower.route(Pin::Serving { min_epoch: self.observer.highest_seen });
            let keeps_order =
                !matches!(careful, Route::Answer { epoch, .. } if epoch < self.observer.highest_seen);
            let is_one_version = (0..self.running).filter_map(|peer| self.process(peer)).all(|peer| {
                let forwarded = peer.follower.route(Pin::Digest(&kept.version.digest));
                !matches!(forwarded, Route::Answer { kept: other, .. } if other.version.digest != kept.version.digest)
            });
            seen.push((node, epoch, kept.version.number, keeps_order, is_one_version));
        }
        self.observer.highest_seen =
            seen.iter().map(|read| read.1).fold(self.observer.highest_seen, u64::max);
        for (node, epoch, version, keeps_order, is_one_version) in seen {
            self.demand(is_one_version, || format!("G1: a peer of node {node} answers from another version"));
            self.demand(keeps_order, || format!("G2: node {node} ignores the reader's epoch"));
            let is_committed = self.observer.committed.contains(&(epoch, version));
            self.demand(is_committed, || {
                format!("G4: version {version} was never committed as epoch {epoch}")
            });
            for later in epoch + 1..=self.observer.highest_seen {
                let breach = || format!("node {node} answered from epoch {epoch} at {} ms", self.now_ms);
                self.observer.went_back_from.entry(later).or_insert_with(breach);
            }
        }
        self.check_claims();
    }

    fn check_claims(&mut self) {
        let Observer { went_back_from, called_atomic, .. } = &self.observer;
        let breach = went_back_from.iter().find(|(epoch, _)| called_atomic.contains(epoch));
        let breach = breach.map(|(epoch, how)| format!("G3: epoch {epoch} is called atomic, but {how}"));
        self.demand(breach.is_none(), || breach.unwrap());
    }

    /// A coordinator is about to commit. What a node lost longer ago than one call takes, it must know of.
    pub fn witness_decision(&mut self, record: &Record, tolerated: u16) {
        let Some(serving) =
            record.plan.serving.as_ref().filter(|_| record.history[0].change != Change::Recovery)
        else {
            return;
        };
        let is_long_empty = |node: NodeId| {
            let state = &self.nodes[usize::from(node)];
            let is_current = state.stored.plan.number() < (record.plan.epoch - 1, record.plan.revision);
            is_current && state.wiped_at_ms + TIMEOUT_MS < self.now_ms && !self.holds_share(node, serving)
        };
        let lacking: Vec<NodeId> =
            (0..serving.placement.nodes()).filter(|&node| is_long_empty(node)).collect();
        let is_covered = serving.placement.rows().all(|row| row.iter().any(|node| !lacking.contains(node)));
        let is_safe = is_covered && lacking.len() <= tolerated.into();
        self.demand(is_safe || self.is_just_restored(), || {
            format!("committed while nodes {lacking:?} lack their share")
        });
    }

    pub fn witness_save(&mut self, record: &Record) {
        self.observer.saved_at_ms = self.now_ms;
        self.demand(record.plan.number() >= self.record.plan.number(), || "the record went back".into());
        let Some(serving) = &record.plan.serving else { return };
        if record.plan.epoch > self.record.plan.epoch {
            let is_corrupt = self.upload(serving.version.number).corrupt;
            self.demand(!is_corrupt, || "G4: a corrupt version was committed".into());
            self.observer.committed.insert((record.plan.epoch, serving.version.number));
            let is_told = |node: NodeId| self.nodes[usize::from(node)].stored.plan == self.record.plan;
            let is_relied_on = |&node: &NodeId| is_told(node) && self.holds_share(node, serving);
            let is_decision = record.history[0].change != Change::Recovery && !self.is_just_restored();
            self.observer.relied_on =
                (0..self.running).filter(|node| is_decision && is_relied_on(node)).collect();
            self.observer.committed_at_ms = self.now_ms;
        }
        if record.swap() == Some(Swap::Atomic) && self.record.swap() == Some(Swap::Pending) {
            self.observer.called_atomic.insert(record.plan.epoch);
            self.check_claims();
        }
    }

    /// G6's ground: a node never deletes what the latest commit relied on it to have.
    pub fn witness_files(&mut self, node: NodeId) {
        let is_bound = self.observer.relied_on.contains(&node)
            && self.nodes[usize::from(node)].wiped_at_ms < self.observer.committed_at_ms;
        let keeps_it =
            !is_bound || self.record.plan.serving.as_ref().is_none_or(|kept| self.holds_share(node, kept));
        self.demand(keeps_it, || format!("node {node} deleted files of the committed epoch"));
    }

    /// Instructions numbered by the lost record may still be on their way.
    fn is_just_restored(&self) -> bool {
        self.observer.restored_at_ms.is_some_and(|time_ms| self.now_ms < time_ms + 2 * LATEST_MS)
    }

    pub fn witness_restore(&mut self) {
        self.observer.restored_at_ms = Some(self.now_ms);
        self.observer.relied_on.clear();
        self.witness_loss();
    }

    /// An epoch that is gone from every volume cannot bind anyone.
    pub fn witness_loss(&mut self) {
        let known = self.nodes.iter().map(|node| node.stored.plan.epoch).max().unwrap();
        let observer = &mut self.observer;
        observer.highest_seen = observer.highest_seen.min(known);
        observer.went_back_from.retain(|&epoch, _| epoch <= known);
        observer.called_atomic.retain(|&epoch| epoch <= known);
    }

    /// Why some node cannot answer a read of every partition from the record's epoch.
    pub fn unreadable(&self) -> Option<String> {
        let Some(serving) = &self.record.plan.serving else { return Some("nothing is committed".into()) };
        (0..self.running).find_map(|node| {
            let read = self.read(node, Pin::Serving { min_epoch: self.observer.highest_seen });
            (read != Ok((self.record.plan.epoch, serving.version.number)))
                .then(|| format!("node {node} reads {read:?}"))
        })
    }

    /// Why the cluster is not yet as the spec says, idle and clean.
    pub fn divergence(&self) -> Option<String> {
        let plan = &self.record.plan;
        let chosen = self.wishes.iter().filter(|wish| !wish.hold).max_by_key(|wish| wish.number).unwrap();
        let replicas = chosen.replicas.unwrap_or(self.size.min(2) as u8);
        let serving = plan.serving.as_ref().map(|kept| (kept.version.number, kept.placement.replicas()));
        let states =
            self.observer.outcome.iter().flat_map(|outcome| outcome.verdicts.iter().chain([&outcome.store]));
        let unready: Vec<&State> =
            states.map(|verdict| &verdict.state).filter(|state| **state != State::Ready).collect();
        let is_tidy = |node: NodeId| {
            let share = |kept: &Kept| {
                let files = kept
                    .placement
                    .partitions_of(node)
                    .map(|partition| (kept.version.digest.clone(), partition));
                files.collect::<Vec<_>>()
            };
            self.nodes[usize::from(node)].files == plan.kept().flat_map(share).collect()
        };
        [
            (serving != Some((chosen.number, replicas))).then(|| format!("serving {serving:?}; {unready:?}")),
            (!unready.is_empty()).then(|| format!("{unready:?}")),
            (self.running != self.size).then(|| format!("{} nodes run", self.running)),
            (plan.retained.len() > chosen.retain).then(|| "too many versions are retained".into()),
            (0..self.running)
                .find(|&node| !is_tidy(node))
                .map(|node| format!("node {node} has the wrong files")),
            (self.now_ms < self.observer.saved_at_ms + 2_000).then(|| "the record keeps changing".into()),
            self.unreadable(),
        ]
        .into_iter()
        .flatten()
        .next()
    }
}
