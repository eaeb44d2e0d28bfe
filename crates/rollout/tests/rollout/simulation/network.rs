//! Calls between processes, which are lost, late and repeated.

use std::sync::{Arc, Mutex};
use std::task::Poll;

use lockstep_rollout::{
    Cause, Findings, Hits, Inspection, Instruction, KnownPlans, NodeId, Record, Report, Survey,
};

use super::reads::{Choice, Part, Unpinned};
use super::source::UploadId;
use super::tasks::TaskId;
use super::world::{Event, StoreId, World};

pub const TIMEOUT_MS: u64 = 300;
pub const LATEST_MS: u64 = 4_000;

#[derive(Clone, Debug)]
pub enum Request {
    Report(StoreId),
    Instruction(StoreId),
    Instruct(Arc<Instruction>),
    Inspect {
        url: String,
        digest: Option<String>,
    },
    AbsentKeys(Probed, Vec<String>),
    Hits(UploadId),
    Survey(Survey),
    Stores,
    Greet(KnownPlans),
    /// Which version a reader gets.
    Serving(StoreId, Unpinned),
    /// Part of a batch.
    Read(Arc<Choice>, Vec<Part>),
}

#[derive(Clone, Debug)]
pub struct Probed {
    /// Such as `recs/users`.
    pub name: String,
    pub version_digest: String,
}

#[derive(Clone, Debug)]
pub enum Message {
    To(NodeId, Request),
    Save { store: StoreId, record: Box<Record>, expected_version: u64 },
}

#[derive(Clone, Debug)]
pub enum Reply {
    Report(Report),
    Instruction(Box<Instruction>),
    Inspection(Result<Inspection, Cause>),
    AbsentKeys(Vec<String>),
    Hits(Hits),
    Findings(Findings),
    Stores(Vec<String>),
    News(bool, Vec<Instruction>),
    Serving(Arc<Choice>),
    /// The partitions that the node could read, each with the upload that it read them from.
    Values(Vec<(Part, UploadId)>),
    Saved(u64),
    /// To its caller the same as no answer, but sooner.
    Error,
}

pub struct Call {
    from: Option<NodeId>,
    message: Message,
    /// Absent for a repeat, and for a call that arrives after its timeout.
    waiter: Option<Waiter>,
}

#[derive(Clone, Copy)]
struct Waiter {
    task: TaskId,
    call: u64,
    deadline_ms: u64,
}

/// A task's way to the world.
pub struct Link {
    pub world: Arc<Mutex<World>>,
    pub task: TaskId,
    /// The node that the task runs on, or `None` for the operator.
    pub from: Option<NodeId>,
}

impl Link {
    pub fn with<T>(&self, action: impl FnOnce(&mut World) -> T) -> T {
        action(&mut self.world.lock().unwrap())
    }

    pub async fn call(&self, node: NodeId, request: Request) -> Option<Reply> {
        let reply = self.send(Message::To(node, request)).await;
        if let Some(own) = self.from {
            self.with(|world| world.live(own).suspects[usize::from(node)] = reply.is_none());
        }
        reply
    }

    pub async fn call_for_report(&self, node: NodeId, request: Request) -> Option<Report> {
        let Reply::Report(report) = self.call(node, request).await? else { unreachable!() };
        Some(report)
    }

    pub async fn send(&self, message: Message) -> Option<Reply> {
        let call = self.with(|world| world.send(self.task, self.from, message));
        self.answer(call).await.filter(|reply| !matches!(reply, Reply::Error))
    }

    pub async fn sleep(&self, duration_ms: u64) {
        let call = self.with(|world| {
            let call = world.next_id();
            world.after(duration_ms, Event::Answer { task: self.task, call, reply: None });
            call
        });
        self.answer(call).await;
    }

    async fn answer(&self, call: u64) -> Option<Reply> {
        let take = || self.with(|world| world.answers.remove(&call));
        std::future::poll_fn(|_| take().map_or(Poll::Pending, Poll::Ready)).await
    }
}

impl World {
    fn send(&mut self, task: TaskId, from: Option<NodeId>, message: Message) -> u64 {
        use Request::{AbsentKeys, Inspect, Read};
        let is_patient = matches!(
            message,
            Message::Save { .. } | Message::To(_, Inspect { .. } | AbsentKeys(..) | Read(..))
        );
        let deadline_ms = self.now_ms + if is_patient { LATEST_MS } else { TIMEOUT_MS };
        let waiter = Waiter { task, call: self.next_id(), deadline_ms };
        if self.mishap() {
            let delay_ms = self.random.u64(..LATEST_MS);
            self.after(delay_ms, Event::Deliver(Call { from, message: message.clone(), waiter: None }));
        }
        // The API server, object storage and cold reads are often slow, which widens the gaps inside a pass.
        let slowness_ms =
            if is_patient && self.stormy && self.one_in(3) { self.random.u64(..1_000) } else { 0 };
        let delay_ms = self.transit_ms().map(|delay_ms| delay_ms + slowness_ms);
        let is_in_time = delay_ms.is_some_and(|delay_ms| self.now_ms + delay_ms < deadline_ms);
        if let Some(delay_ms) = delay_ms {
            self.after(
                delay_ms,
                Event::Deliver(Call { from, message, waiter: is_in_time.then_some(waiter) }),
            );
        }
        if !is_in_time {
            self.reply(waiter, None);
        }
        waiter.call
    }

    fn mishap(&mut self) -> bool {
        self.random.u32(..1_000) < self.loss_per_mille
    }

    /// `None` for a message that is lost.
    fn transit_ms(&mut self) -> Option<u64> {
        let most_ms = if self.mishap() { LATEST_MS } else { 6 };
        (!self.mishap()).then(|| self.random.u64(1..most_ms))
    }

    pub fn deliver(&mut self, Call { from, message, waiter }: Call) {
        let reply = match message {
            Message::To(node, request) => self.serve(from, node, request),
            Message::Save { store, record, expected_version } => {
                Some(self.save_record(store, *record, expected_version).map_or(Reply::Error, Reply::Saved))
            }
        };
        if let Some(waiter) = waiter {
            self.reply(waiter, reply);
        }
    }

    /// The answer or the timeout, whichever comes first.
    fn reply(&mut self, Waiter { task, call, deadline_ms }: Waiter, reply: Option<Reply>) {
        let left_ms = deadline_ms - self.now_ms;
        match self.transit_ms().filter(|&delay_ms| reply.is_some() && delay_ms < left_ms) {
            Some(delay_ms) => self.after(delay_ms, Event::Answer { task, call, reply }),
            None => self.after(left_ms, Event::Answer { task, call, reply: None }),
        }
    }

    fn save_record(&mut self, store: StoreId, record: Record, expected_version: u64) -> Option<u64> {
        if expected_version != self.stores[store].record_version {
            return None;
        }
        let latest = record.history.first().map(|entry| (entry.change, &entry.channel));
        self.say(format_args!("store {store} saved {:?} after {latest:?}: {:?}", record.swap(), record.plan));
        self.witness_save(store, &record);
        if record.plan.epoch > self.stores[store].record.plan.epoch {
            self.read_across_swap(store);
        }
        let store = &mut self.stores[store];
        store.record = record;
        store.record_version += 1;
        Some(store.record_version)
    }
}
