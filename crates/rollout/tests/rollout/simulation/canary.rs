//! A version that is tried on a channel and promoted, in a calm cluster. Nothing may be fetched twice.

use lockstep_rollout::Wish;

use super::source::{Uploads, members};
use super::tasks::Simulation;
use super::versions::{CHANNELS, uploads_of};
use super::world::{StoreId, World};

const STEP_MS: u64 = 20_000;

impl Simulation {
    /// Begins on a cluster that has converged, and only in some of those that use channels.
    pub fn try_a_canary(&mut self) -> Result<(), String> {
        let mut world = self.world();
        // With other counts of replicas, a table would have to move.
        let has_default_counts = |&store: &StoreId| {
            world.stores[store].record.plan.tables().all(|placed| placed.replicas.is_none())
        };
        let store = world.sound_stores().into_iter().find(has_default_counts);
        let Some(store) = store.filter(|_| world.has_channels && world.one_in(3)) else { return Ok(()) };
        let plan = &world.stores[store].record.plan;
        let live = plan.live().map(uploads_of).fold(0, |all, uploads| all | uploads);
        let new = world.wish(store, world.successor(store, plan.serving.as_ref().unwrap().version.number));
        let (mut wishes, channel) = (world.stores[store].wishes.clone(), Some(CHANNELS[1].into()));
        drop(world);

        wishes.retain(|wish| wish.channel != channel);
        wishes.push(Wish { channel, ..new.clone() });
        self.converge(store, wishes, live, "an unchanged table is fetched")?;
        self.converge(store, vec![new], Uploads::MAX, "a promotion fetches")
    }

    fn converge(
        &mut self,
        store: StoreId,
        wishes: Vec<Wish>,
        spared: Uploads,
        complaint: &str,
    ) -> Result<(), String> {
        self.world().stores[store].wishes = wishes;
        self.world().fetched = 0;
        self.run_until("no convergence around a canary", STEP_MS, World::divergence)?;
        let world = self.world();
        let fetched = members(world.fetched & spared).find(|&upload| world.uploads[upload].store() == store);
        fetched.map_or(Ok(()), |upload| Err(format!("at {} ms: {complaint}: upload {upload}", world.now_ms)))
    }
}
