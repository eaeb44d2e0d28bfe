//! The clock, and an executor that polls by hand, so that a task can be killed at any await.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Context, Waker};

use lockstep_rollout::NodeId;

use super::network::Link;
use super::world::{Event, StoreId, World};
use super::{cluster, greetings, node, operator, reads, restarts};

pub type TaskId = u64;

#[derive(Clone, Debug)]
pub enum Task {
    /// A deposed operator works on beside the leader, for as long as the storm lasts.
    Operator {
        store: StoreId,
        is_deposed: bool,
    },
    Scaler,
    Restarter,
    /// For the process of this incarnation.
    Node(NodeId, u64, Chore),
}

#[derive(Clone, Debug)]
pub enum Chore {
    Greet(greetings::Round),
    WatchFence(StoreId),
    Batch(StoreId),
}

/// The output says nothing: it lets a task give up with `?`.
type Running = Pin<Box<dyn Future<Output = Option<()>>>>;

pub struct Simulation {
    world: Arc<Mutex<World>>,
    tasks: BTreeMap<TaskId, (Task, Running)>,
    has_operator: bool,
}

impl Simulation {
    pub fn new(world: World) -> Self {
        let mut simulation =
            Self { world: Arc::new(Mutex::new(world)), tasks: BTreeMap::new(), has_operator: false };
        simulation.start_operator();
        simulation
    }

    /// There is one thread, so waiting for the lock would be for ever.
    pub fn world(&self) -> MutexGuard<'_, World> {
        self.world.try_lock().unwrap()
    }

    pub fn start_operator(&mut self) {
        self.has_operator = true;
        let mut world = self.world();
        world.after(0, Event::Spawn(Task::Scaler));
        world.after(0, Event::Spawn(Task::Restarter));
        for store in world.store_ids() {
            for is_deposed in [false, true] {
                world.after(1, Event::Spawn(Task::Operator { store, is_deposed }));
            }
        }
    }

    pub fn stop_operator(&mut self) {
        self.has_operator = false;
        self.tasks.retain(|_, (task, _)| matches!(task, Task::Node(..)));
    }

    pub fn run_for(&mut self, duration_ms: u64) -> Result<(), String> {
        let end_ms = self.world().now_ms + duration_ms;
        loop {
            let mut world = self.world.lock().unwrap();
            world.broken.take().map_or(Ok(()), Err)?;
            let Some(next) = world.events.first_entry().filter(|next| next.key().0 <= end_ms) else {
                world.now_ms = end_ms;
                return Ok(());
            };
            let ((time_ms, _), event) = next.remove_entry();
            world.now_ms = time_ms;
            match *event {
                Event::Spawn(task) if self.has_operator || matches!(task, Task::Node(..)) => {
                    let id = world.next_id();
                    drop(world);
                    self.spawn(id, task);
                }
                Event::Answer { task, call, reply } if self.tasks.contains_key(&task) => {
                    world.answers.insert(call, reply);
                    drop(world);
                    self.poll(task);
                }
                Event::Spawn(_) | Event::Answer { .. } => {}
                Event::Deliver(call) => world.deliver(call),
                Event::NodeStart(node) => world.start(node),
                Event::NodeTick(node, incarnation) => world.tick(node, incarnation),
                Event::RoundDue(node) => world.begin_round(node),
                Event::Traffic => world.traffic(),
                Event::Fault => world.fault(),
                Event::Edit => world.edit(),
            }
        }
    }

    /// Runs until `obstacle` finds nothing, and complains if that takes longer than `patience_ms`.
    pub fn run_until(
        &mut self,
        complaint: &str,
        patience_ms: u64,
        obstacle: impl Fn(&World) -> Option<String>,
    ) -> Result<(), String> {
        let end_ms = self.world().now_ms + patience_ms;
        loop {
            self.run_for(500)?;
            let world = self.world();
            match obstacle(&world) {
                None => return Ok(()),
                Some(obstacle) if world.now_ms > end_ms => {
                    return Err(format!("at {} ms: {complaint}: {obstacle}", world.now_ms));
                }
                Some(_) => {}
            }
        }
    }

    fn spawn(&mut self, id: TaskId, task: Task) {
        let from = if let Task::Node(node, ..) = task { Some(node) } else { None };
        let link = Link { world: self.world.clone(), task: id, from };
        let running: Running = match task.clone() {
            Task::Operator { store, is_deposed } => Box::pin(operator::run(link, store, is_deposed)),
            Task::Scaler => Box::pin(cluster::scale(link)),
            Task::Restarter => Box::pin(restarts::run(link)),
            Task::Node(node, _, Chore::Greet(round)) => Box::pin(greetings::greet(link, node, round)),
            Task::Node(node, _, Chore::WatchFence(store)) => Box::pin(node::watch_fence(link, node, store)),
            Task::Node(node, _, Chore::Batch(store)) => Box::pin(reads::batch(link, node, store)),
        };
        self.tasks.insert(id, (task, running));
        self.poll(id);
    }

    fn poll(&mut self, id: TaskId) {
        let (task, running) = self.tasks.get_mut(&id).unwrap();
        let mut world = self.world.lock().unwrap();
        let is_killed = match *task {
            Task::Node(node, incarnation, _) => !world.is_alive(node, incarnation),
            Task::Operator { store, .. } if world.stormy && world.one_in(80) => {
                world.say(format_args!("an operator of store {store} crashes"));
                let pause_ms = world.random.u64(1..3_000);
                world.after(pause_ms, Event::Spawn(task.clone()));
                true
            }
            _ => false,
        };
        drop(world);
        if is_killed || running.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_ready() {
            self.tasks.remove(&id);
        }
    }
}

impl World {
    pub fn begin(&mut self, node: NodeId, chore: Chore) {
        let incarnation = self.live(node).incarnation;
        self.after(0, Event::Spawn(Task::Node(node, incarnation, chore)));
    }
}
