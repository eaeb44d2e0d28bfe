//! The state of everything, and the events that change it.

use std::collections::BTreeMap;

use lockstep_rollout::{NodeId, Record, Topology, Wish};

use super::network::{Call, Reply};
use super::node::Node;
use super::promises::Observer;
use super::sabotage::Sabotage;
use super::source::{UPLOADS, Upload, Uploads};
use super::tasks::{Task, TaskId};
use super::versions::Recipe;

pub const STORES: [&str; 3] = ["recs", "users", "items"];
pub const MOST_NODES: NodeId = 5;

/// A position in [`STORES`].
pub type StoreId = usize;

pub enum Event {
    Spawn(Task),
    /// The end of a call, or of a sleep.
    Answer {
        task: TaskId,
        call: u64,
        reply: Option<Reply>,
    },
    Deliver(Call),
    NodeStart(NodeId),
    /// For the process of this incarnation.
    NodeTick(NodeId, u64),
    RoundDue(NodeId),
    Traffic,
    Fault,
    Edit,
}

/// What the API server holds about a store, and what its users have built.
#[derive(Default)]
pub struct Store {
    /// By number.
    pub recipes: [Recipe; 10],
    pub wishes: Vec<Wish>,
    pub record: Record,
    pub record_version: u64,
    pub backup: Record,
    /// The cluster's generation, as the last finished pass saw it.
    pub settled_generation: u64,
    /// It has neither a `Store` nor a StoreVersion.
    pub is_removed: bool,
    /// Its source and every copy of its files are gone for good.
    pub is_lost: bool,
    pub observer: Observer,
}

pub struct World {
    pub random: fastrand::Rng,
    pub now_ms: u64,
    pub trace: bool,
    pub sabotage: Option<Sabotage>,
    pub stormy: bool,
    /// Of every thousand messages, how many are lost; as many are late, and as many repeated.
    pub loss_per_mille: u32,
    /// Boxed, since the tree moves its values about.
    pub events: BTreeMap<(u64, u64), Box<Event>>,
    last_id: u64,
    /// By call, from when it ends until its task takes it.
    pub answers: BTreeMap<u64, Option<Reply>>,
    /// The first promise that did not hold.
    pub broken: Option<String>,

    pub uploads: Vec<Upload>,
    /// Those of which a file has come to some node.
    pub fetched: Uploads,
    pub source_is_up: bool,
    /// Whether users put versions on channels.
    pub has_channels: bool,
    /// Whether nodes have hits to tell of.
    pub has_hot_keys: bool,
    pub stores: Vec<Store>,
    pub size: NodeId,
    /// Grows with each change of `size`.
    pub generation: u64,
    /// Grows with each change to the pods' template.
    pub template: u64,
    /// Pods from a template before this one run the earlier release.
    pub upgrade_template: u64,
    /// What a restart last waited for.
    pub restart_waits: Option<String>,
    pub zones: u16,
    /// How many times rarer faults are. In a full storm few swaps get as far as their commit.
    pub lull: u64,
    pub running: NodeId,
    /// No more pods can be created.
    pub quota: NodeId,
    pub nodes: Vec<Node>,
}

pub fn store_named(name: &str) -> StoreId {
    STORES.iter().position(|store| *store == name).unwrap()
}

impl World {
    /// A cluster with no faults and no wishes.
    pub fn calm(size: NodeId, stores: usize) -> Self {
        let upload = |id| Upload { id, partitions: 6, records: 100, ..Upload::default() };
        let store = |store| Store {
            recipes: std::array::from_fn(|number| Recipe::nameless(store, number)),
            ..Store::default()
        };
        Self {
            random: fastrand::Rng::with_seed(0),
            now_ms: 0,
            trace: false,
            sabotage: None,
            stormy: false,
            loss_per_mille: 0,
            events: BTreeMap::new(),
            last_id: 0,
            answers: BTreeMap::new(),
            broken: None,
            uploads: (0..UPLOADS).map(upload).collect(),
            fetched: 0,
            source_is_up: true,
            has_channels: false,
            has_hot_keys: false,
            stores: (0..stores).map(store).collect(),
            size,
            generation: 1,
            template: 0,
            upgrade_template: 0,
            restart_waits: None,
            zones: 1,
            lull: 1,
            running: 0,
            quota: MOST_NODES,
            nodes: (0..MOST_NODES).map(|_| Node::default()).collect(),
        }
    }

    pub fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    pub fn after(&mut self, delay_ms: u64, event: Event) {
        let id = self.next_id();
        self.events.insert((self.now_ms + delay_ms, id), event.into());
    }

    pub fn one_in(&mut self, odds: u32) -> bool {
        self.random.u32(..odds) == 0
    }

    pub fn say(&self, what: std::fmt::Arguments<'_>) {
        if self.trace {
            println!("{:>6} {what}", self.now_ms);
        }
    }

    pub fn demand(&mut self, holds: bool, complaint: impl FnOnce() -> String) {
        if !holds {
            self.broken.get_or_insert_with(|| format!("at {} ms: {}", self.now_ms, complaint()));
        }
    }

    pub fn store_ids(&self) -> std::ops::Range<StoreId> {
        0..self.stores.len()
    }

    pub fn resize(&mut self, size: NodeId) {
        self.generation += u64::from(size != self.size);
        self.size = size;
    }

    pub fn topology(&self) -> Topology {
        let zone =
            |node| (node < self.running).then(|| ["a", "b", "c"][usize::from(node % self.zones)].into());
        Topology { zones: (0..self.size).map(zone).collect(), running: self.running }
    }
}
