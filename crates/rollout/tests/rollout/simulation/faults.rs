//! What goes wrong, what users do meanwhile, and the calm after.

use lockstep_rollout::{Bars, NodeId, Record, Wish};

use super::source::{Flaw, upload_id, wish_in};
use super::world::{Event, MOST_NODES, STORES, StoreId, World};

const LONGEST_FAULT_MS: u64 = 5_000;

impl World {
    pub fn stormy(seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut world = Self::calm(random.u16(1..=MOST_NODES), random.usize(1..=STORES.len()));
        world.stormy = true;
        world.lull = random.choice([1, 1, 6]).unwrap();
        world.has_hot_keys = random.bool();
        world.zones = random.u16(1..=3);
        world.loss_per_mille = random.choice([0, 5, 20, 60]).unwrap();
        for upload in &mut world.uploads {
            upload.partitions = random.choice([1, 4, 4, 4, 7]).unwrap();
            upload.shares_files = random.bool();
            upload.corrupt = random.u8(..10) == 0;
            // Versions 1 and 2 pass their checks, so that there is always a swap to ask for.
            if upload.id % 10 > 2 && random.u8(..3) == 0 {
                use Flaw::*;
                upload.flaw = random.choice([
                    LacksKey,
                    LacksKey,
                    LacksKey,
                    TooFewRecords,
                    Balloons,
                    Empty,
                    RenamesKeys,
                    GoesNull,
                    GoesNan,
                    DropsField,
                ]);
            }
            upload.records = match upload.flaw {
                Some(Flaw::Empty) => 0,
                Some(Flaw::TooFewRecords) => 10,
                Some(Flaw::Balloons) => 2_000,
                _ => 100,
            };
        }
        world.random = random;
        world.store_ids().for_each(|store| world.stores[store].wishes = vec![wish_in(store, 1)]);
        for event in [Event::Fault, Event::Edit, Event::Traffic] {
            world.after(1_000, event);
        }
        world
    }

    pub fn crash(&mut self, node: NodeId) {
        self.say(format_args!("node {node} crashes"));
        self.stop(node);
        let most_ms = if self.one_in(3) { 3_000 } else { 50 };
        let delay_ms = self.random.u64(1..most_ms);
        self.after(delay_ms, Event::NodeStart(node));
    }

    pub fn fault(&mut self) {
        if !self.stormy {
            return;
        }
        let delay_ms = self.random.u64(..2_200 * self.lull);
        self.after(delay_ms, Event::Fault);
        let (node, store) = (self.random.u16(..self.running), self.random.usize(self.store_ids()));
        let until_ms = self.now_ms + self.random.u64(..LONGEST_FAULT_MS);
        match self.random.u8(..29) {
            0..3 => self.crash(node),
            3..6 => {
                self.crash(node);
                self.wipe(node);
            }
            6..9 => {
                self.say(format_args!("node {node} is cut off until {until_ms}"));
                self.node(node).cut_off_until_ms = until_ms;
            }
            9..12 => self.source_is_up = !self.source_is_up || self.one_in(2),
            12..14 => self.stores[store].backup = self.stores[store].record.clone(),
            14..16 if !self.stores[store].is_removed => {
                let record =
                    if self.one_in(2) { self.stores[store].backup.clone() } else { Record::default() };
                self.replace_record(store, record);
            }
            16..18 => self.node(node).ignores_checks_until_ms = until_ms,
            18 => self.node(node).ignores_inspections_until_ms = until_ms,
            19 if store > 0 && self.one_in(3) => self.lose_store(store),
            _ => self.disk_fault(node, store, until_ms),
        }
    }

    fn disk_fault(&mut self, node: NodeId, store: StoreId, until_ms: u64) {
        let (kind, free_files, spared) = (self.random.u8(..9), self.random.u32(..4), self.random.u32(..));
        self.say(format_args!("node {node} has disk fault {kind} until {until_ms}"));
        let disk = &mut self.node(node).disk;
        match kind {
            0..2 => disk.saves_fail_until_ms = until_ms,
            2..4 => (disk.saves_fail_until_ms, disk.writes_fail_until_ms) = (until_ms, until_ms),
            4 => disk.writes_fail_until_ms = until_ms,
            5..7 => (disk.full_until_ms, disk.capacity) = (until_ms, disk.used() + free_files),
            7 => {
                disk.manifests &= spared;
                self.crash(node);
                self.witness_loss(node);
            }
            _ => {
                disk.unreadable[store] |= disk.plans[store].take().is_some();
                self.crash(node);
                self.forget(node);
            }
        }
    }

    /// Takes a store's source, every copy of its files, and perhaps its manifests. None comes back.
    pub fn lose_store(&mut self, store: StoreId) {
        self.say(format_args!("store {store} is lost for good"));
        self.stores[store].is_lost = true;
        let uploads = upload_id(store, 0)..upload_id(store + 1, 0);
        self.uploads[uploads].iter_mut().for_each(|upload| upload.is_missing = true);
        self.lose_files(store);
    }

    pub fn lose_files(&mut self, store: StoreId) {
        let uploads = upload_id(store, 0)..upload_id(store + 1, 0);
        let manifests: u32 = if self.one_in(4) { 0 } else { uploads.map(|upload| 1 << upload).sum() };
        for node in 0..self.running {
            self.crash(node);
            self.node(node).disk.files[store] = 0;
            self.node(node).disk.manifests &= !manifests;
            self.witness_loss(node);
        }
    }

    pub fn replace_record(&mut self, store: StoreId, record: Record) {
        self.say(format_args!("the Store of {store} is replaced by one at {:?}", record.plan.number()));
        self.witness_restore(store);
        let store = &mut self.stores[store];
        (store.record, store.settled_generation) = (record, 0);
        store.record_version += 1;
    }

    fn random_wish(&mut self, store: StoreId) -> Wish {
        let retained = self.stores[store].record.plan.retained.first().map(|kept| kept.version.number);
        let number = retained.filter(|_| self.one_in(2)).unwrap_or_else(|| self.random.i64(1..10));
        let mut wish = Wish {
            replicas: self.one_in(3).then(|| [1, 2, 3, lockstep_rollout::EVERY_NODE][self.random.usize(..4)]),
            retain: self.random.usize(..3),
            max_unavailable: self.random.u16(..2),
            ..wish_in(store, number)
        };
        let flaw = self.uploads[upload_id(store, number)].flaw;
        if flaw == Some(Flaw::LacksKey) || self.one_in(2) {
            wish.checks.probe_keys = vec!["key".into()];
        }
        wish.checks.min_records = (flaw == Some(Flaw::TooFewRecords) || self.one_in(2)).then_some(50);
        wish.checks.max_growth_percent = (flaw == Some(Flaw::Balloons) || self.one_in(2)).then_some(1_000);
        // Lost keys and nulls are left to the default checks.
        wish
    }

    pub fn edit(&mut self) {
        if !self.stormy {
            return;
        }
        let delay_ms = self.random.u64(..2_500 * self.lull.min(2) / self.stores.len() as u64);
        self.after(delay_ms, Event::Edit);
        if self.one_in(12) {
            self.say(format_args!("the pods' template changes"));
            self.template += 1;
        }
        let store = self.random.usize(self.store_ids());
        let (mut new, other) = (self.random_wish(store), self.random_wish(store));
        let mut wishes = std::mem::take(&mut self.stores[store].wishes);
        match self.random.u8(..19) {
            0..3 if store == 0 => {
                let size = self.random.u16(1..=MOST_NODES);
                self.resize(size);
            }
            0 | 1 => {
                wishes.clear();
                self.stores[store].is_removed = true;
                self.replace_record(store, Record::default());
            }
            3 => drop(wishes.pop()),
            4 => wishes.iter_mut().for_each(|wish| wish.hold = false),
            5 | 6 => {
                new.hold = self.one_in(2);
                wishes.retain(|wish| wish.number != new.number);
                wishes.push(new);
            }
            7..10 if other.number > new.number => wishes = vec![new, Wish { hold: true, ..other }],
            16.. => {
                let (to, record) = (self.one_in(3).then_some(new.number), &self.stores[store].record);
                let bars = record.roll_back(&wishes, to, self.now_ms).map(|rollback| rollback.bars);
                wishes.iter_mut().filter(|_| bars.is_some()).for_each(|wish| wish.bars.clone_from(&bars));
            }
            _ => wishes = vec![new],
        }
        self.say(format_args!("spec: {} nodes, store {store}: {wishes:?}", self.size));
        self.stores[store].is_removed &= wishes.is_empty();
        self.stores[store].wishes = wishes;
    }

    /// Starts no more faults, and leaves a spec that can be met. Lost and removed stores stay so.
    pub fn heal(&mut self) {
        self.say(format_args!("healing"));
        self.stormy = false;
        self.loss_per_mille = 0;
        self.source_is_up = true;
        self.uploads.iter_mut().for_each(|upload| upload.corrupt = false);
        (0..MOST_NODES).for_each(|node| self.cure(node));
        for (id, store) in self.stores.iter_mut().enumerate().filter(|(_, store)| !store.is_removed) {
            store.wishes.retain(|wish| self.uploads[upload_id(id, wish.number)].flaw.is_none());
            if store.wishes.iter().all(|wish| wish.hold) {
                store.wishes = vec![wish_in(id, 1)];
            }
            let lifted = Bars { at_ms: self.now_ms + 1_000, ..Bars::default() };
            store.wishes.iter_mut().for_each(|wish| wish.bars = Some(lifted.clone()));
        }
        let replicas = self.stores.iter().flat_map(|store| &store.wishes).filter_map(|wish| wish.replicas);
        let most = replicas.filter(|&count| count != lockstep_rollout::EVERY_NODE).max();
        self.resize(self.size.max(most.unwrap_or(1).into()));
    }

    pub fn cure(&mut self, node: NodeId) {
        let node = self.node(node);
        (node.is_slow, node.cut_off_until_ms) = (false, 0);
        (node.ignores_checks_until_ms, node.ignores_inspections_until_ms) = (0, 0);
        (node.disk.saves_fail_until_ms, node.disk.writes_fail_until_ms, node.disk.full_until_ms) = (0, 0, 0);
    }

    pub fn black_out(&mut self) {
        self.source_is_up = false;
        (0..self.running).for_each(|node| self.crash(node));
    }
}
