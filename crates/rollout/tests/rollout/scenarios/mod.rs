//! One behaviour at a time, in the simulation's world with no random faults.

mod channels;
mod checks;
mod comparisons;
mod defaults;
mod numbers;
mod pushes;
mod replicas;
mod rollbacks;
mod sick_nodes;
mod tables;
mod tenants;
mod upgrade;
mod wishes;

use lockstep_rollout::{Phase, Pin, Reason, Record, State, Verdict, Wish};

use self::wishes::{Wishful, unchecked, wish};
use crate::simulation::{Flaw, Simulation, World, members};

/// Version 2 has it.
fn with_flaw(flaw: Flaw) -> Cluster {
    let cluster = Cluster::new();
    cluster.world().uploads[2].flaw = Some(flaw);
    cluster
}

struct Cluster(Simulation);

impl Cluster {
    /// Three nodes that serve version 1.
    fn new() -> Self {
        Self::serving_from(wish(1))
    }

    fn serving_from(first: Wish) -> Self {
        let (mut cluster, number) = (Self::empty(), first.number);
        cluster.apply([first]);
        assert_eq!(cluster.serving(), number);
        cluster
    }

    fn empty() -> Self {
        Self(Simulation::new(World::calm(3, 1)))
    }

    fn world(&self) -> std::sync::MutexGuard<'_, World> {
        self.0.world()
    }

    fn apply(&mut self, wishes: impl Into<Vec<Wish>>) {
        self.world().stores[0].wishes = wishes.into();
        self.wait();
    }

    fn wait(&mut self) {
        self.0.run_for(8_000).unwrap();
    }

    fn serving(&self) -> i64 {
        self.on("")
    }

    /// What a reader gets who asks for this channel.
    fn on(&self, channel: &str) -> i64 {
        self.world().read(0, 0, Pin::Serving { min_epoch: 0, channel }).unwrap().1
    }

    fn record(&self) -> Record {
        self.world().stores[0].record.clone()
    }

    /// The uploads of which a file has come to some node since this was last asked.
    fn fetched(&self) -> Vec<usize> {
        members(std::mem::take(&mut self.world().fetched)).collect()
    }

    fn verdict(&self, wish: usize) -> Verdict {
        self.world().stores[0].observer.outcome.as_ref().unwrap().verdicts[wish].clone()
    }

    /// The node restarts without these versions, and no file ever reaches it again.
    fn lose(&self, node: u16, numbers: &[usize]) {
        let mut world = self.world();
        world.stop(node);
        for &number in numbers {
            world.node(node).disk.files[0] &= !world.uploads[number].files();
            world.node(node).disk.manifests &= !(1 << number);
        }
        world.node(node).is_slow = true;
        world.witness_loss(node);
        world.start(node);
    }

    /// The world would complain of a flawed version that serves.
    #[track_caller]
    fn assert_cleared(&mut self, wish: Wish) {
        self.apply([Wish { hold: true, ..wish }]);
        assert_eq!((self.verdict(0).phase, self.verdict(0).state), (Phase::Staged, State::Ready));
    }

    fn store_state(&self) -> State {
        self.world().stores[0].observer.outcome.as_ref().unwrap().store.state.clone()
    }

    fn retained(&self) -> Vec<i64> {
        self.world().stores[0].record.plan.retained.iter().map(|kept| kept.version.number).collect()
    }

    #[track_caller]
    fn assert_stalled(&self, reason: Reason, words: &str) {
        let state = self.verdict(0).state;
        let is_it = matches!(&state, State::Stalled(cause) if cause.reason == reason && cause.message.contains(words));
        assert!(is_it, "{state:?}");
    }

    #[track_caller]
    fn assert_waits(&self, reason: Reason, words: &str) {
        let state = self.verdict(0).state;
        let is_it = matches!(&state, State::Reconciling(cause) if cause.reason == reason && cause.message.contains(words));
        assert!(is_it, "{state:?}");
    }
}
