//! What goes wrong, what users do meanwhile, and the calm after.

use lockstep_rollout::{NodeId, Record, Wish};

use super::world::{Event, MOST_NODES, World, wish};

impl World {
    pub fn stormy(seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut world = Self { stormy: true, ..Self::calm(random.u16(1..=MOST_NODES)) };
        world.zones = random.u16(1..=3);
        world.loss_per_mille = random.choice([0, 5, 20, 60]).unwrap();
        for upload in world.uploads.values_mut() {
            upload.partitions = random.choice([1, 4, 4, 4, 7]).unwrap();
            upload.corrupt = random.u8(..8) == 0;
        }
        world.random = random;
        world.wishes = vec![wish(1)];
        world.after(1_000, Event::Fault);
        world.after(1_000, Event::Edit);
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
        let delay_ms = self.random.u64(..3_000);
        self.after(delay_ms, Event::Fault);
        let node = self.random.u16(..self.running);
        match self.random.u8(..16) {
            0..3 => self.crash(node),
            3..7 => {
                self.crash(node);
                self.wipe(node);
            }
            7..10 => {
                self.say(format_args!("node {node} is cut off"));
                self.node(node).cut_off_until_ms = self.now_ms + self.random.u64(..4_000);
            }
            10..13 => self.source_is_up = !self.source_is_up || self.one_in(2),
            13 | 14 => self.backup = self.record.clone(),
            _ => {
                let record = if self.one_in(2) { self.backup.clone() } else { Record::default() };
                self.replace_record(record);
            }
        }
    }

    pub fn replace_record(&mut self, record: Record) {
        self.say(format_args!("the Store is replaced by one at {:?}", record.plan.number()));
        self.record = record;
        self.record_version += 1;
        self.witness_restore();
    }

    pub fn edit(&mut self) {
        if !self.stormy {
            return;
        }
        let delay_ms = self.random.u64(..2_500);
        self.after(delay_ms, Event::Edit);
        let retained = self.record.plan.retained.first().map(|kept| kept.version.number);
        let number = retained.filter(|_| self.one_in(2)).unwrap_or_else(|| self.random.i64(1..10));
        let mut new = Wish {
            replicas: self.one_in(3).then(|| self.random.u8(1..=3)),
            retain: self.random.usize(..3),
            max_unavailable: self.random.u16(..2),
            ..wish(number)
        };
        new.checks.probe_keys = vec!["present".into(); self.random.usize(..3)];
        match self.random.u8(..12) {
            0..2 => self.size = self.random.u16(1..=MOST_NODES),
            2 => drop(self.wishes.pop()),
            3 => self.wishes.iter_mut().for_each(|wish| wish.hold = false),
            4 | 5 => {
                new.hold = self.one_in(2);
                self.wishes.retain(|wish| wish.number != number);
                self.wishes.push(new);
            }
            _ => self.wishes = vec![new],
        }
        self.say(format_args!("spec: {} nodes, {:?}", self.size, self.wishes));
    }

    /// Ends the faults, and leaves a spec that can be met.
    pub fn heal(&mut self) {
        self.say(format_args!("healing"));
        self.stormy = false;
        self.loss_per_mille = 0;
        self.source_is_up = true;
        self.uploads.values_mut().for_each(|upload| upload.corrupt = false);
        if self.wishes.iter().all(|wish| wish.hold) {
            self.wishes = vec![wish(1)];
        }
        let replicas = self.wishes.iter().filter_map(|wish| wish.replicas).max();
        self.size = self.size.max(replicas.unwrap_or(1).into());
    }

    pub fn black_out(&mut self) {
        self.source_is_up = false;
        (0..self.running).for_each(|node| self.crash(node));
    }
}
