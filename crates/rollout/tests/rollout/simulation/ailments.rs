//! One lasting ailment in a cluster that is otherwise calm. Pushes and rollbacks must go on around it.

use lockstep_rollout::{NodeId, Pin, Placed, Route, Wish};

use super::source::upload_id;
use super::tasks::Simulation;
use super::world::{StoreId, World};

/// A swap takes about a second. One that begins as a node dies may first sit out several timeouts.
const SWAP_MS: u64 = 15_000;
const PASS_MS: u64 = 1_500;
const MOURNING_MS: u64 = 16_000;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Ailment {
    LostStore,
    /// The serving version of every store, with the source of its own table. A push is the remedy.
    LostVersions,
    Dead,
    /// It has lost its volume, and its files take for ever.
    Refilling,
    SavesFail,
    WritesFail,
}

impl World {
    fn afflict(&mut self, ailment: Ailment, sick: NodeId) {
        self.say(format_args!("{ailment:?}, node {sick}"));
        match ailment {
            Ailment::LostStore => {
                // Any but the last, so that its fetches come before those of a sound store.
                let stores = self.sound_stores();
                let store = stores[self.random.usize(..stores.len() - 1)];
                self.lose_store(store);
            }
            Ailment::LostVersions => {
                for store in self.sound_stores() {
                    let serving = self.stores[store].record.plan.serving.as_ref().unwrap();
                    self.uploads[upload_id(store, serving.version.number as usize)].is_missing = true;
                    self.lose_files(store);
                }
            }
            Ailment::Dead => {
                self.stop(sick);
                self.node(sick).greeted.fill(0);
            }
            Ailment::Refilling => {
                self.stop(sick);
                self.wipe(sick);
                self.node(sick).is_slow = true;
                self.start(sick);
            }
            Ailment::SavesFail => self.node(sick).disk.saves_fail_until_ms = u64::MAX,
            Ailment::WritesFail => self.node(sick).disk.writes_fail_until_ms = u64::MAX,
        }
    }

    /// Why a Ready node answers from an epoch that the record has left behind.
    fn staleness(&self, node: NodeId) -> Option<String> {
        let stale = |store: StoreId| match self.route(node, store, Pin::NONE)? {
            Route::Answer { epoch, .. } if epoch < self.stores[store].record.plan.epoch => {
                Some(format!("node {node} answers from epoch {epoch} of store {store}"))
            }
            _ => None,
        };
        self.sound_stores().into_iter().find_map(stale).filter(|_| self.unreadiness(node).is_none())
    }
}

impl Simulation {
    /// Begins on a cluster that has converged. A sick node is cured at the end.
    pub fn endure_an_ailment(&mut self) -> Result<(), String> {
        use Ailment::*;
        // Tables wait for a silent node until one pass over their store has heard from all.
        self.run_for(PASS_MS)?;
        let mut world = self.world();
        let mut ailments = if world.size > 1 { vec![Dead, Refilling, SavesFail, WritesFail] } else { vec![] };
        ailments.extend((world.sound_stores().len() > 1).then_some(LostStore));
        ailments.push(LostVersions);
        let (size, began_ms) = (world.size, world.now_ms);
        let ailment = world.random.choice(ailments).unwrap();
        let sick = world.random.u16(..size);
        world.afflict(ailment, sick);

        let mut serving = Vec::new();
        for store in world.sound_stores() {
            let kept = world.stores[store].record.plan.serving.as_ref().unwrap();
            // A node that had nothing to lose is merely slow, and is waited for.
            let has_share = |placed: &Placed| placed.placement.partitions_of(sick).next().is_some();
            if ailment != Refilling || kept.tables.iter().any(has_share) {
                serving.push((store, kept.version.number));
            }
        }
        let pushed: Vec<_> =
            serving.iter().map(|&(store, old)| (store, world.successor(store, old))).collect();
        drop(world);
        let sick_node = (!matches!(ailment, LostStore | LostVersions)).then_some(sick);
        self.swap(&pushed, sick_node)?;
        serving.iter().for_each(|&(store, old)| {
            self.world().uploads[upload_id(store, old as usize)].is_missing = false
        });
        self.swap(&serving, sick_node)?;
        match ailment {
            SavesFail => self.demand_freshness(sick)?,
            Dead => self.demand_few_greetings(sick, began_ms)?,
            _ => {}
        }
        self.world().cure(sick);
        self.world().start(sick);
        Ok(())
    }

    fn swap(&mut self, versions: &[(StoreId, i64)], sick: Option<NodeId>) -> Result<(), String> {
        for &(store, number) in versions {
            let mut world = self.world();
            let mut wish = Wish { max_unavailable: sick.is_some().into(), ..world.wish(store, number) };
            let store = &mut world.stores[store];
            // With its only copy on the sick node a table cannot be compared, and the wait says to do this.
            for table in &mut wish.tables {
                let before = store.record.plan.serving.as_ref().unwrap().table(&table.name);
                if before.is_some_and(|it| it.placement.rows().flatten().all(|&node| Some(node) == sick)) {
                    (table.checks.max_lost_keys_percent, table.checks.max_null_rise_percent) = (100, 100);
                }
            }
            // The channels stay, and may suffer from the ailment.
            store.wishes.retain(|wish| wish.channel.is_some());
            store.wishes.push(wish);
        }
        let complaint =
            if sick.is_some() { "a sick node delays a swap" } else { "a sick store delays another" };
        self.run_until(complaint, SWAP_MS, |world| {
            versions.iter().find_map(|&(store, number)| {
                let serving = world.stores[store].record.plan.serving.as_ref();
                if serving.is_none_or(|kept| kept.version.number != number) {
                    return Some(format!("store {store} waits for {number}: {:?}", world.unready(store)));
                }
                (0..world.running)
                    .filter(|&node| Some(node) != sick)
                    .find_map(|node| world.misread(node, store, ""))
            })
        })
    }

    /// Also after a restart, which brings back the stored plans, and with only its peers to tell it.
    fn demand_freshness(&mut self, sick: NodeId) -> Result<(), String> {
        const COMPLAINT: &str = "a Ready node stays stale";
        self.run_until(COMPLAINT, SWAP_MS, |world| world.staleness(sick))?;
        self.stop_operator();
        self.world().stop(sick);
        self.world().start(sick);
        self.run_until(COMPLAINT, SWAP_MS, |world| {
            world.unreadiness(sick).or_else(|| world.staleness(sick))
        })?;
        self.start_operator();
        Ok(())
    }

    fn demand_few_greetings(&mut self, dead: NodeId, since_ms: u64) -> Result<(), String> {
        self.run_for(MOURNING_MS)?;
        let mut world = self.world();
        let (most, dead_ms) = (*world.node(dead).greeted.iter().max().unwrap(), world.now_ms - since_ms);
        // Four before it is a suspect, seven while the pauses double, and then one for each longest pause.
        if u64::from(most) > 11 + dead_ms / 6_000 {
            return Err(format!("a dead node is greeted {most} times by one peer in {dead_ms} ms"));
        }
        Ok(())
    }
}
