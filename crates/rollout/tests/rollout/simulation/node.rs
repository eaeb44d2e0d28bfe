//! A node's process: the production [`Follower`]s, with a disk and a network that are only pretended.

use std::sync::Arc;

use futures::future::join_all;
use lockstep_rollout::{
    Accepted, Cause, Follower, Gossip, Instruction, NodeId, Reason, Release, Report, Start, Sweeper, Table,
    unreadiness,
};

use super::disk::Disk;
use super::network::{Link, Reply, Request};
use super::sabotage::Sabotage;
use super::shares::Job;
use super::source::Files;
use super::tasks::Chore;
use super::world::{Event, MOST_NODES, STORES, StoreId, World, store_named};

const TICK_MS: u64 = 150;
const GRACE_MS: u64 = 3_000;

#[derive(Default)]
pub struct Node {
    pub disk: Disk,
    pub process: Option<Process>,
    pub cut_off_until_ms: u64,
    pub ignores_checks_until_ms: u64,
    /// It runs the release before this one.
    pub is_old: bool,
    pub ignores_inspections_until_ms: u64,
    /// Manifests arrive, and files never do.
    pub is_slow: bool,
    /// When a fault last took something that the node had reported.
    pub lost_at_ms: u64,
    /// When its process last stopped, or a file or manifest last arrived.
    pub changed_at_ms: u64,
    /// Whether it has stored all that its peers knew, since its volume was last empty.
    pub has_caught_up: bool,
    /// The template that its pod was made from.
    pub template: u64,
    /// How many greetings each peer has sent it.
    pub greeted: [u32; MOST_NODES as usize],
}

pub struct Process {
    pub incarnation: u64,
    pub followers: Vec<Follower>,
    /// When it last took a new plan.
    pub planned_at_ms: u64,
    pub start: Start,
    pub gossip: Gossip,
    /// When the next round is set for; `None` while one is waited for.
    pub round_at_ms: Option<u64>,
    /// The cluster's size, as the operator last gave it.
    pub told: NodeId,
    pub suspects: [bool; MOST_NODES as usize],
    pub jobs: Vec<Job>,
    pub sweeper: Sweeper,
    pub is_sweep_due: bool,
    /// Found at the start, and listed by no manifest since.
    pub unlisted: [Files; STORES.len()],
}

impl World {
    pub fn node(&mut self, id: NodeId) -> &mut Node {
        &mut self.nodes[usize::from(id)]
    }

    pub fn disk(&self, id: NodeId) -> &Disk {
        &self.nodes[usize::from(id)].disk
    }

    pub fn process(&self, id: NodeId) -> Option<&Process> {
        self.nodes[usize::from(id)].process.as_ref()
    }

    pub fn live(&mut self, id: NodeId) -> &mut Process {
        self.node(id).process.as_mut().unwrap()
    }

    pub fn is_alive(&self, id: NodeId, incarnation: u64) -> bool {
        self.process(id).is_some_and(|process| process.incarnation == incarnation)
    }

    pub fn is_reachable(&self, id: NodeId) -> bool {
        self.process(id).is_some() && self.nodes[usize::from(id)].cut_off_until_ms <= self.now_ms
    }

    pub fn unreadiness(&self, id: NodeId) -> Option<String> {
        let Some(Process { start, followers, .. }) = self.process(id) else {
            return Some("it is down".into());
        };
        unreadiness(*start, followers, |table, placement| self.progress(id, table, placement))
    }

    pub fn start(&mut self, id: NodeId) {
        if id >= self.running || self.process(id).is_some() {
            return;
        }
        self.say(format_args!("node {id} starts"));
        let (incarnation, seed) = (self.next_id(), self.random.u64(..));
        if self.is_sabotaged(Sabotage::ForgetPlans) {
            self.node(id).disk.plans = Default::default();
            self.forget(id);
        }
        let disk = self.disk(id);
        let follower = |store: StoreId| match disk.plans[store].clone() {
            Some(stored) => Follower::restore(id, stored, self.now_ms),
            None => Follower::new(id, STORES[store]),
        };
        let mut unlisted = disk.files;
        for upload in self.uploads.iter().filter(|upload| disk.has_manifest(upload.id)) {
            unlisted[upload.store()] &= !upload.files();
        }
        self.node(id).process = Some(Process {
            incarnation,
            followers: self.store_ids().map(follower).collect(),
            planned_at_ms: self.now_ms,
            start: Start::new(disk.is_blank()),
            gossip: Gossip::new(id, seed),
            round_at_ms: Some(self.now_ms),
            told: self.running,
            suspects: Default::default(),
            jobs: Vec::new(),
            sweeper: Sweeper::default(),
            is_sweep_due: false,
            unlisted,
        });
        self.after(TICK_MS, Event::NodeTick(id, incarnation));
        self.store_ids().for_each(|store| self.begin(id, Chore::WatchFence(store)));
        self.review_shares(id);
        self.begin_round(id);
    }

    pub fn stop(&mut self, id: NodeId) {
        let Some(process) = self.node(id).process.take() else { return };
        self.node(id).changed_at_ms = self.now_ms;
        if process.followers.iter().any(|follower| follower.unsaved().is_some()) {
            self.witness_loss(id);
        }
    }

    pub fn wipe(&mut self, id: NodeId) {
        self.say(format_args!("node {id} loses its volume"));
        self.node(id).disk = Disk::default();
        self.forget(id);
    }

    /// Call when the node has lost a stored plan.
    pub fn forget(&mut self, id: NodeId) {
        self.node(id).has_caught_up = false;
        self.witness_loss(id);
    }

    pub fn serve(&mut self, from: Option<NodeId>, id: NodeId, request: Request) -> Option<Reply> {
        let is_cut_off = |peer: NodeId| self.nodes[usize::from(peer)].cut_off_until_ms > self.now_ms;
        if !self.is_reachable(id) || from.is_some_and(is_cut_off) {
            return None;
        }
        let ignores_checks = self.now_ms < self.node(id).ignores_checks_until_ms;
        let ignores_inspections = self.now_ms < self.node(id).ignores_inspections_until_ms;
        let reply = match request {
            Request::Report(store) => Reply::Report(self.report(id, store)),
            Request::Instruction(store) => {
                Reply::Instruction(self.live(id).followers[store].instruction().clone().into())
            }
            Request::Instruct(instruction) => {
                self.accept(id, &instruction)?;
                self.report(id, store_named(&instruction.store))
                    .acknowledge()
                    .map_or(Reply::Error, Reply::Report)
            }
            Request::Inspect { .. } if ignores_inspections => return None,
            Request::Inspect { url, digest } => Reply::Inspection(self.inspect(id, &url, digest)),
            Request::AbsentKeys(..) | Request::Hits(_) | Request::Survey(_) if ignores_checks => return None,
            // It reads the disk, so it is late more often than other calls.
            Request::Survey(_) if self.stormy && self.one_in(6) => return None,
            Request::Hits(upload) => Reply::Hits(self.hits(id, upload)),
            Request::Survey(survey) => self.survey(id, &survey).map_or(Reply::Error, Reply::Findings),
            Request::AbsentKeys(table, keys) => {
                self.absent_keys(id, &table, keys).map_or(Reply::Error, Reply::AbsentKeys)
            }
            Request::Stores => {
                let instructions = self.live(id).followers.iter().map(Follower::instruction);
                let kept = instructions.filter(|instruction| instruction.plan.kept().next().is_some());
                Reply::Stores(kept.map(|instruction| instruction.store.clone()).collect())
            }
            Request::Greet(known) => self.answer_greeting(id, from?, &known),
            Request::Serving(store, pin) => self.answer_relay(id, store, pin)?,
            Request::Read(choice, parts) => self.answer_forward(id, &choice, &parts),
        };
        // Crashing around an answer is the worst timing: the caller believes what is no longer so.
        if self.stormy && self.one_in(200 * self.stores.len() as u32) {
            self.crash(id);
            if self.one_in(2) {
                self.wipe(id);
            }
            return self.one_in(2).then_some(reply);
        }
        Some(reply)
    }

    /// `None` if the node answers with an error, which only a sabotaged one does.
    pub fn accept(&mut self, id: NodeId, instruction: &Instruction) -> Option<()> {
        let (store, now_ms) = (store_named(&instruction.store), self.now_ms);
        let was_instructed = self.live(id).is_instructed();
        let instruction = self.as_understood_by(id, instruction);
        let instruction = self.tamper_with_instruction(id, store, &instruction)?;
        let accepted = self.live(id).followers[store].accept(&instruction, now_ms, GRACE_MS);
        if accepted == Accepted::Nothing {
            return Some(());
        }
        let Instruction { plan, release, .. } = &*instruction;
        self.say(format_args!("node {id} takes {:?} {release:?} of store {store}", plan.number()));
        if accepted == Accepted::NewPlan {
            self.live(id).planned_at_ms = now_ms;
            self.save_plan(id, store);
            self.review_shares(id);
            if *release == Release::Fence {
                self.begin(id, Chore::WatchFence(store));
            }
            if !was_instructed && self.live(id).is_instructed() {
                self.change_gossip(id, Gossip::start_over);
            }
        }
        self.witness_reads(store);
        Some(())
    }

    fn save_plan(&mut self, id: NodeId, store: StoreId) {
        let Node { disk, process, .. } = &mut self.nodes[usize::from(id)];
        let follower = &mut process.as_mut().unwrap().followers[store];
        if self.now_ms < disk.saves_fail_until_ms {
            follower.note_save(Err(Cause::new(Reason::DiskError, "read-only file system")));
        } else {
            (disk.plans[store], disk.unreadable[store]) = (Some(follower.instruction().clone()), false);
            follower.note_save(Ok(()));
        }
    }

    fn report(&self, id: NodeId, store: StoreId) -> Report {
        let Process { followers, incarnation, .. } = self.process(id).unwrap();
        let progress = |table: &Table, placement: &_| self.progress(id, table, placement);
        let is_intact = |table: &Table, partition| self.has_partition(id, table, partition);
        let report = followers[store].report(*incarnation, progress, is_intact);
        self.tamper_with_report(self.as_reported_by(id, report))
    }

    pub fn tick(&mut self, id: NodeId, incarnation: u64) {
        if !self.is_alive(id, incarnation) {
            return;
        }
        self.after(TICK_MS, Event::NodeTick(id, incarnation));
        let (now_ms, mut has_expired) = (self.now_ms, false);
        for store in self.store_ids() {
            let stored = self.disk(id).plans[store].as_ref().map(|stored| stored.release);
            let follower = &mut self.live(id).followers[store];
            has_expired |= follower.expire(now_ms);
            // A release is stored at leisure, so a crash may bring the fence back.
            if follower.unsaved().is_some() || stored.is_some_and(|old| old != follower.instruction().release)
            {
                self.save_plan(id, store);
            }
        }
        let Process { start, followers, .. } = self.live(id);
        if start.is_confirmed() && followers.iter().all(|follower| follower.unsaved().is_none()) {
            self.node(id).has_caught_up = true;
        }
        let before = (self.disk(id).files, self.disk(id).manifests);
        let has_fetched = self.fetch(id);
        if before != (self.disk(id).files, self.disk(id).manifests) {
            self.node(id).changed_at_ms = now_ms;
        }
        if has_fetched || has_expired || self.live(id).is_sweep_due {
            self.review_shares(id);
        }
    }
}

impl Process {
    pub fn is_instructed(&self) -> bool {
        self.followers.iter().any(Follower::is_instructed)
    }
}

/// If no release comes in time, fences the peers and releases the store.
pub async fn watch_fence(link: Link, id: NodeId, store: StoreId) -> Option<()> {
    let now_ms = || link.with(|world| world.now_ms);
    let deadline_ms = link.with(|world| world.live(id).followers[store].fence_deadline_ms())?;
    link.sleep(deadline_ms.saturating_sub(now_ms())).await;
    let now_ms = now_ms();
    let (fence, peers) = link.with(|world| world.live(id).followers[store].overdue_fence(now_ms))?;
    let fence = Arc::new(fence);
    let send = |peer| link.call_for_report(peer, Request::Instruct(fence.clone()));
    let answers = join_all(peers.into_iter().map(send)).await;
    link.with(|world| {
        world.live(id).followers[store].peers_fenced(fence.plan.epoch, &answers);
        world.witness_reads(store);
    });
    Some(())
}
