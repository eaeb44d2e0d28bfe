//! One round: a new cluster, a schedule of faults under reads, and the wait for rest.
//!
//! Three trials follow, one at a time: damaged folders, dead partitions and departing clients. Their rules
//! must know what is healthy and what is idle, which nobody does amid the schedule's faults.

mod actor;
mod copies;
mod departures;
mod embedders;
mod excuses;
mod flips;
mod outage;
mod outcome;
mod rest;
mod versions;
mod volumes;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use fastrand::Rng;
use lockstep_control::Config;
use tokio::runtime::Runtime;
use tokio::task::JoinSet;

use self::actor::Actor;
use self::embedders::{Embedders, Program};
pub use self::outcome::Outcome;
use self::outcome::{conclude, default_refusals};
use self::volumes::Mount;
use crate::data::Store;
use crate::findings::Kind;
use crate::harness::Cluster;
use crate::readers::{Reader, departing, pooled, routes};
use crate::rules::resources::IN_FLIGHT_BYTES;
use crate::scene::Scene;
use crate::schedule::{Flaw, NODES, Schedule, Step, Wish};

const PAUSE: Duration = Duration::from_millis(50);

#[derive(Clone, Debug)]
pub struct Options {
    /// The `lockstep` to test.
    pub binary: PathBuf,
    pub seed: u64,
    /// How long the faults go on.
    pub length: Duration,
    /// How long the cluster may then go without coming any closer to rest.
    pub patience: Duration,
    /// Mounts a small tmpfs on each volume, which needs root.
    pub tmpfs: bool,
    /// The `nemesis` program, which runs embedded readers. Without it the round has none.
    pub embedder: Option<PathBuf>,
    /// An interpreter with the wheel, which runs embedded readers that fork, and pooled ones. Without it the
    /// round has neither.
    pub python: Option<PathBuf>,
    /// Set it to end the round early.
    pub interrupt: Arc<AtomicBool>,
}

impl Options {
    pub fn new(binary: impl Into<PathBuf>, seed: u64, length: Duration) -> Self {
        let patience = Duration::from_secs(90);
        Self {
            binary: binary.into(),
            seed,
            length,
            patience,
            tmpfs: false,
            embedder: None,
            python: None,
            interrupt: Arc::default(),
        }
    }

    pub fn is_interrupted(&self) -> bool {
        self.interrupt.load(Ordering::Relaxed)
    }
}

pub fn round(options: &Options) -> Outcome {
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap();
    let schedule = Schedule::new(options.seed, options.length);
    let mut actor = start(options, schedule.nodes, &runtime);
    let scene = actor.scene.clone();

    let (mut watchers, mut readers, handle) = (JoinSet::new(), JoinSet::new(), runtime.handle());
    let canary = actor.cluster.folder().join("data/canary");
    watchers.spawn_on(excuses::watch_machine(scene.clone(), canary), handle);
    for node in 0..*NODES.end() {
        watchers.spawn_on(excuses::watch_readiness(scene.clone(), node), handle);
    }
    let mut random = Rng::with_seed(options.seed);
    for route in routes(*NODES.end()) {
        readers.spawn_on(Reader::new(scene.clone(), route, random.u64(..)).keep_reading(), handle);
    }
    readers.spawn_on(pooled::keep_reading(scene.clone(), random.fork()), handle);
    // Drawn in any case, so that a seed gives the same trials with and without embedded readers.
    let mut for_copies = random.fork();
    let programs = [options.embedder.clone().map(Program::Rust), options.python.clone().map(Program::Python)];
    let start = |program| Embedders::start(program, &actor, options.tmpfs, for_copies.fork());
    let mut groups: Vec<Embedders> = programs.into_iter().flatten().map(start).collect();

    let begun = scene.now();
    std::thread::scope(|scope| {
        for group in &mut groups {
            scope.spawn(|| {
                while scene.now() < begun + options.length && !options.is_interrupted() {
                    group.harm();
                }
            });
        }
        for (time, step) in schedule.steps.into_iter().take_while(|_| !options.is_interrupted()) {
            actor.wait_until(begun + time);
            actor.act(step);
        }
    });
    read_on(&mut actor, options);
    stop(&mut readers, &runtime);
    // So that the nodes have the processors.
    groups.iter_mut().for_each(Embedders::freeze);
    let (answered, calm) = (scene.journal.lock().answered.clone(), scene.now());
    let mut is_at_rest = rest::settle(&mut actor, &runtime, options);
    stop(&mut actor.tasks, &runtime);
    let settling = scene.now() - calm;

    if is_at_rest && !groups.is_empty() {
        is_at_rest = copies::trial(&mut actor, &mut groups, &runtime, options, &mut for_copies);
    }
    // Once more, for the commits that the last reads saw.
    actor.wait_until(Duration::ZERO);
    groups.into_iter().for_each(copies::conclude);
    if is_at_rest {
        outage::trial(&mut actor, &runtime, options, &mut random.fork());
        departures::trial(&mut actor, &runtime, options, &mut random.fork());
    }
    stop(&mut watchers, &runtime);
    conclude(actor, options, &answered, settling)
}

/// On a busy machine the readers may have done too little by the schedule's end. They go on while the cluster recovers.
fn read_on(actor: &mut Actor, options: &Options) {
    let (scene, from) = (actor.scene.clone(), actor.scene.now());
    let is_enough = || scene.journal.lock().answered.is_enough();
    if is_enough() {
        return;
    }
    actor.end_all_faults();
    while !is_enough() && scene.now() < from + options.patience && !options.is_interrupted() {
        actor.wait_until(scene.now() + PAUSE);
    }
    scene.remark(format!("the readers needed {:.1?} more after the faults", scene.now() - from));
}

/// Passes a task's panic on, or a reader could die unnoticed.
fn stop(tasks: &mut JoinSet<()>, runtime: &Runtime) {
    tasks.abort_all();
    while let Some(ended) = runtime.block_on(tasks.join_next()) {
        if let Some(Ok(panic)) = ended.err().map(|error| error.try_into_panic()) {
            std::panic::resume_unwind(panic);
        }
    }
}

/// A cluster that serves the first version of every store, and has some on a channel.
fn start(options: &Options, nodes: u16, runtime: &Runtime) -> Actor {
    let config = Config {
        nodes,
        default_store: Some(Store::DEFAULT.to_string()),
        prefixed_stores: Store::all()
            .map(|store| store.to_string())
            .chain([departing::STORE.into()])
            .collect(),
        max_in_flight_bytes: IN_FLIGHT_BYTES,
        // Short, so that they come to pass within a round.
        grace_seconds: 3,
        scrub_bytes_per_second: Some(2 << 20),
        ..Config::default()
    };
    let mut cluster = Cluster::prepare(&options.binary, &config);
    cluster.set("stallSeconds", 4);
    let manifests = versions::build_all(&cluster);
    let all = 0..*NODES.end();
    let mounts = all.clone().filter(|_| options.tmpfs).map(|node| Mount::new(cluster.volume(node))).collect();
    cluster.start_all();

    let (ports, control) = (all.map(|node| cluster.port(node)).collect(), cluster.control());
    let scene = Scene { started: Instant::now(), ports, control, manifests, journal: Default::default() };
    let mut actor = Actor::new(cluster, mounts, Arc::new(scene), runtime.handle().clone());
    actor.act(Step::Apply(Store::all().map(|store| (store, Wish::first(store))).collect()));
    for store in Store::all() {
        actor.cluster.wait_until_serving(&store.to_string(), Wish::FIRST.good);
        for (channel, version) in Wish::first(store).on_channels() {
            actor.cluster.wait_until_on_channel(&store.to_string(), channel, Some(version));
        }
    }
    push_ruins(&mut actor, options);
    actor
}

/// So that every round meets the default checks, typed, untyped and in one table, however few pushes the faults let through.
fn push_ruins(actor: &mut Actor, options: &Options) {
    let flaws = [[Flaw::LosesKeys; 3], [Flaw::GoesNull; 3]].concat();
    let ruin = |(store, &flaw)| (store, Wish { flaw: Some(flaw), ..Wish::first(store) });
    actor.act(Step::Apply(Store::all().zip(&flaws).map(ruin).collect()));
    let deadline = actor.scene.now() + options.patience;
    loop {
        actor.wait_until(actor.scene.now() + PAUSE);
        let refusals = default_refusals(&actor.cluster);
        // A ruin that serves is a finding, and will not be refused any more.
        let is_found = !actor.scene.journal.lock().findings.is_empty();
        if refusals >= flaws.len() || is_found || options.is_interrupted() {
            return;
        }
        if actor.scene.now() > deadline {
            let words = format!("the default checks refused {refusals} of {} ruined pushes", flaws.len());
            return actor.scene.report(|| "before the faults".into(), [(Kind::TooLittle, words)]);
        }
    }
}
