//! Operators: the production [`reconcile`], polled by hand so that it can be killed at any await.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Context, Poll, Waker};

use lockstep_rollout::{
    Cause, Input, Inspection, Instruction, Ledger, NodeId, Nodes, Outcome, Record, Report, reconcile,
};

use super::network::{Caller, Reply, Request};
use super::world::{Event, STORE, Sabotage, World};

const PATIENCE_MS: u64 = 120_000;

type Pass = Pin<Box<dyn Future<Output = Result<Outcome, ()>>>>;

pub struct Simulation {
    world: Arc<Mutex<World>>,
    operators: Vec<Operator>,
}

#[derive(Default)]
struct Operator {
    pass: Option<Pass>,
    next_pass_ms: u64,
}

impl Simulation {
    pub fn new(mut world: World, operators: usize) -> Self {
        (0..operators).for_each(|operator| world.after(1, Event::Wake(operator)));
        Self {
            world: Arc::new(Mutex::new(world)),
            operators: (0..operators).map(|_| Operator::default()).collect(),
        }
    }

    pub fn world(&self) -> MutexGuard<'_, World> {
        self.world.lock().unwrap()
    }

    pub fn stop_operators(&mut self) {
        self.operators.clear();
    }

    pub fn run_for(&mut self, duration_ms: u64) -> Result<(), String> {
        let end_ms = self.world().now_ms + duration_ms;
        while self.world().now_ms < end_ms {
            let woken = self.world().step();
            if let Some(operator) = woken.filter(|&operator| operator < self.operators.len()) {
                self.advance(operator);
            }
            self.world().observer.broken.take().map_or(Ok(()), Err)?;
        }
        Ok(())
    }

    /// Runs until `obstacle` finds nothing.
    pub fn run_until(
        &mut self,
        goal: &str,
        obstacle: impl Fn(&World) -> Option<String>,
    ) -> Result<(), String> {
        let end_ms = self.world().now_ms + PATIENCE_MS;
        loop {
            self.run_for(1_000)?;
            let world = self.world();
            match obstacle(&world) {
                None => return Ok(()),
                Some(obstacle) if world.now_ms > end_ms => return Err(format!("no {goal}: {obstacle}")),
                Some(_) => {}
            }
        }
    }

    fn advance(&mut self, id: usize) {
        if self.operators[id].pass.is_none() && self.operators[id].next_pass_ms <= self.world().now_ms {
            self.operators[id].pass = Some(self.begin(id));
        }
        let Some(pass) = &mut self.operators[id].pass else { return };
        let polled = pass.as_mut().poll(&mut Context::from_waker(Waker::noop()));
        let mut world = self.world.lock().unwrap();
        let pause_ms = match polled {
            Poll::Pending if world.stormy && world.one_in(60) => {
                world.say(format_args!("operator {id} crashes"));
                world.random.u64(1..3_000)
            }
            Poll::Pending => return,
            Poll::Ready(Err(())) => 100,
            Poll::Ready(Ok(outcome)) => {
                // The bound stands in for a watch, which would start a pass at each edit.
                let pause_ms = outcome.again_in_ms.min(600);
                world.observer.outcome = Some(outcome);
                pause_ms
            }
        };
        world.after(pause_ms, Event::Wake(id));
        self.operators[id] = Operator { pass: None, next_pass_ms: world.now_ms + pause_ms };
    }

    fn begin(&self, id: usize) -> Pass {
        let world = self.world();
        let (record, wishes, topology) = (world.record.clone(), world.wishes.clone(), world.topology());
        let now_ms = world.now_ms;
        let link = || Link { world: self.world.clone(), operator: id, heard: Mutex::default() };
        let tolerated = wishes.iter().map(|wish| wish.max_unavailable).max().unwrap_or(0);
        let mut ledger =
            Writer { link: link(), version: world.record_version, epoch: record.plan.epoch, tolerated };
        let nodes = link();
        Box::pin(async move {
            let input = Input { store: STORE, record, wishes: &wishes, topology: &topology, now_ms };
            reconcile(&nodes, &mut ledger, input).await
        })
    }
}

/// One pass's way out.
struct Link {
    world: Arc<Mutex<World>>,
    operator: usize,
    heard: Mutex<BTreeMap<NodeId, Report>>,
}

impl Link {
    async fn call(&self, request: Request) -> Option<Reply> {
        let call = self.world.lock().unwrap().send(Caller::Operator(self.operator), request);
        let answer = |_: &mut Context<'_>| match self.world.lock().unwrap().answers.get_mut(&call) {
            Some(reply) => Poll::Ready(reply.take()),
            None => Poll::Pending,
        };
        std::future::poll_fn(answer).await
    }

    async fn call_for_report(&self, node: NodeId, request: Request) -> Option<Report> {
        let Reply::Report(report) = self.call(request).await? else { unreachable!() };
        if self.world.lock().unwrap().sabotage == Some(Sabotage::TrustOldReports) {
            self.heard.lock().unwrap().insert(node, report.clone());
        }
        Some(report)
    }
}

impl Nodes for Link {
    async fn report(&self, node: NodeId, _: &str) -> Option<Report> {
        let remembered = self.heard.lock().unwrap().get(&node).cloned();
        if remembered.is_some() {
            remembered
        } else {
            self.call_for_report(node, Request::Report(node)).await
        }
    }

    async fn instruction(&self, node: NodeId, _: &str) -> Option<Instruction> {
        let Reply::Instruction { instruction, .. } = self.call(Request::Instruction(node)).await? else {
            unreachable!()
        };
        Some(*instruction)
    }

    async fn instruct(&self, node: NodeId, instruction: &Instruction) -> Option<Report> {
        self.call_for_report(node, Request::Instruct(node, instruction.clone().into())).await
    }

    async fn inspect(
        &self,
        node: NodeId,
        url: &str,
        digest: Option<&str>,
    ) -> Option<Result<Inspection, Cause>> {
        let request = Request::Inspect(node, url.into(), digest.map(String::from));
        let Reply::Inspection(found) = self.call(request).await? else { unreachable!() };
        Some(found)
    }

    async fn absent_keys(&self, node: NodeId, _: &str, digest: &str, keys: &[String]) -> Option<Vec<String>> {
        let request = Request::AbsentKeys(node, digest.into(), keys.into());
        let Reply::AbsentKeys(absent) = self.call(request).await? else { unreachable!() };
        Some(absent)
    }
}

struct Writer {
    link: Link,
    version: u64,
    epoch: u64,
    tolerated: u16,
}

impl Ledger for Writer {
    type Error = ();

    async fn save(&mut self, record: &Record) -> Result<(), ()> {
        if std::mem::replace(&mut self.epoch, record.plan.epoch) < record.plan.epoch {
            self.link.world.lock().unwrap().witness_decision(record, self.tolerated);
        }
        let request = Request::Save { record: record.clone().into(), expected_version: self.version };
        let Some(Reply::Saved(version)) = self.link.call(request).await else { return Err(()) };
        self.version = version;
        Ok(())
    }
}
