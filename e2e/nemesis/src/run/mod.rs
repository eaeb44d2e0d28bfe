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
mod rest;
mod versions;
mod volumes;

use std::fmt;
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
use self::volumes::Mount;
use crate::data::{GOES_NULL, LOSES_KEYS, STORES, Store, base_of};
use crate::findings::{Findings, Kind};
use crate::harness::{Cluster, Member, Usage};
use crate::readers::{Reader, departing, pooled, routes};
use crate::rules::resources::IN_FLIGHT_BYTES;
use crate::scene::Scene;
use crate::schedule::{Flaw, NODES, Schedule, Step, Wish};

const LEAST_ANSWERS: usize = 100;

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

pub struct Outcome {
    pub findings: Findings,
    /// The seed, and how much happened.
    summary: String,
    /// Kept only if something was found.
    folder: PathBuf,
}

impl fmt::Display for Outcome {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        writeln!(formatter, "{}", self.summary)?;
        if self.findings.is_empty() {
            return Ok(());
        }
        writeln!(
            formatter,
            "{}The logs are in {}; start with nemesis.log.",
            self.findings,
            self.folder.display()
        )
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
    stop(&mut readers, &runtime);
    // So that the nodes have the processors.
    groups.iter_mut().for_each(Embedders::freeze);
    let (answered, calm) = (scene.journal.lock().answered, scene.now());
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
    conclude(actor, options, answered, settling)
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

/// A cluster that serves the first version of every store.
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
    actor.act(Step::Apply(Store::all().map(|store| (store, Wish::FIRST)).collect()));
    for store in Store::all() {
        actor.cluster.wait_until_serving(&store.to_string(), Wish::FIRST.good);
    }
    push_ruins(&mut actor, options);
    actor
}

/// So that every round meets the default checks, typed and untyped, however few pushes the faults let through.
fn push_ruins(actor: &mut Actor, options: &Options) {
    let flaws = [Flaw::LosesKeys, Flaw::LosesKeys, Flaw::GoesNull, Flaw::GoesNull];
    let wishes = flaws.map(|flaw| Wish { flaw: Some(flaw), ..Wish::FIRST });
    actor.act(Step::Apply(Store::all().zip(wishes).collect()));
    let deadline = actor.scene.now() + options.patience;
    loop {
        actor.wait_until(actor.scene.now() + Duration::from_millis(50));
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

fn default_refusals(cluster: &Cluster) -> usize {
    let is_refusal = |line: &&str| {
        line.contains("(CheckFailed: ")
            && [LOSES_KEYS, GOES_NULL].iter().any(|version| line.contains(&format!(" version {version}: ")))
    };
    cluster.log(Member::Coordinator).lines().filter(is_refusal).count()
}

fn conclude(mut actor: Actor, options: &Options, answered: usize, settling: Duration) -> Outcome {
    let scene = actor.scene.clone();
    let journal = &mut *scene.journal.lock();
    for (store, history) in &journal.histories {
        let findings = history.judge(&journal.excuses).into_iter();
        journal.findings.extend(findings.map(|(kind, words)| (kind, format!("{store}: {words}"))));
    }
    let commits = || journal.histories.values().flat_map(|history| history.commits.values());
    let swaps = commits().count() - usize::from(STORES);
    let patched = journal.histories.values().map(|history| {
        let swaps = history.commits.values().zip(history.commits.values().skip(1));
        swaps.filter(|(old, new)| base_of(new.version) == Some(old.version)).count()
    });
    let Usage { anonymous_bytes, threads, descriptors, .. } = actor.peak;
    let refusals = default_refusals(&actor.cluster);
    let summary = format!(
        "seed {}: {swaps} swaps, {} unconfirmed, {} from a base; {answered} reads answered; {settling:.0?} to settle
the default checks refused a push {refusals} times
failed reads: {:?}
a node used at most {} MiB, {threads} threads and {descriptors} descriptors
{}",
        options.seed,
        commits().filter(|commit| !commit.is_atomic).count(),
        patched.sum::<usize>(),
        journal.failed,
        anonymous_bytes >> 20,
        journal.remarks.join("\n"),
    );
    if swaps == 0 || answered < LEAST_ANSWERS {
        journal.findings.extend([(Kind::TooLittle, format!("{swaps} swaps and {answered} answers"))]);
    }
    let findings = std::mem::take(&mut journal.findings);
    if !findings.is_empty() && !options.is_interrupted() {
        actor.say(format_args!("the end\n{summary}\n{findings}"));
        actor.cluster.keep_folder();
        actor.mounts.iter().for_each(Mount::keep);
    }
    Outcome { findings, summary, folder: actor.cluster.folder().into() }
}
