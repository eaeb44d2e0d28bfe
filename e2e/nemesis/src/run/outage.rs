//! The trial of dead partitions: all their holders are frozen or killed, under readers of dead and healthy keys.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;
use futures::future::{FutureExt, LocalBoxFuture, join_all};
use lockstep_client::Client;
use lockstep_rollout::{NodeId, Placement, Swap};
use tokio::runtime::Runtime;
use tokio::time::{sleep, timeout};

use super::Options;
use super::actor::Actor;
use crate::data::{Store, Table};
use crate::findings::Kind;
use crate::harness::Member;
use crate::readers::pooled::{self, small_request};
use crate::readers::request::{Command, Request};
use crate::readers::wheel::{Read, WheelClient};
use crate::rules::answers::{self, Context};
use crate::rules::outage::{Attempt, DEADLINE, LATEST, is_healthy, judge};
use crate::scene::Scene;
use crate::schedule::{Fault, Step, Wish};
use crate::wire::{Connection, Failure, Protocol};

const STORES: usize = 2;
/// They outlast a deadline, since a client routes otherwise once it has given up on a node.
const BURSTS: u32 = 22;
const BURST_PAUSE: Duration = Duration::from_millis(300);
const READS_IN_BURST: usize = 24;
const MOST_PIPELINED: usize = 100;

struct Readers<'a> {
    scene: &'a Scene,
    client: Client,
    /// Of one table in each store.
    placements: BTreeMap<Table, Placement>,
    live: Vec<NodeId>,
}

/// Each with what it was.
type Attempts = Vec<(String, Attempt)>;

pub fn trial(actor: &mut Actor, runtime: &Runtime, options: &Options, random: &mut Rng) {
    let scene = actor.scene.clone();
    // The first has one replica. The others keep theirs, and must fail over.
    let mut stores: Vec<Store> = actor.wishes.keys().copied().collect();
    random.shuffle(&mut stores);
    stores.truncate(STORES);
    actor.act(Step::Apply(vec![(stores[0], Wish { replicas: 1, ..actor.wishes[&stores[0]] })]));
    let Some(placements) = wait_for_placements(actor, &stores, options) else { return };

    let lone = &placements[&stores[0].first_table()];
    let mut dead = vec![lone.holders(random.u32(..lone.partitions()))[0]];
    let other = random.u16(..actor.cluster.size());
    dead.extend((actor.cluster.size() > 3 && other != dead[0] && random.bool()).then_some(other));
    let live = (0..actor.cluster.size()).filter(|node| !dead.contains(node)).collect();
    let _context = runtime.enter();
    let client = Client::builder(scene.addresses()).timeout(DEADLINE).connect_lazily().unwrap();
    let readers = Readers { scene: &scene, client, placements, live };
    runtime.block_on(readers.connect());
    let tables = Vec::from_iter(readers.placements.keys().copied());
    let start = |python| WheelClient::start(python, &scene.addresses(), DEADLINE, &tables).unwrap();
    let mut wheel = options.python.as_deref().map(start);

    for &node in &dead {
        let fault = if random.u8(..4) == 0 { Fault::Killed } else { Fault::Frozen };
        actor.act(Step::Begin(fault(Member::Node(node))));
    }
    let bursts = Vec::from_iter((0..BURSTS).flat_map(|number| readers.burst(number, random)));
    let begun = scene.now();
    wheel.iter_mut().for_each(|wheel| wheel.begin(readers.timed_requests(random)));
    let mut attempts = runtime.block_on(join_all(bursts)).concat();
    attempts.extend(wheel.into_iter().flat_map(|wheel| readers.attempts_of(wheel, begun)));
    actor.end_all_faults();
    // A slow probe becomes an excuse only once it has timed out.
    if attempts.iter().any(|(_, attempt)| judge(attempt, &readers.live, &[]).is_some()) {
        actor.wait_until(scene.now() + DEADLINE / 2);
    }

    let excuses = scene.journal.lock().excuses.clone();
    for (what, attempt) in &attempts {
        scene.report(|| format!("{what}, with nodes {dead:?} out"), judge(attempt, &readers.live, &excuses));
    }
    let healthy = || attempts.iter().filter(|(_, attempt)| attempt.is_healthy);
    let (all, answered) = (attempts.len(), healthy().filter(|(_, attempt)| attempt.outcome.is_ok()).count());
    let healthy = healthy().count();
    scene.remark(format!("beside dead partitions, {healthy} of {all} reads were of healthy keys, and {answered} of those answered"));
}

fn wait_for_placements(
    actor: &mut Actor,
    stores: &[Store],
    options: &Options,
) -> Option<BTreeMap<Table, Placement>> {
    let deadline = actor.scene.now() + options.patience;
    while !options.is_interrupted() {
        actor.wait_until(actor.scene.now() + BURST_PAUSE);
        let placement = |&store: &Store| {
            let record = actor.scene.journal.lock().records[&store].clone();
            let is_moving = record.plan.live_tables().any(|placed| placed.moving_to.is_some());
            let is_over = record.swap() != Some(Swap::Pending) && !is_moving;
            let table = store.first_table();
            let placement = record.plan.serving.as_ref()?.table(table.name)?.placement.clone();
            (is_over && placement.replicas() == actor.wishes[&store].replicas).then_some((table, placement))
        };
        if let Some(placements) = stores.iter().map(placement).collect() {
            return Some(placements);
        }
        if actor.scene.now() > deadline {
            let words = "it has not come down to one replica".into();
            actor.scene.report(|| stores[0].to_string(), [(Kind::NotConverged, words)]);
            break;
        }
    }
    None
}

impl Readers<'_> {
    /// So that the outage meets a client that knows the placements and trusts every holder.
    async fn connect(&self) {
        for &table in self.placements.keys() {
            let request = Request { keys: table.keys(), ..Request::new(Command::Batch, table) };
            _ = pooled::read(self.scene, &self.client, &request).await;
        }
    }

    /// Many reads through the client at once, and one request or pipeline straight to a live node.
    fn burst(&self, number: u32, random: &mut Rng) -> Vec<LocalBoxFuture<'_, Attempts>> {
        let node = *random.choice(&self.live).unwrap();
        let straight = match *random.choice(&Protocol::ALL).unwrap() {
            Protocol::Redis => {
                let count = random.usize(2..=MOST_PIPELINED);
                self.pipeline(node, self.requests(count, random)).boxed_local()
            }
            protocol => self.batch(node, protocol, self.requests(1, random).remove(0)).boxed_local(),
        };
        let pooled =
            self.requests(READS_IN_BURST, random).into_iter().map(|one| self.pooled(one).boxed_local());
        pooled
            .chain([straight])
            .map(|read| sleep(number * BURST_PAUSE).then(|()| read).boxed_local())
            .collect()
    }

    fn timed_requests(&self, random: &mut Rng) -> Vec<(Duration, Request)> {
        let burst = |number: u32| {
            self.requests(READS_IN_BURST, random).into_iter().map(move |one| (number * BURST_PAUSE, one))
        };
        (0..BURSTS).flat_map(burst).collect()
    }

    fn attempts_of(&self, wheel: WheelClient, begun: Duration) -> Attempts {
        let way = "through the wheel's client";
        let attempt = |Read { request, started, ended, outcome }| {
            let finding = outcome.as_ref().ok().and_then(|seen| answers::judge(seen, Context::default()));
            self.scene.report(|| format!("{request:?} {way}"), finding);
            self.describe(way, &request, (begun + started, begun + ended), outcome.map(drop))
        };
        let report = |error: &std::io::Error| {
            self.scene.report(|| way.into(), [(Kind::ProcessEnded, error.to_string())])
        };
        wheel.finish().inspect_err(report).into_iter().flatten().map(attempt).collect()
    }

    /// Of one store, or of all in a mix.
    fn requests(&self, count: usize, random: &mut Rng) -> Vec<Request> {
        let choose = |random: &mut Rng| *random.choice(self.placements.keys()).unwrap();
        let only = random.bool().then(|| choose(random));
        (0..count).map(|_| small_request(only.unwrap_or_else(|| choose(random)), random)).collect()
    }

    async fn pooled(&self, request: Request) -> Attempts {
        let read = pooled::read(self.scene, &self.client, &request).map(|outcome| Ok(vec![outcome]));
        self.attempt("through one client", std::slice::from_ref(&request), read).await
    }

    async fn pipeline(&self, node: NodeId, requests: Vec<Request>) -> Attempts {
        let way = format!("in a pipeline of {} on node {node}", requests.len());
        self.attempt(&way, &requests, pooled::pipeline(self.scene, self.scene.port(node), &requests)).await
    }

    async fn batch(&self, node: NodeId, protocol: Protocol, request: Request) -> Attempts {
        let read = async {
            let mut connection = Connection::open(protocol, self.scene.port(node)).await?;
            let answer = connection.batch(&request.table.to_string(), &request.keys, 0).await?;
            let seen = request.values(answer.origin, answer.values)?;
            self.scene.report(|| format!("{request:?}"), answers::judge(&seen, Context::default()));
            Ok(vec![Ok(())])
        };
        self.attempt(&format!("over {protocol:?} on node {node}"), std::slice::from_ref(&request), read).await
    }

    /// `read` gives an outcome for each request, or one failure for all.
    async fn attempt(
        &self,
        way: &str,
        requests: &[Request],
        read: impl Future<Output = Result<Vec<Result<(), Failure>>, Failure>>,
    ) -> Attempts {
        let started = self.scene.now();
        let late = |_| Err(Failure::Broken("no answer in time".into()));
        let outcomes = timeout(LATEST, read).await.unwrap_or_else(late);
        let outcomes = outcomes.unwrap_or_else(|failure| vec![Err(failure); requests.len()]);
        let times = (started, self.scene.now());
        requests
            .iter()
            .zip(outcomes)
            .map(|(request, outcome)| self.describe(way, request, times, outcome))
            .collect()
    }

    fn describe(
        &self,
        way: &str,
        Request { table, keys, .. }: &Request,
        (started, ended): (Duration, Duration),
        outcome: Result<(), Failure>,
    ) -> (String, Attempt) {
        let is_healthy = is_healthy(keys, &self.placements[table], &self.live);
        (format!("{keys:?} of {table} {way}"), Attempt { started, ended, is_healthy, outcome })
    }
}
