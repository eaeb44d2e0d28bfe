//! What goes wrong, and the calm after.

use lockstep_rollout::{Bars, EVERY_NODE, NodeId, Record};

use super::source::{Uploads, upload_id};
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
        world.has_channels = random.u8(..3) > 0;
        world.upgrade_template = (random.u8(..5) == 0).into();
        world.random = random;
        world.build_random_versions();
        world.store_ids().for_each(|store| world.stores[store].wishes = vec![world.wish(store, 1)]);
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
        let (kind, free_files, spared) = (self.random.u8(..9), self.random.u32(..4), self.random.u64(..));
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
        let manifests: Uploads = if self.one_in(4) { 0 } else { uploads.map(|upload| 1 << upload).sum() };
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

    /// Starts no more faults, and leaves a spec that can be met. Lost and removed stores stay so.
    pub fn heal(&mut self) {
        self.say(format_args!("healing"));
        self.stormy = false;
        self.loss_per_mille = 0;
        self.source_is_up = true;
        self.uploads.iter_mut().for_each(|upload| upload.corrupt = false);
        (0..MOST_NODES).for_each(|node| self.cure(node));
        self.template = self.template.max(self.upgrade_template);
        for store in self.store_ids() {
            self.stores[store].recipes.iter_mut().for_each(|recipe| recipe.may_remove_tables = true);
            let mut wishes = std::mem::take(&mut self.stores[store].wishes);
            wishes.retain(|wish| self.is_sound(store, wish.number));
            if wishes.iter().all(|wish| wish.hold || wish.channel.is_some()) && !self.stores[store].is_removed
            {
                wishes.retain(|wish| wish.channel.is_some());
                wishes.push(self.wish(store, 1));
            }
            // What a held wish leaves on its channel may ask for more replicas than there will be nodes.
            let active: Vec<_> = wishes.iter().filter(|it| !it.hold).map(|it| it.channel.clone()).collect();
            wishes.retain(|wish| active.contains(&wish.channel));
            let lifted = Bars { at_ms: self.now_ms + 1_000, ..Bars::default() };
            wishes.iter_mut().for_each(|it| (it.bars, it.may_remove_tables) = (Some(lifted.clone()), true));
            self.stores[store].wishes = wishes;
        }
        let tables = self.stores.iter().flat_map(|store| &store.wishes).flat_map(|wish| &wish.tables);
        let most = tables.filter_map(|table| table.replicas).filter(|&count| count != EVERY_NODE).max();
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
