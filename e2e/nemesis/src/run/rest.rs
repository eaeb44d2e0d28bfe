//! Once the faults are over, waits for the cluster to come to rest, and says what is amiss if it does not.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use lockstep_rollout::{NodeId, Record};
use tokio::runtime::Runtime;
use tokio::time::timeout;
use tonic::Code;

use super::actor::Actor;
use super::{Options, volumes};
use crate::data::{CANARY, CHANNELS, Store, Table};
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
/// Has tables and, at rest, a version on a channel, which its embedded readers follow.
const WITH_CANARY: Store = Store(3);

/// Says whether it serves what it should, which is all that a trial needs.
pub fn settle(actor: &mut Actor, runtime: &Runtime, options: &Options) -> bool {
    actor.end_all_faults();
    let mut wishes = BTreeMap::from_iter(actor.wishes.iter().map(|(&store, wish)| (store, wish.sound())));
    wishes.insert(WITH_CANARY, wishes.get(&WITH_CANARY).unwrap_or(&Wish::FIRST).with_canary());
    actor.act(Step::Apply(wishes.into_iter().collect()));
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
        let wish = actor.wishes.get(store);
        let channels = wish.map(Wish::on_channels).unwrap_or_default();
        judge_record(record, wish.map(|wish| wish.good), &channels, actor.cluster.size()).map(about(store))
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
            for placed in &kept.tables {
                let share = placed.placements().flat_map(|placement| placement.partitions_of(node));
                needed.extend(scene.files(store.table(&placed.table.name), kept.version.number, share));
            }
        }
    }
    needed
}

/// Every key of every live table from every node. The readers judge the values.
async fn every_key(actor: &Actor) -> Vec<Finding> {
    let (scene, mut amiss) = (&actor.scene, Vec::new());
    for node in 0..actor.cluster.size() {
        let mut reader = Reader::new(scene.clone(), Some((node, Protocol::Grpc)), 0);
        for table in Store::all().flat_map(Store::tables) {
            let plan = scene.journal.lock().records[&table.store].plan.clone();
            for channel in
                CHANNELS.into_iter().filter(|&channel| plan.channels.contains_key(channel)).chain([""])
            {
                let request = Request { keys: table.keys(), channel, ..Request::new(Command::Batch, table) };
                let is_there = plan.on_channel(channel).is_some_and(|kept| table.is_in(kept.version.number));
                let outcome = reader.read(&request).await.map(|parts| parts[0].origin().unwrap_or_default());
                let finding = match (is_there, outcome) {
                    (true, Ok(origin)) if origin.epoch == plan.epoch && !origin.is_unconfirmed => None,
                    (false, Err(Failure::Refused(Code::NotFound, _))) if plan.serving.is_some() => None,
                    (false, Err(Failure::Refused(Code::NotFound, _))) => {
                        removed_prefix(actor, node, table).await
                    }
                    (_, outcome) => {
                        Some((Kind::NotConverged, format!("in epoch {}, it answers {outcome:?}", plan.epoch)))
                    }
                };
                amiss.extend(finding.map(about(format!("{table} on channel {channel:?} of node {node}"))));
            }
        }
    }
    amiss
}

/// Under faults any read may fail, so this is what shows that each command, pin and channel was understood.
async fn every_command(actor: &Actor) -> Vec<Finding> {
    let (mut random, mut amiss) = (fastrand::Rng::with_seed(0), Vec::new());
    let plain = *actor.wishes.keys().rfind(|store| !store.has_tables()).expect("the default store stays");
    for route in routes(1) {
        let mut reader = Reader::new(actor.scene.clone(), route, 0);
        for store in [plain, WITH_CANARY] {
            let good = actor.wishes[&store].good;
            let choices = [
                (None, ""),
                (None, CANARY),
                (Some(Pin::MinEpoch(1)), ""),
                (Some(Pin::MinEpoch(1)), CANARY),
                (Some(Pin::Version(good)), ""),
                (Some(Pin::Digest(good, actor.scene.digest(store, good))), ""),
            ];
            let commands = BTreeSet::from_iter(Command::all(route.map(|(_, protocol)| protocol)));
            for (&command, (pin, channel)) in
                commands.into_iter().flat_map(|it| choices.clone().map(|one| (it, one)))
            {
                let request =
                    Request { pin, channel, ..Request::random(command, store.first_table(), &mut random) };
                let request = request.across(store.tables_in(good).chain([plain.first_table()]), &mut random);
                let failure = reader.read(&request).await.err();
                let words = |failure| format!("{failure}, on {route:?} for {request:?}");
                amiss.extend(failure.map(|failure| (Kind::NotConverged, words(failure))));
            }
        }
    }
    amiss
}

/// The default store has keys of these names, and must not answer for a removed store.
async fn removed_prefix(actor: &Actor, node: NodeId, table: Table) -> Option<Finding> {
    let key = format!("{table}:7");
    let get = async { Redis::open(actor.scene.port(node)).await?.call(&format!("GET {key}")).await?.value() };
    let answer = timeout(PATIENCE, get).await;
    (!matches!(&answer, Ok(Err(Failure::Refused(_, words))) if words.contains("serves no store")))
        .then(|| (Kind::WrongStore, format!("it is removed, and GET {key} gives {answer:?}")))
}
