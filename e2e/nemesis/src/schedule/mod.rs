//! What happens when: a pure function of the seed. A longer schedule starts with the shorter one.

mod wishes;

use std::ops::RangeInclusive;
use std::time::Duration;

use fastrand::Rng;
use lockstep_rollout::NodeId;

use self::wishes::Wishes;
pub use self::wishes::{Candidate, Flaw, Wish};
use crate::data::{STORES, Store};
use crate::harness::Member;
use crate::wire::Protocol;

pub const NODES: RangeInclusive<u16> = 3..=5;
const MOST_PAUSE_MS: u64 = 600;
const SEASON_MS: RangeInclusive<u64> = 4_000..=14_000;

#[derive(Clone, Copy)]
enum Event {
    ChangeOne,
    ChangeMany,
    Remove,
    Resize,
    Kill,
    Freeze,
    Wipe,
    Fill,
    ForbidWrites,
    LoseSource,
    Cut,
    Flip,
    Stall,
}

/// Changes go on throughout. A season has only some of the other events: all at once would keep every
/// swap waiting, and one fault would hide what another does.
const CHANGES: [(Event, usize); 2] = [(Event::ChangeOne, 50), (Event::ChangeMany, 3)];
const SEASONAL: [(Event, usize); 11] = [
    (Event::Remove, 6),
    (Event::Resize, 2),
    (Event::Kill, 8),
    (Event::Freeze, 8),
    (Event::Wipe, 3),
    (Event::Fill, 3),
    (Event::ForbidWrites, 6),
    (Event::LoseSource, 2),
    (Event::Cut, 8),
    (Event::Flip, 5),
    (Event::Stall, 12),
];

/// A state that begins and ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Killed(Member),
    Frozen(Member),
    /// Killed, and started with an empty volume.
    Wiped(NodeId),
    /// `is_real`: the file system fills up, if the run has its own. Otherwise the node's quota does.
    Full {
        node: NodeId,
        is_real: bool,
    },
    Unwritable(NodeId),
    SourceGone,
}

/// A writer that keeps changing and restoring bytes of a store's files on a node, under an eager reader.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flip {
    pub node: NodeId,
    pub store: Store,
    pub protocol: Protocol,
    pub length: Duration,
    /// Seeds which bytes, and which reads.
    pub choice: u64,
}

/// Connections that stop halfway.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stall {
    pub how: Stalling,
    pub node: NodeId,
    pub store: Store,
    pub connections: u8,
    /// `None`: until the run is over.
    pub length: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stalling {
    UnreadAnswer { protocol: Protocol, megabytes: usize },
    HalfUpload(Protocol),
    PausedScan,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    Apply(Vec<(Store, Wish)>),
    Remove(Store),
    /// `wipes`: whether the nodes that leave lose their volumes.
    Resize {
        nodes: u16,
        wipes: bool,
    },
    Begin(Fault),
    End(Fault),
    /// Cuts `files` of a node's files short; `choice` seeds which ones, and where.
    Cut {
        node: NodeId,
        files: usize,
        choice: u64,
    },
    Flip(Flip),
    Stall(Stall),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Schedule {
    pub nodes: u16,
    /// By time. Faults that have no end here are ended with the run.
    pub steps: Vec<(Duration, Step)>,
}

impl Schedule {
    pub fn new(seed: u64, length: Duration) -> Self {
        let mut random = Rng::with_seed(seed);
        let nodes = random.u16(NODES);
        let mut author = Author {
            random,
            for_channels: Rng::with_seed(!seed),
            now: Duration::ZERO,
            nodes,
            wishes: Wishes::new(),
            faults: Vec::new(),
            steps: Vec::new(),
        };
        while author.now < length {
            author.season();
        }
        author.steps.retain(|(time, _)| *time < length);
        author.steps.sort_by_key(|(time, _)| *time);
        Self { nodes, steps: author.steps }
    }
}

struct Author {
    random: Rng,
    /// Channels change beside the other events, and take none of their turns.
    for_channels: Rng,
    now: Duration,
    nodes: u16,
    wishes: Wishes,
    /// Those that go on, with their ends.
    faults: Vec<(Fault, Duration)>,
    steps: Vec<(Duration, Step)>,
}

impl Author {
    fn season(&mut self) {
        let end = self.now + Duration::from_millis(self.random.u64(SEASON_MS));
        let weights = SEASONAL.into_iter().filter(|_| self.random.u8(..5) < 2).chain(CHANGES);
        let events: Vec<Event> = weights.flat_map(|(event, weight)| vec![event; weight]).collect();
        while self.now < end {
            let event = self.pick(&events);
            let step = self.step(event);
            self.steps.extend(step.map(|step| (self.now, step)));
            if self.for_channels.bool() {
                self.steps
                    .push((self.now, Step::Apply(vec![self.wishes.change_channel(&mut self.for_channels)])));
            }
            self.now += Duration::from_millis(self.random.u64(..MOST_PAUSE_MS));
        }
    }

    fn step(&mut self, event: Event) -> Option<Step> {
        let node = self.random.u16(..self.nodes);
        let member = if self.random.u8(..4) == 0 { Member::Coordinator } else { Member::Node(node) };
        let (store, coin) = (Store(self.random.u8(..STORES)), self.random.bool());
        match event {
            Event::ChangeOne => Some(Step::Apply(self.wishes.change(1, &mut self.random))),
            Event::ChangeMany => {
                let stores = self.random.u8(2..=STORES);
                Some(Step::Apply(self.wishes.change(stores, &mut self.random)))
            }
            Event::Remove => (store != Store::DEFAULT).then_some(Step::Remove(store)),
            Event::Resize => {
                let others: Vec<u16> = NODES.filter(|&nodes| nodes != self.nodes).collect();
                self.nodes = self.pick(&others);
                Some(Step::Resize { nodes: self.nodes, wipes: coin })
            }
            Event::Kill => self.begin(Fault::Killed(member), 0..=2_500),
            Event::Freeze => self.begin(Fault::Frozen(member), 0..=2_500),
            Event::Wipe => self.begin(Fault::Wiped(node), 0..=2_500),
            Event::Fill => self.begin(Fault::Full { node, is_real: coin }, 1_000..=10_000),
            Event::ForbidWrites => self.begin(Fault::Unwritable(node), 2_000..=16_000),
            Event::LoseSource => self.begin(Fault::SourceGone, 1_000..=6_000),
            Event::Cut => {
                Some(Step::Cut { node, files: self.random.usize(1..=6), choice: self.random.u64(..) })
            }
            Event::Flip => {
                let (protocol, choice) = (self.pick(&Protocol::ALL), self.random.u64(..));
                let length = Duration::from_millis(self.random.u64(200..1_500));
                Some(Step::Flip(Flip { node, store, protocol, length, choice }))
            }
            Event::Stall => Some(Step::Stall(self.stall(node, store))),
        }
    }

    fn pick<T: Copy>(&mut self, options: &[T]) -> T {
        pick(options, &mut self.random)
    }

    /// At most two processes and one volume are out at a time, or no swap would ever happen.
    fn begin(&mut self, fault: Fault, length_ms: RangeInclusive<u64>) -> Option<Step> {
        let end = self.now + Duration::from_millis(self.random.u64(length_ms));
        self.faults.retain(|(_, end)| *end >= self.now);
        let going_on = || self.faults.iter().map(|(fault, _)| *fault);
        let may_begin = match (fault.process(), fault) {
            (Some(member), _) => {
                let out: Vec<Member> = going_on().filter_map(Fault::process).collect();
                out.len() < 2 && !out.contains(&member)
            }
            (None, Fault::SourceGone) => going_on().all(|other| other != fault),
            (None, _) => !going_on().any(|other| matches!(other, Fault::Full { .. } | Fault::Unwritable(_))),
        };
        may_begin.then(|| {
            self.faults.push((fault, end));
            // Later than its beginning, also when its length is nothing.
            self.steps.push((end + Duration::from_nanos(1), Step::End(fault)));
            Step::Begin(fault)
        })
    }

    fn stall(&mut self, node: NodeId, store: Store) -> Stall {
        let protocol = self.pick(&Protocol::ALL);
        let unread = Stalling::UnreadAnswer { protocol, megabytes: self.random.usize(1..=16) };
        let how = self.pick(&[unread, Stalling::HalfUpload(protocol), Stalling::PausedScan]);
        let length = Some(Duration::from_millis(self.random.u64(500..12_000)));
        let (connections, length) = match self.random.u8(..3) {
            0 => (self.random.u8(1..=2), None),
            _ => (self.random.u8(1..=20), length),
        };
        Stall { how, node, store, connections, length }
    }
}

fn pick<T: Copy>(options: &[T], random: &mut Rng) -> T {
    options[random.usize(..options.len())]
}

impl Fault {
    /// The process that it takes out.
    pub fn process(self) -> Option<Member> {
        match self {
            Self::Killed(member) | Self::Frozen(member) => Some(member),
            Self::Wiped(node) => Some(Member::Node(node)),
            Self::Full { .. } | Self::Unwritable(_) | Self::SourceGone => None,
        }
    }
}
