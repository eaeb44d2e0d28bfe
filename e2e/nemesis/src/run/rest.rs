//! Once the faults are over, waits for the cluster to come to rest, and says what is amiss if it does not.

use std::collections::BTreeMap;
use std::time::Duration;

use lockstep_rollout::{NodeId, Record};
use tokio::runtime::Runtime;
use tokio::time::timeout;
use tonic::Code;

use super::actor::Actor;
use super::{Options, volumes};
use crate::data::Store;
use crate::findings::{Finding, Kind};
use crate::readers::request::{Command, Pin, Request};
use crate::readers::{Reader, routes};
use crate::rules::resources::{judge_files, judge_record, judge_usage_at_rest};
use crate::scene::Scene;
use crate::schedule::{Step, Wish};
use crate::wire::{Failure, Http, Protocol, Redis};

const PAUSE: Duration = Duration::from_millis(500);
const PATIENCE: Duration = Duration::from_secs(5);
const REMOVAL_PAUSE: Duration = Duration::from_secs(3);

/// Says whether it serves what it should, which is all that a trial needs.
pub fn settle(actor: &mut Actor, runtime: &Runtime, options: &Options) -> bool {
    actor.end_all_faults();
    let sound =
        |(&store, &wish): (&Store, &Wish)| (store, Wish { flaw: None, barred: None, held: None, ..wish });
    actor.act(Step::Apply(actor.wishes.iter().map(sound).collect()));
    let (mut progressed, mut removed) = (actor.scene.now(), actor.scene.now());
    // How far the checks below have come, and how much they left: the least so far.
    let mut best = (u8::MAX, 0);
    loop {
        actor.wait_until(actor.scene.now() + PAUSE);
        if actor.scene.now() > removed + REMOVAL_PAUSE {
            repeat_lost_removals(actor, runtime);
            removed = actor.scene.now();
        }
        let is_last = actor.scene.now() > progressed + options.patience || options.is_interrupted();
        // Each check waits for the one before, so as not to slow the nodes down.
        let (mut stages_left, mut amiss) = (2, records(actor));
        if amiss.is_empty() || is_last {
            stages_left = 1;
            amiss.extend((0..actor.cluster.size()).flat_map(|node| node_at_rest(actor, node)));
        }
        if amiss.is_empty() || is_last {
            stages_left = 0;
            amiss.extend(runtime.block_on(every_key(actor)));
            amiss.extend(runtime.block_on(every_command(actor)));
        }
        if amiss.is_empty() || is_last {
            let is_at_rest = amiss.iter().all(|(kind, _)| *kind != Kind::NotConverged);
            actor.scene.report(|| "after the faults".into(), amiss);
            return is_at_rest && !options.is_interrupted();
        }
        if (stages_left, amiss.len()) < best {
            (best, progressed) = ((stages_left, amiss.len()), actor.scene.now());
        }
        actor.say(format_args!("{} things are amiss, such as {:?}", amiss.len(), amiss[0]));
    }
}

/// For changes to a cluster that was at rest. Says whether the records have come to show them.
pub fn await_records(actor: &mut Actor, runtime: &Runtime, options: &Options) -> bool {
    let deadline = actor.scene.now() + options.patience;
    while !options.is_interrupted() {
        actor.wait_until(actor.scene.now() + REMOVAL_PAUSE);
        repeat_lost_removals(actor, runtime);
        let amiss = records(actor);
        if amiss.is_empty() {
            return true;
        } else if actor.scene.now() > deadline {
            actor.scene.report(|| "in a trial".into(), amiss);
            break;
        }
    }
    false
}

/// `lockstep dev` removes a store once, as it sees the last manifest go. If it was down then, or reached no
/// node, the store stays. A removal that any node has heard must spread by itself.
fn repeat_lost_removals(actor: &mut Actor, runtime: &Runtime) {
    let scene = actor.scene.clone();
    let lists = (0..actor.cluster.size()).map(|node| runtime.block_on(listed_stores(&scene, node)));
    let lists: Vec<String> = lists.flatten().collect();
    let is_lost = |store: &Store| {
        let is_recorded = scene.journal.lock().records[store].plan.kept().next().is_some();
        is_recorded || lists.iter().all(|list| list.contains(&store.to_string()))
    };
    let lost: Vec<Store> =
        Store::all().filter(|store| !actor.wishes.contains_key(store)).filter(is_lost).collect();
    if !lost.is_empty() {
        actor.act(Step::Apply(lost.iter().map(|&store| (store, Wish::FIRST)).collect()));
        actor.wait_until(scene.now() + 2 * PAUSE);
        lost.into_iter().for_each(|store| actor.act(Step::Remove(store)));
    }
}

async fn listed_stores(scene: &Scene, node: NodeId) -> Option<String> {
    let list = async { Http::open(scene.port(node)).await?.get("/v1/stores").await?.json() };
    Some(timeout(PATIENCE, list).await.ok()?.ok()?.to_string())
}

pub fn about(what: impl std::fmt::Display) -> impl Fn(Finding) -> Finding {
    move |(kind, words)| (kind, format!("{what}: {words}"))
}

fn records(actor: &Actor) -> Vec<Finding> {
    let journal = actor.scene.journal.lock();
    let judge = |(store, record): (&Store, &Record)| {
        let wanted = actor.wishes.get(store).map(|wish| wish.good);
        judge_record(record, wanted, actor.cluster.size()).map(about(store))
    };
    journal.records.iter().filter_map(judge).collect()
}

fn node_at_rest(actor: &Actor, node: NodeId) -> Vec<Finding> {
    let cluster = &actor.cluster;
    let in_flight_bytes = cluster.metrics(node).and_then(|metrics| metrics.sum("lockstep_in_flight_bytes"));
    let mut amiss = match cluster.usage(node).zip(in_flight_bytes).filter(|_| cluster.is_ready(node)) {
        Some((usage, in_flight_bytes)) => judge_usage_at_rest(usage, in_flight_bytes),
        None => vec![(Kind::NotConverged, "it is not ready".into())],
    };
    amiss.extend(judge_files(&volumes::files(&cluster.volume(node)), &needed_files(&actor.scene, node)));
    amiss.into_iter().map(about(format!("node {node}"))).collect()
}

fn needed_files(scene: &Scene, node: NodeId) -> BTreeMap<String, u64> {
    let mut needed = BTreeMap::new();
    for (&store, record) in &scene.journal.lock().records {
        for kept in record.plan.kept() {
            let share = kept.placements().flat_map(|placement| placement.partitions_of(node));
            needed.extend(scene.files(store, kept.version.number, share));
        }
    }
    needed
}

/// Every key from every node. The readers judge the values.
async fn every_key(actor: &Actor) -> Vec<Finding> {
    let (scene, mut amiss) = (&actor.scene, Vec::new());
    for node in 0..actor.cluster.size() {
        let mut reader = Reader::new(scene.clone(), Some((node, Protocol::Grpc)), 0);
        for store in Store::all() {
            let request = Request { keys: store.keys(), ..Request::new(Command::Batch, store) };
            let epoch = scene.journal.lock().records[&store].plan.epoch;
            let outcome = reader.read(&request).await.map(|parts| parts[0].origin.unwrap_or_default());
            let finding = match (actor.wishes.contains_key(&store), outcome) {
                (true, Ok(origin)) if origin.epoch == epoch && !origin.is_unconfirmed => None,
                (false, Err(Failure::Refused(Code::NotFound, _))) => removed_prefix(actor, node, store).await,
                (_, outcome) => {
                    Some((Kind::NotConverged, format!("in epoch {epoch}, it answers {outcome:?}")))
                }
            };
            amiss.extend(finding.map(about(format!("{store} on node {node}"))));
        }
    }
    amiss
}

/// Under faults any read may fail, so this is what shows that each command and pin was understood.
async fn every_command(actor: &Actor) -> Vec<Finding> {
    let (mut random, mut amiss) = (fastrand::Rng::with_seed(0), Vec::new());
    let (&store, &Wish { good, .. }) = actor.wishes.last_key_value().expect("the default store stays");
    let digest = actor.scene.manifests[&(store, good)].digest();
    let pins =
        [None, Some(Pin::MinEpoch(1)), Some(Pin::Version(good)), Some(Pin::Digest(good, digest.into()))];
    for route in routes(1) {
        let mut reader = Reader::new(actor.scene.clone(), route, 0);
        let commands = Command::all(route.map(|(_, protocol)| protocol)).iter();
        for (&command, pin) in commands.flat_map(|command| pins.clone().map(|pin| (command, pin))) {
            let request = Request { pin, ..Request::random(command, store, &mut random) };
            let failure = reader.read(&request).await.err();
            amiss.extend(
                failure
                    .map(|failure| (Kind::NotConverged, format!("{failure}, on {route:?} for {request:?}"))),
            );
        }
    }
    amiss
}

/// The default store has keys of these names, and must not answer for a removed store.
async fn removed_prefix(actor: &Actor, node: NodeId, store: Store) -> Option<Finding> {
    let key = format!("{store}:7");
    let get = async { Redis::open(actor.scene.port(node)).await?.call(&format!("GET {key}")).await?.value() };
    let answer = timeout(PATIENCE, get).await;
    (!matches!(&answer, Ok(Err(Failure::Refused(_, words))) if words.contains("serves no store")))
        .then(|| (Kind::WrongStore, format!("it is removed, and GET {key} gives {answer:?}")))
}
