//! Readers that use every command, judge each answer, and write down its epoch.

mod choosing;
mod client;
pub mod departing;
pub mod embedded;
mod grpc;
mod http;
mod link;
pub mod pooled;
mod redis;
pub mod request;
mod retry;
mod rows;
pub mod stalls;
pub mod wheel;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use lockstep_rollout::NodeId;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use self::link::Link;
use self::request::{Command, Request};
use crate::data::Store;
use crate::rules::answers::{Context, Seen, judge, judge_failure};
use crate::rules::order::Read;
use crate::scene::Scene;
use crate::schedule::NODES;
use crate::wire::{Failure, Protocol};

const PATIENCE: Duration = Duration::from_secs(5);
const MOST_PAUSE_MS: u64 = 80;

/// A node and a protocol, or `None` for the Rust client. A reader keeps to one node, so that a frozen node
/// holds up only its own readers.
pub type Route = Option<(NodeId, Protocol)>;

pub fn routes(nodes: u16) -> impl Iterator<Item = Route> {
    // Redis has the most commands.
    let protocols = [Protocol::Grpc, Protocol::Http, Protocol::Redis, Protocol::Redis];
    (0..nodes).flat_map(move |node| protocols.map(|protocol| Some((node, protocol)))).chain([None])
}

pub struct Reader {
    scene: Arc<Scene>,
    route: Route,
    random: Rng,
    link: Option<Link>,
    /// The epochs that a Redis connection or a client has seen, and must keep from falling by itself.
    floors: BTreeMap<Store, u64>,
}

impl Reader {
    pub fn new(scene: Arc<Scene>, route: Route, seed: u64) -> Self {
        Self { scene, route, random: Rng::with_seed(seed), link: None, floors: BTreeMap::new() }
    }

    pub async fn keep_reading(mut self) {
        let mut retries = JoinSet::new();
        loop {
            sleep(Duration::from_millis(self.random.u64(..MOST_PAUSE_MS))).await;
            while let Some(retry) = retries.try_join_next() {
                retry.unwrap();
            }
            if self.route.is_some_and(|(node, _)| !self.scene.has_node(node)) {
                self.link = None;
                continue;
            }
            // Often, but so that some connections grow old.
            let is_new = self.random.u8(..if self.route.is_some() { 2 } else { 100 }) == 0;
            let old = is_new.then(|| (self.link.take(), std::mem::take(&mut self.floors)));
            let request = self.next_request();
            let outcome = self.read(&request).await;
            if let Some(old) = old.filter(|_| self.random.u8(..20) > 0) {
                (self.link, self.floors) = old;
            }
            if let (Err(_), Some((node, protocol)), None) = (outcome, self.route, request.version()) {
                retries.spawn(retry::demand_answer(self.scene.clone(), node, protocol, request));
            }
        }
    }

    fn next_request(&mut self) -> Request {
        let commands = Command::all(self.route.map(|(_, protocol)| protocol));
        let command = commands[self.random.usize(..commands.len())];
        choosing::request(&self.scene, command, &mut self.random)
    }

    /// Sends a request once, and judges what comes back.
    pub async fn read(&mut self, request: &Request) -> Result<Vec<Seen>, Failure> {
        let started = self.scene.now();
        let late = |_| Err(Failure::Broken("no answer in time".into()));
        let outcome = timeout(PATIENCE, self.exchange(request)).await.unwrap_or_else(late);
        let (scene, route) = (self.scene.clone(), self.route);
        let tables = || request.others.iter().chain([request]).map(|part| part.table);
        let about = || {
            let (Request { command, pin, channel, .. }, tables) = (request, Vec::from_iter(tables()));
            format!("{command:?} of {tables:?} on {route:?}, pin {pin:?}, channel {channel:?}")
        };
        let context = Context {
            may_be_gone: tables().any(|table| scene.may_lack(table)),
            is_redis: matches!(route, Some((_, Protocol::Redis))),
            ..request.context()
        };
        match &outcome {
            Ok(parts) => {
                scene.report(about, parts.iter().filter_map(|part| judge(part, context)));
                parts.iter().for_each(|part| self.note(request, part, started));
                self.count(request, parts);
            }
            Err(failure) => {
                scene.report(about, judge_failure(failure, context, request.command.holds_a_version()));
                let cause = match failure {
                    Failure::Refused(code, _) => format!("{code:?}"),
                    Failure::Broken(_) | Failure::Malformed(_) => "Broken".into(),
                };
                *scene.journal.lock().failed.entry(cause).or_default() += 1;
            }
        }
        outcome
    }

    async fn exchange(&mut self, request: &Request) -> Result<Vec<Seen>, Failure> {
        // Taken, so that a connection is not used again once it has failed or timed out halfway.
        let mut link = match self.link.take() {
            Some(link) => link,
            None => {
                self.floors.clear();
                Link::open(&self.scene, self.route).await?
            }
        };
        let outcome = link.read(&self.scene, request, &mut self.random).await;
        self.link = matches!(outcome, Ok(_) | Err(Failure::Refused(..))).then_some(link);
        outcome
    }

    fn count(&self, request: &Request, parts: &[Seen]) {
        let (way, journal) = (self.route.map(|(_, protocol)| protocol), &mut *self.scene.journal.lock());
        let is_on_channel = |part: &Seen| {
            let kept = journal.records.get(&part.store).and_then(|it| it.plan.channels.get(request.channel));
            kept.zip(part.origin()).is_some_and(|(kept, origin)| kept.version.number == origin.version)
        };
        journal.answered.all += 1;
        if parts.iter().any(Seen::is_across_tables) {
            journal.answered.across_tables.add(way);
        }
        if parts.iter().any(is_on_channel) {
            journal.answered.on_channels.add(way);
        }
    }

    fn note(&mut self, request: &Request, seen: &Seen, started: Duration) {
        let Some(origin) = seen.origin().filter(|_| request.version().is_none()) else { return };
        let mut min_epoch = if seen.store == request.table.store { request.min_epoch() } else { 0 };
        if matches!(self.route, None | Some((_, Protocol::Redis))) {
            let floor = self.floors.entry(seen.store).or_default();
            min_epoch = min_epoch.max(*floor);
            *floor = origin.epoch.max(*floor);
        }
        let (node, mut journal) = (self.route.map(|(node, _)| node), self.scene.journal.lock());
        let may_be_unfenced = node.is_none_or(|node| node >= *NODES.start() || journal.wiped.contains(&node));
        let read = Read { node, started, ended: self.scene.now(), min_epoch, origin, may_be_unfenced };
        journal.histories.entry(seen.store).or_default().add(request.channel, read);
        let latest = journal.epochs.entry(seen.store).or_default();
        *latest = origin.epoch.max(*latest);
    }
}
