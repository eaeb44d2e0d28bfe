//! What must never happen. Every node is read after each change, so no window is too short to be seen.

use std::collections::{BTreeMap, BTreeSet};

use lockstep_rollout::{Change, Kept, NodeId, Outcome, Pin, Placed, Plan, Record, Route, ShareId, Swap};

use super::network::LATEST_MS;
use super::reads::{Choice, Part, Unpinned};
use super::source::{UploadId, Uploads, members};
use super::versions::{CHANNELS, upload_of, uploads_of};
use super::world::{MOST_NODES, StoreId, World};

/// What has been seen of one store.
#[derive(Default)]
pub struct Observer {
    pub outcome: Option<Outcome>,
    pub highest_seen: u64,
    pub saved_at_ms: u64,
    /// When the leader began the last pass that it finished.
    pub passed_at_ms: u64,
    /// Each epoch that was saved, with what it gives to the readers of each of [`CHANNELS`].
    committed: BTreeSet<(u64, [Uploads; CHANNELS.len()])>,
    /// Epochs that a read went back from, and those that a record called atomic.
    went_back_from: BTreeMap<u64, String>,
    called_atomic: BTreeSet<u64>,
    /// What the latest commit relied on each node to have, and when it was made.
    relied_on: Vec<(NodeId, ShareId)>,
    committed_at_ms: u64,
    restored_at_ms: Option<u64>,
    /// By name, for the tables that serve.
    pub health: BTreeMap<String, Health>,
}

/// What coordinators have heard of a table.
#[derive(Default)]
pub struct Health {
    /// When each node last failed to say that it has its share.
    pub lacking_at_ms: [Option<u64>; MOST_NODES as usize],
    /// When one last said that it cannot fetch it.
    pub troubled_at_ms: Option<u64>,
}

impl Observer {
    pub fn has_served(&self, kept: &Kept) -> bool {
        self.committed.iter().any(|(_, given)| given[0] == uploads_of(kept))
    }
}

impl World {
    pub fn holds_share(&self, node: NodeId, placed: &Placed) -> bool {
        self.is_whole(node, &placed.table, &placed.placement)
    }

    /// The latest plan that a node has, in memory or on disk.
    pub fn plan_on(&self, node: NodeId, store: StoreId) -> Option<&Plan> {
        let followed = self.process(node).map(|process| process.followers[store].instruction());
        followed.or(self.disk(node).plans[store].as_ref()).map(|instruction| &instruction.plan)
    }

    pub fn witness_reads(&mut self, store: StoreId) {
        let mut seen = [[None; CHANNELS.len()]; MOST_NODES as usize];
        for (node, seen) in (0..self.running).zip(&mut seen) {
            // An emptied node that no peer has answered knows nothing, and says so.
            let is_informed = self.nodes[usize::from(node)].has_caught_up
                || self.process(node).is_some_and(|process| process.start.is_confirmed());
            for (channel, seen) in CHANNELS.into_iter().zip(seen) {
                if let Some(Route::Answer { kept, epoch }) =
                    self.route(node, store, Pin::Serving { min_epoch: 0, channel })
                {
                    *seen = Some((node, epoch, (channel, uploads_of(kept)), is_informed));
                }
            }
        }
        let seen = seen.as_flattened().iter().flatten();
        let observer = &mut self.stores[store].observer;
        let epochs = seen.clone().filter(|read| read.3).map(|read| read.1);
        observer.highest_seen = epochs.fold(observer.highest_seen, u64::max);
        for &(node, epoch, answer, is_informed) in seen {
            self.witness_answer(node, store, epoch, answer);
            let observer = &mut self.stores[store].observer;
            for later in (epoch + 1..=observer.highest_seen).filter(|_| is_informed) {
                let breach = || format!("node {node} answered from epoch {epoch} at {} ms", self.now_ms);
                observer.went_back_from.entry(later).or_insert_with(breach);
            }
        }
        self.check_claims(store);
    }

    /// A restored record may have given an epoch a second meaning.
    fn witness_answer(
        &mut self,
        node: NodeId,
        store: StoreId,
        epoch: u64,
        (channel, uploads): (&str, Uploads),
    ) {
        let reader = CHANNELS.iter().position(|&name| name == channel).unwrap();
        let committed = &self.stores[store].observer.committed;
        let meanings = committed.range((epoch, Default::default())..(epoch + 1, Default::default()));
        let is_its_own = meanings.clone().any(|(_, given)| given[reader] == uploads);
        let is_committed = is_its_own || meanings.clone().any(|(_, given)| given.contains(&uploads));
        let listed = || Vec::from_iter(members(uploads));
        self.demand(is_committed, || {
            format!("G4: uploads {:?} were never committed as epoch {epoch}", listed())
        });
        self.demand(is_its_own, || {
            format!(
                "node {node} gives uploads {:?} to a reader of {channel:?}, who did not ask for them",
                listed()
            )
        });
        self.demand(!members(uploads).any(|upload| self.uploads[upload].may_never_serve()), || {
            format!("a refused version serves: uploads {:?} on node {node}", listed())
        });
    }

    /// A batch has all its values, and is answered in the name of `choice`.
    pub fn witness_batch(
        &mut self,
        node: NodeId,
        asked: Unpinned,
        choice: &Choice,
        values: &[(Part, UploadId)],
    ) {
        let (&Choice { store, epoch, uploads, ref tables, .. }, min_epoch) = (choice, asked.min_epoch);
        let mixed = values.iter().find(|&&((table, _), read_from)| read_from != tables[table].1);
        self.demand(mixed.is_none(), || {
            let name = &tables[mixed.unwrap().0.0].0;
            format!("G1: node {node} mixes table {name:?} of another version into {tables:?}: {values:?}")
        });
        self.demand(epoch >= min_epoch, || format!("G2: node {node} gives epoch {epoch} after {min_epoch}"));
        self.witness_answer(node, store, epoch, (asked.channel, uploads));
    }

    fn check_claims(&mut self, store: StoreId) {
        let Observer { went_back_from, called_atomic, .. } = &self.stores[store].observer;
        let breach = went_back_from.iter().find(|(epoch, _)| called_atomic.contains(epoch));
        let breach =
            breach.map(|(epoch, how)| format!("G3: store {store} calls epoch {epoch} atomic, but {how}"));
        self.demand(breach.is_none(), || breach.unwrap());
    }

    pub fn witness_save(&mut self, store: StoreId, record: &Record) {
        self.witness_plan(store, record);
        self.stores[store].observer.saved_at_ms = self.now_ms;
        let before = &self.stores[store].record;
        let (number_before, was_pending) = (before.plan.number(), before.swap() == Some(Swap::Pending));
        self.demand(record.plan.number() >= number_before, || "the record went back".into());
        let Some(serving) = &record.plan.serving else { return };
        if record.plan.epoch > number_before.0 {
            let is_corrupt = record.plan.live_tables().any(|placed| self.uploads[upload_of(placed)].corrupt);
            self.demand(!is_corrupt, || "G4: a corrupt version was committed".into());
            let is_told = |node: NodeId| {
                let stored = self.disk(node).plans[store].as_ref();
                stored.is_some_and(|stored| stored.plan == self.stores[store].record.plan)
            };
            let is_decision = record.history[0].change != Change::Recovery && !self.is_just_restored(store);
            let mut relied_on = Vec::new();
            for node in (0..self.running).filter(|&node| is_decision && is_told(node)) {
                let held = record.plan.live_tables().filter(|placed| self.holds_share(node, placed));
                relied_on.extend(held.map(|placed| (node, placed.share())));
            }
            let given =
                CHANNELS.map(|channel| uploads_of(record.plan.channels.get(channel).unwrap_or(serving)));
            let observer = &mut self.stores[store].observer;
            observer.committed.insert((record.plan.epoch, given));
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
        let is_bound = !is_outnumbered && self.nodes[usize::from(node)].lost_at_ms < observer.committed_at_ms;
        let is_gone = |placed: &Placed| {
            !self.holds_share(node, placed) && observer.relied_on.contains(&(node, placed.share()))
        };
        let keeps_it = !is_bound || !plan.live_tables().any(is_gone);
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
    pub fn is_just_restored(&self, store: StoreId) -> bool {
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
