//! The trial of departing clients: an idle cluster gets heavy work from readers that leave at once.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;
use futures::future::join_all;
use lockstep_rollout::NodeId;
use tokio::runtime::Runtime;
use tokio::time::timeout;
use tonic::Code;

use super::Options;
use super::actor::Actor;
use crate::findings::Kind;
use crate::harness::Member;
use crate::readers::departing::{Departure, STORE, Work, depart, records};
use crate::rules::departures::{Sample, Verdict, judge, load};
use crate::wire::Failure;

const PARTITIONS: u32 = 4;
const WINDOW: Duration = Duration::from_secs(1);

pub fn trial(actor: &mut Actor, runtime: &Runtime, options: &Options, random: &mut Rng) {
    if options.is_interrupted() {
        return;
    }
    let scene = actor.scene.clone();
    (0..actor.cluster.size()).for_each(|node| actor.cluster.wait_until_ready(node));
    actor.cluster.build(STORE, 1, PARTITIONS, records());
    actor.cluster.apply(STORE, 1, "replicas: 2");
    actor.cluster.wait_until_serving(STORE, 1);
    let (calm, idle) = (sample(actor), sample_later(actor));

    let mut departure = |work| Departure {
        work,
        port: scene.port(random.u16(..actor.cluster.size())),
        count: random.usize(2_000..=10_000),
        stay: Duration::from_millis(random.u64(1..300)),
    };
    let departures = Vec::from_iter(Work::ALL.into_iter().chain(Work::ALL).map(&mut departure));
    actor.say(&departures);
    let leave = |departure| async move { timeout(options.patience, depart(departure)).await };
    let outcomes = runtime.block_on(join_all(departures.iter().copied().map(leave)));
    for (departure, outcome) in departures.iter().zip(outcomes) {
        // A node may be overloaded, but work that it does not understand proves nothing.
        if let Ok(Err(failure @ Failure::Refused(Code::InvalidArgument | Code::NotFound, _))) = outcome {
            scene.report(|| format!("{departure:?}"), [(Kind::TooLittle, failure.to_string())]);
        }
    }

    let left = sample(actor);
    let (mut previous, mut busy) = (left.clone(), Vec::from_iter(left.keys().copied()));
    let deadline = scene.now() + options.patience;
    while !busy.is_empty() && !options.is_interrupted() {
        let (now, is_last) = (sample_later(actor), scene.now() > deadline);
        busy.retain(|node| {
            // A process that has ended is a finding of its own.
            let samples = [&calm, &idle, &left, &previous, &now].map(|samples| samples.get(node).copied());
            let [Some(calm), Some(idle), Some(left), Some(previous), Some(now)] = samples else {
                return false;
            };
            match judge(load(calm, idle), left, previous, now) {
                Verdict::Busy(_) if !is_last => return true,
                Verdict::Busy(finding) | Verdict::Found(finding) => {
                    scene.report(|| format!("node {}", node.0), [finding]);
                }
                Verdict::Idle => {}
            }
            false
        });
        previous = now;
    }
    let used = left.iter().filter_map(|(node, left)| Some(previous.get(node)?.cpu - left.cpu));
    let (count, most) = (departures.len(), used.max().unwrap_or_default());
    scene.remark(format!("after {count} readers had left, a node used at most {most:.1?} of CPU time"));
}

/// By the node and its process, since a new process counts from nothing.
type Samples = BTreeMap<(NodeId, u32), Sample>;

fn sample(actor: &Actor) -> Samples {
    let cluster = &actor.cluster;
    let of = |node| {
        let (at, cpu) = (actor.scene.now(), cluster.usage(node)?.cpu);
        // A node that is too busy to say is not idle.
        let in_flight_bytes =
            cluster.metrics(node).and_then(|metrics| metrics.sum("lockstep_in_flight_bytes"));
        let sample = Sample { at, cpu, in_flight_bytes: in_flight_bytes.unwrap_or(f64::INFINITY) };
        Some(((node, cluster.pid(Member::Node(node))?), sample))
    };
    (0..cluster.size()).filter_map(of).collect()
}

fn sample_later(actor: &mut Actor) -> Samples {
    actor.wait_until(actor.scene.now() + WINDOW);
    sample(actor)
}
