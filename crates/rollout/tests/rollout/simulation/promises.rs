//! What must never happen. Every node is read after each change, so no window is too short to be seen.

use std::collections::{BTreeMap, BTreeSet};

use lockstep_rollout::{
    Change, Kept, NodeId, Outcome, Phase, Pin, Plan, Progress, Record, Report, Route, State, Swap, Verdict,
    Wish,
};

use super::network::{LATEST_MS, TIMEOUT_MS};
use super::source::{Flaw, UploadId, named};
use super::world::{MOST_NODES, Store, StoreId, World};

/// From the reports that a comparison starts with to the last commit that it is evidence for.
const LONGEST_PUSH_MS: u64 = 20_000;

/// What has been seen of one store.
#[derive(Default)]
pub struct Observer {
    pub outcome: Option<Outcome>,
    pub highest_seen: u64,
    pub saved_at_ms: u64,
    /// When the leader began the last pass that it finished.
    pub passed_at_ms: u64,
    /// Each epoch that was saved, with its version.
    committed: BTreeSet<(u64, UploadId)>,
    /// Epochs that a read went back from, and those that a record called atomic.
    went_back_from: BTreeMap<u64, String>,
    called_atomic: BTreeSet<u64>,
    /// The nodes that the latest commit relied on, and when it was made.
    relied_on: Vec<NodeId>,
    committed_at_ms: u64,
    restored_at_ms: Option<u64>,
    /// When each node last failed to tell a coordinator that it has its serving share.
    lacking_at_ms: BTreeMap<NodeId, u64>,
    /// When one last said that it cannot fetch that share.
    troubled_at_ms: Option<u64>,
}

impl World {
    fn holds_share(&self, node: NodeId, kept: &Kept) -> bool {
        self.is_whole(node, &kept.version, &kept.placement)
    }

    /// The latest plan that a node has, in memory or on disk.
    fn plan_on(&self, node: NodeId, store: StoreId) -> Option<&Plan> {
        let followed = self.process(node).map(|process| process.followers[store].instruction());
        followed.or(self.disk(node).plans[store].as_ref()).map(|instruction| &instruction.plan)
    }

    pub fn witness_reads(&mut self, store: StoreId) {
        let mut seen = [None; MOST_NODES as usize];
        for (node, seen) in (0..self.running).zip(&mut seen) {
            // An emptied node that no peer has answered knows nothing, and says so.
            let is_informed = self.nodes[usize::from(node)].has_caught_up
                || self.process(node).is_some_and(|process| process.start.is_confirmed());
            if let Some(Route::Answer { kept, epoch }) =
                self.route(node, store, Pin::Serving { min_epoch: 0 })
            {
                *seen = Some((node, epoch, named(&kept.version.digest), is_informed));
            }
        }
        let observer = &mut self.stores[store].observer;
        let epochs = seen.iter().flatten().filter(|read| read.3).map(|read| read.1);
        observer.highest_seen = epochs.fold(observer.highest_seen, u64::max);
        for (node, epoch, upload, is_informed) in seen.into_iter().flatten() {
            self.witness_answer(node, upload, epoch);
            let observer = &mut self.stores[store].observer;
            for later in (epoch + 1..=observer.highest_seen).filter(|_| is_informed) {
                let breach = || format!("node {node} answered from epoch {epoch} at {} ms", self.now_ms);
                observer.went_back_from.entry(later).or_insert_with(breach);
            }
        }
        self.check_claims(store);
    }

    fn witness_answer(&mut self, node: NodeId, upload: UploadId, epoch: u64) {
        let observer = &self.stores[self.uploads[upload].store()].observer;
        self.demand(observer.committed.contains(&(epoch, upload)), || {
            format!("G4: upload {upload} was never committed as epoch {epoch}")
        });
        self.demand(!self.uploads[upload].may_never_serve(), || {
            format!("a refused version serves: upload {upload} on node {node}")
        });
    }

    /// A batch has all its values, and is answered in the name of `upload`.
    pub fn witness_batch(
        &mut self,
        node: NodeId,
        upload: UploadId,
        (min_epoch, epoch): (u64, u64),
        values: &[(u32, UploadId)],
    ) {
        self.demand(values.iter().all(|&(_, read_from)| read_from == upload), || {
            format!("G1: node {node} answers from upload {upload} with {values:?}")
        });
        self.demand(epoch >= min_epoch, || format!("G2: node {node} gives epoch {epoch} after {min_epoch}"));
        self.witness_answer(node, upload, epoch);
    }

    fn check_claims(&mut self, store: StoreId) {
        let Observer { went_back_from, called_atomic, .. } = &self.stores[store].observer;
        let breach = went_back_from.iter().find(|(epoch, _)| called_atomic.contains(epoch));
        let breach =
            breach.map(|(epoch, how)| format!("G3: store {store} calls epoch {epoch} atomic, but {how}"));
        self.demand(breach.is_none(), || breach.unwrap());
    }

    pub fn witness_verdicts(&mut self, wishes: &[Wish], outcome: &Outcome) {
        for (wish, Verdict { phase, state, .. }) in wishes.iter().zip(&outcome.verdicts) {
            let is_approved = wish.hold && *phase == Phase::Staged && *state == State::Ready;
            self.demand(!is_approved || !self.uploads[named(&wish.url)].may_never_serve(), || {
                format!("a refused version is shown as Ready: {}", wish.url)
            });
        }
    }

    /// A coordinator is about to commit. What a node lost longer ago than one call takes, it must know of.
    pub fn witness_decision(&mut self, store: StoreId, record: &Record, tolerated: u16) {
        let is_decision = record.history.first().is_some_and(|entry| entry.change != Change::Recovery)
            && record.swap() == Some(Swap::Pending);
        let Some(serving) = record.plan.serving.as_ref().filter(|_| is_decision) else { return };
        let is_long_empty = |node: NodeId| {
            let number = self.plan_on(node, store).map_or((0, 0), Plan::number);
            number < (record.plan.epoch - 1, record.plan.revision)
                && self.nodes[usize::from(node)].lost_at_ms + TIMEOUT_MS < self.now_ms
                && !self.holds_share(node, serving)
        };
        let lacking: Vec<NodeId> =
            (0..serving.placement.nodes()).filter(|&node| is_long_empty(node)).collect();
        let is_covered = serving.placement.rows().all(|row| row.iter().any(|node| !lacking.contains(node)));
        let is_rollback = record.history[0].change == Change::Rollback;
        let is_safe = is_covered && (is_rollback || lacking.len() <= tolerated.into());
        self.demand(is_safe || self.is_just_restored(store), || {
            format!("store {store} committed while nodes {lacking:?} lack their share")
        });
    }

    pub fn witness_report(&mut self, store: StoreId, node: NodeId, report: Option<&Report>) {
        let Store { record, observer, .. } = &mut self.stores[store];
        let Some(serving) = &record.plan.serving else { return };
        let progress = report.and_then(|report| report.progress(&serving.share()));
        if progress != Some(&Progress::Staged) {
            observer.lacking_at_ms.insert(node, self.now_ms);
        }
        if let Some(Progress::Fetching { trouble: Some(_), .. }) = progress {
            observer.troubled_at_ms = Some(self.now_ms);
        }
    }

    /// Whatever its number, a flawed version follows a sound one only if it has served before, or if that one is
    /// lost: then any push with records is the remedy.
    fn witness_push(&mut self, store: StoreId, record: &Record) {
        let Store { record: before, observer, .. } = &self.stores[store];
        let Some((old, new)) = before.plan.serving.as_ref().zip(record.plan.serving.as_ref()) else { return };
        let change = record.history[0].change;
        if record.plan.epoch == before.plan.epoch || change == Change::Recovery {
            return;
        }
        let flaw = |kept: &Kept| self.uploads[named(&kept.version.digest)].flaw;
        let is_recent = |at_ms: Option<u64>| at_ms.is_some_and(|at_ms| self.now_ms < at_ms + LONGEST_PUSH_MS);
        let is_lost = is_recent(observer.troubled_at_ms)
            && old
                .placement
                .rows()
                .flatten()
                .all(|node| is_recent(observer.lacking_at_ms.get(node).copied()));
        let has_served = observer.committed.iter().any(|&(_, upload)| upload == named(&new.version.digest));
        let is_excused = change == Change::Rollback
            || is_lost && flaw(new) != Some(Flaw::Empty)
            || self.is_just_restored(store);
        let (is_right, number) =
            (flaw(old).is_some() || flaw(new).is_none() || is_excused, new.version.number);
        self.demand(is_right, || {
            format!("version {number} of store {store} replaces one that it is worse than")
        });
        // A bar without a digest is on one number alone.
        let barred = record.bars.iter().flat_map(|bars| &bars.barred);
        let mut barred = barred.filter(|build| build.digest.is_some() || build.version == number);
        let is_barred = barred.any(|build| named(&build.url) == named(&new.version.digest));
        self.demand(!is_barred || change == Change::Rebalance, || {
            format!("version {number} of store {store} is barred, and was committed")
        });
        self.demand(change != Change::Rollback || has_served, || {
            format!("version {number} of store {store} has never served, and is called a rollback")
        });
    }

    pub fn witness_save(&mut self, store: StoreId, record: &Record) {
        self.witness_push(store, record);
        self.stores[store].observer.saved_at_ms = self.now_ms;
        let before = &self.stores[store].record;
        let (number_before, was_pending) = (before.plan.number(), before.swap() == Some(Swap::Pending));
        self.demand(record.plan.number() >= number_before, || "the record went back".into());
        let Some(serving) = &record.plan.serving else { return };
        if record.plan.epoch > number_before.0 {
            let upload = named(&serving.version.digest);
            self.demand(!self.uploads[upload].corrupt, || "G4: a corrupt version was committed".into());
            let is_told = |node: NodeId| {
                let stored = self.disk(node).plans[store].as_ref();
                stored.is_some_and(|stored| stored.plan == self.stores[store].record.plan)
            };
            let is_decision = record.history[0].change != Change::Recovery && !self.is_just_restored(store);
            let is_relied_on =
                |&node: &NodeId| is_decision && is_told(node) && self.holds_share(node, serving);
            let relied_on = (0..self.running).filter(is_relied_on).collect();
            let observer = &mut self.stores[store].observer;
            observer.committed.insert((record.plan.epoch, upload));
            (observer.relied_on, observer.committed_at_ms) = (relied_on, self.now_ms);
        }
        if record.swap() == Some(Swap::Atomic) && was_pending {
            self.stores[store].observer.called_atomic.insert(record.plan.epoch);
            self.check_claims(store);
        }
    }

    /// G6's ground: a node never deletes what the latest commit relied on it to have.
    pub fn witness_files(&mut self, node: NodeId, store: StoreId) {
        let (observer, plan) = (&self.stores[store].observer, &self.stores[store].record.plan);
        // A node that was passed over may bring a later epoch from a lost record, and that one counts.
        let is_outnumbered = self.plan_on(node, store).is_some_and(|own| own.epoch > plan.epoch);
        let is_bound = observer.relied_on.contains(&node)
            && !is_outnumbered
            && self.nodes[usize::from(node)].lost_at_ms < observer.committed_at_ms;
        let keeps_it = !is_bound || plan.serving.as_ref().is_none_or(|kept| self.holds_share(node, kept));
        self.demand(keeps_it, || {
            format!("node {node} deleted files of the committed epoch of store {store}")
        });
    }

    /// The nodes from `size` on are about to go, with their volumes.
    pub fn witness_shrink(&mut self, store: StoreId, size: NodeId) {
        let mut placements = self.stores[store].record.plan.kept().flat_map(Kept::placements);
        let is_clear = placements.all(|placement| placement.nodes() <= size);
        drop(placements);
        self.demand(is_clear || self.is_just_restored(store), || {
            format!("nodes are scaled away while store {store} is placed on them")
        });
    }

    /// Instructions numbered by the lost record, or a removal, may still be on their way.
    fn is_just_restored(&self, store: StoreId) -> bool {
        self.stores[store]
            .observer
            .restored_at_ms
            .is_some_and(|time_ms| self.now_ms < time_ms + 2 * LATEST_MS)
    }

    pub fn witness_restore(&mut self, store: StoreId) {
        let observer = &mut self.stores[store].observer;
        observer.restored_at_ms = Some(self.now_ms);
        observer.relied_on.clear();
        self.forget_lost_epochs(store);
    }

    pub fn witness_loss(&mut self, node: NodeId) {
        self.node(node).lost_at_ms = self.now_ms;
        self.store_ids().for_each(|store| self.forget_lost_epochs(store));
    }

    /// An epoch that is gone from every node cannot bind anyone.
    fn forget_lost_epochs(&mut self, store: StoreId) {
        let plans = (0..MOST_NODES).filter_map(|node| self.plan_on(node, store));
        let known = plans.map(|plan| plan.epoch).max().unwrap_or(0);
        let observer = &mut self.stores[store].observer;
        observer.highest_seen = observer.highest_seen.min(known);
        observer.went_back_from.retain(|&epoch, _| epoch <= known);
        observer.called_atomic.retain(|&epoch| epoch <= known);
    }
}
