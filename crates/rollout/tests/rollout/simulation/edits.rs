//! What users do during the storm.

use lockstep_rollout::{EVERY_NODE, Record, Wish};

use super::source::{Flaw, named};
use super::versions::CHANNELS;
use super::world::{Event, MOST_NODES, StoreId, World};

impl World {
    fn random_wish(&mut self, store: StoreId) -> Wish {
        let retained = self.stores[store].record.plan.retained.first().map(|kept| kept.version.number);
        let number = retained.filter(|_| self.one_in(2)).unwrap_or_else(|| self.random.i64(1..10));
        let mut wish = Wish {
            retain: self.random.usize(..3),
            max_unavailable: self.random.u16(..2),
            ..self.wish(store, number)
        };
        let odds = 2 + wish.tables.len() as u32;
        for table in &mut wish.tables {
            table.replicas = self.one_in(odds).then(|| [1, 2, 3, EVERY_NODE][self.random.usize(..4)]);
            let (flaw, checks) = (self.uploads[named(&table.url)].flaw, &mut table.checks);
            if flaw == Some(Flaw::LacksKey) || self.one_in(2) {
                checks.probe_keys = vec!["key".into()];
            }
            checks.min_records = (flaw == Some(Flaw::TooFewRecords) || self.one_in(2)).then_some(50);
            checks.max_growth_percent = (flaw == Some(Flaw::Balloons) || self.one_in(2)).then_some(1_000);
            // Lost keys and nulls are left to the default checks.
        }
        wish
    }

    pub fn edit(&mut self) {
        if !self.stormy {
            return;
        }
        let delay_ms = self.random.u64(..2_500 * self.lull.min(2) / self.stores.len() as u64);
        self.after(delay_ms, Event::Edit);
        if self.one_in(if self.template < self.upgrade_template { 5 } else { 12 }) {
            self.say(format_args!("the pods' template changes"));
            self.template += 1;
        }
        let store = self.random.usize(self.store_ids());
        let mut wishes = std::mem::take(&mut self.stores[store].wishes);
        if self.has_channels && self.random.u8(..5) < 2 {
            self.edit_channel(store, &mut wishes);
        } else {
            self.edit_store(store, &mut wishes);
        }
        self.say(format_args!("spec: {} nodes, store {store}: {wishes:?}", self.size));
        self.stores[store].is_removed &= wishes.is_empty();
        self.stores[store].wishes = wishes;
    }

    fn edit_store(&mut self, store: StoreId, wishes: &mut Vec<Wish>) {
        let (mut new, other) = (self.random_wish(store), self.random_wish(store));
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
                put(wishes, new);
            }
            16.. => {
                let (to, record) = (self.one_in(3).then_some(new.number), &self.stores[store].record);
                let bars = record.roll_back(wishes, to, self.now_ms).map(|rollback| rollback.bars);
                wishes.iter_mut().filter(|_| bars.is_some()).for_each(|wish| wish.bars.clone_from(&bars));
            }
            kind => {
                wishes.retain(|wish| wish.channel.is_some());
                let held = (matches!(kind, 7..10) && other.number > new.number).then_some(other);
                wishes.push(new);
                wishes.extend(held.map(|wish| Wish { hold: true, ..wish }));
            }
        }
    }

    /// Mostly of a channel that is open, if there is one.
    fn edit_channel(&mut self, store: StoreId, wishes: &mut Vec<Wish>) {
        let open = self.stores[store].record.plan.channels.keys().next().cloned();
        let any = CHANNELS[self.random.usize(1..CHANNELS.len())];
        let channel = Some(open.clone().filter(|_| !self.one_in(4)).unwrap_or(any.into()));
        let own = wishes.iter().rposition(|wish| wish.channel == channel);
        match (self.random.u8(..8), own) {
            (0..4, Some(own)) if open.is_some() || self.one_in(4) => {
                let promoted = Wish { channel: None, ..wishes.remove(own) };
                if !self.one_in(4) {
                    wishes.retain(|wish| wish.channel.is_some() || wish.number < promoted.number);
                }
                put(wishes, promoted);
            }
            (4, Some(_)) => wishes.retain(|wish| wish.channel != channel),
            (0..4, Some(_)) if self.one_in(2) => {}
            (kind, _) => {
                wishes.retain(|wish| wish.channel != channel || kind == 7);
                put(wishes, Wish { channel, hold: self.one_in(8), ..self.random_wish(store) });
            }
        }
    }
}

/// One version may be asked for on each channel, and for everyone too.
fn put(wishes: &mut Vec<Wish>, new: Wish) {
    wishes.retain(|wish| (wish.number, &wish.channel) != (new.number, &new.channel));
    wishes.push(new);
}
