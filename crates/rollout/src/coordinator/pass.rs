//! One pass over one store: recover, admit, stage, commit, fence, release, report.
//!
//! A pass may stop at any await, and two may run at once. A plan is always saved before a node hears
//! of it, so only a restored record can use one number for two plans. Nodes then get the record's.

use futures::future::join_all;

use crate::checks::inquiry::Inquiry;
use crate::coordinator::admission::Admission;
use crate::coordinator::clearing::Clearing;
use crate::coordinator::commits::Commits;
use crate::coordinator::planner::Planner;
use crate::coordinator::verdict::{Deadlines, Judge};
use crate::coordinator::{quota, recovery, room};
use crate::model::wish::DEFAULT_PROGRESS_DEADLINE_MS;
use crate::{
    Cause, Instruction, Ledger, NodeId, Nodes, Plan, Reason, Record, Release, Report, State, Swap, Topology,
    Verdict, Wish,
};

const BUSY_POLL_MS: u64 = 250;
/// Work that takes long is looked at less often, or many stores at once would spend their time on reports.
const LONGEST_BUSY_POLL_MS: u64 = 1_000;
const POLLS_PER_WAIT: u64 = 8;
const WAITING_POLL_MS: u64 = 2_000;
const IDLE_POLL_MS: u64 = 10_000;
/// Idle stores are polled at multiples of this, since waking a node costs more than its answer.
const IDLE_SLOT_MS: u64 = 1_000;

pub struct Input<'a> {
    pub store: &'a str,
    /// As just read from the ledger.
    pub record: Record,
    pub wishes: &'a [Wish],
    pub topology: &'a Topology,
    /// Unix time.
    pub now_ms: u64,
}

#[derive(Clone, Debug)]
pub struct Outcome {
    /// As last saved.
    pub record: Record,
    /// One for each wish, in order.
    pub verdicts: Vec<Verdict>,
    pub store: Verdict,
    /// When to run the next pass, if nothing changes before.
    pub again_in_ms: u64,
}

/// Takes a store as far toward its wishes as it can go without waiting. An idle store saves nothing.
///
/// # Errors
/// The ledger's. Read the record again and repeat.
pub async fn reconcile<N: Nodes, L: Ledger>(
    nodes: &N,
    ledger: &mut L,
    input: Input<'_>,
) -> Result<Outcome, L::Error> {
    let Input { store, record, wishes, topology, now_ms } = input;
    let mut pass =
        Pass { nodes, ledger, store, record, reports: vec![None; topology.running.into()], now_ms };

    pass.observe((0..topology.running).collect()).await;
    if let Some(cause) = pass.recover().await? {
        let store = Verdict { state: State::Reconciling(cause), ..Verdict::default() };
        let verdicts = vec![store.clone(); wishes.len()];
        return Ok(Outcome { record: pass.record, verdicts, store, again_in_ms: WAITING_POLL_MS });
    }
    if pass.record.swap() == Some(Swap::Pending) {
        pass.switch(false).await?;
    }

    let mut noted = pass.record.clone();
    noted.note_zones(topology);
    noted.note_bars(wishes);
    noted.note_formats(&pass.reports);
    let (zones, stand_in) = (noted.zones.clone(), noted.stand_in(wishes, now_ms));
    let mut inquiry = Inquiry::new(nodes, pass.live());
    let admission = Admission { inquiry: &inquiry, store, record: &noted, reports: &pass.reports };
    let mut candidates = admission.admit(wishes, stand_in.as_ref(), now_ms).await;
    let (running, plan) = (topology.running, &pass.record.plan);
    quota::enforce((store, &zones, running), plan, &mut candidates);
    let mut arranged = Planner { store, zones: &zones, running, candidates: &candidates }.arrange(plan);
    if room::is_exceeded_by(&arranged) {
        room::enforce((store, &zones, running), plan, &mut candidates);
        arranged = Planner { store, zones: &zones, running, candidates: &candidates }.arrange(plan);
    }
    pass.stage(noted, arranged).await?;
    let planner = Planner { store, zones: &zones, running, candidates: &candidates };
    let settled = planner.settle(&pass.record.plan, &pass.reports);
    pass.stage(pass.record.clone(), settled).await?;

    inquiry.live = pass.live();
    let clearing =
        Clearing { inquiry: &inquiry, store, plan: &pass.record.plan, reports: &pass.reports, now_ms };
    clearing.clear(&mut candidates).await;
    let planner = Planner { store, zones: &zones, running, candidates: &candidates };
    pass.commit(&planner, |commits| commits.next()).await?;
    while pass.commit(&planner, |commits| commits.closing()).await? {}
    let annotated = planner.annotate(&pass.record.plan);
    if annotated != pass.record.plan {
        pass.stage(pass.record.clone(), annotated).await?;
    }
    pass.conclude(&planner, wishes.len()).await
}

struct Pass<'a, N, L> {
    nodes: &'a N,
    ledger: &'a mut L,
    store: &'a str,
    record: Record,
    reports: Vec<Option<Report>>,
    now_ms: u64,
}

impl<N: Nodes, L: Ledger> Pass<'_, N, L> {
    /// A node that was silent once is left alone for the rest of the pass: it costs one timeout only.
    fn live(&self) -> Vec<NodeId> {
        self.nodes_where(|_| true)
    }

    fn nodes_where(&self, test: impl Fn(&Report) -> bool) -> Vec<NodeId> {
        let passes = |node: &NodeId| self.reports[usize::from(*node)].as_ref().is_some_and(&test);
        (0..self.reports.len() as NodeId).filter(passes).collect()
    }

    fn note_answers(&mut self, nodes: &[NodeId], answers: Vec<Option<Report>>) {
        for (&node, answer) in nodes.iter().zip(answers) {
            self.reports[usize::from(node)] = answer;
        }
    }

    async fn observe(&mut self, nodes: Vec<NodeId>) {
        let answers = join_all(nodes.iter().map(|&node| self.nodes.report(node, self.store))).await;
        self.note_answers(&nodes, answers);
    }

    async fn instruct(&mut self, nodes: Vec<NodeId>, instruction: &Instruction) {
        let answers = join_all(nodes.iter().map(|&node| self.nodes.instruct(node, instruction))).await;
        self.note_answers(&nodes, answers);
    }

    async fn save(&mut self, record: Record) -> Result<(), L::Error> {
        if record != self.record {
            self.ledger.save(&record).await?;
            self.record = record;
        }
        Ok(())
    }

    /// Catches up with nodes that know more than the record. If the reason is that another coordinator
    /// has moved on, the save fails. Gives a cause when it is not safe to go on.
    async fn recover(&mut self) -> Result<Option<Cause>, L::Error> {
        let numbers =
            (0..).zip(&self.reports).filter_map(|(node, report)| Some((report.as_ref()?.number(), node)));
        if let Some((number, node)) = numbers.max().filter(|(number, _)| *number > self.record.plan.number())
        {
            let found = self.nodes.instruction(node, self.store).await;
            let Some(found) = found.filter(|found| found.plan.number() >= number) else {
                let message = format!("no answer from node {node}, which knows a later plan");
                return Ok(Some(Cause::new(Reason::WaitingForNode, message)));
            };
            self.save(recovery::adopt(&self.record, found, self.now_ms)).await?;
        }
        let plan = &self.record.plan;
        // A node that was taken back to an earlier release would disagree on the next epoch too.
        let clashes = |report: &Report| {
            report.epoch == plan.epoch
                && !report.agrees_on_epoch(plan)
                && report.understands >= plan.format_for_nodes()
        };
        if !self.nodes_where(clashes).is_empty() {
            self.save(recovery::outnumber(&self.record, self.now_ms)).await?;
        }
        Ok(None)
    }

    /// Saves a plan, then sends it to the nodes that lack it.
    async fn stage(&mut self, mut record: Record, mut plan: Plan) -> Result<(), L::Error> {
        if plan != record.plan {
            plan.revision += 1;
            record.plan = plan;
        }
        self.save(record).await?;
        let fingerprint = self.record.plan.fingerprint();
        let behind =
            self.nodes_where(|report| report.fingerprint != fingerprint || report.release == Release::Fence);
        if !behind.is_empty() {
            self.instruct(behind, &self.record.instruction(self.store)).await;
        }
        Ok(())
    }

    fn commits<'p>(&'p self, planner: &'p Planner<'_>) -> Commits<'p> {
        Commits { planner, record: &self.record, reports: &self.reports, now_ms: self.now_ms }
    }

    /// Says whether there was anything to commit.
    async fn commit(
        &mut self,
        planner: &Planner<'_>,
        decide: fn(Commits<'_>) -> Option<Record>,
    ) -> Result<bool, L::Error> {
        if decide(self.commits(planner)).is_none() {
            return Ok(false);
        }
        // A node may have restarted or lost its volume since it last reported.
        self.observe(self.live()).await;
        let Some(committed) = decide(self.commits(planner)) else { return Ok(false) };
        self.save(committed).await?;
        self.switch(true).await.map(|()| true)
    }

    /// Fences, then releases. Only the pass that committed has seen enough to call the swap atomic.
    async fn switch(&mut self, committed_here: bool) -> Result<(), L::Error> {
        let before = self.reports.clone();
        let mut instruction = self.record.instruction(self.store);
        let Plan { epoch, nodes, .. } = instruction.plan;
        let everyone = |pass: &Self, test: &dyn Fn(&Report) -> bool| {
            let passed = pass.nodes_where(|report| report.epoch == epoch && test(report)).len();
            passed == pass.reports.len() && passed >= nodes.into()
        };

        let live = self.live();
        self.instruct(live.clone(), &instruction).await;
        // A fence that is not on disk does not survive a crash.
        let is_fenced = everyone(self, &|report| report.unsaved.is_none())
            && before.iter().flatten().all(|report| report.unsaved.is_none());
        instruction.release = if is_fenced { Release::Confirmed } else { Release::Forced };
        self.instruct(live, &instruction).await;

        // A node that restarted may have forgotten that it gave up waiting, or the fence itself.
        let incarnation = |report: &Option<Report>| report.as_ref().map(|report| report.incarnation);
        let is_atomic = committed_here
            && is_fenced
            && everyone(self, &|report| report.release == Release::Confirmed)
            && before.iter().map(incarnation).eq(self.reports.iter().map(incarnation));
        let mut record = self.record.clone();
        record.history[0].swap = if is_atomic { Swap::Atomic } else { Swap::Unconfirmed };
        self.save(record).await
    }

    async fn conclude(mut self, planner: &Planner<'_>, wishes: usize) -> Result<Outcome, L::Error> {
        let judge = Judge { planner, plan: &self.record.plan, reports: &self.reports };
        let mut deadlines =
            Deadlines { before: &self.record.waits, after: Default::default(), now_ms: self.now_ms };
        let mut verdicts = Vec::new();
        for candidate in planner.candidates {
            let Wish { number, progress_deadline_ms, .. } = *candidate.wish;
            let mut verdict = judge.version(candidate);
            let done_bytes = || judge.done_bytes(Some(number));
            deadlines.apply(number.to_string(), &mut verdict, done_bytes, progress_deadline_ms);
            verdicts.push(verdict);
        }
        let mut store = judge.store();
        let deadline_ms =
            planner.ruling_wish().map_or(DEFAULT_PROGRESS_DEADLINE_MS, |wish| wish.progress_deadline_ms);
        deadlines.apply("store".into(), &mut store, || judge.done_bytes(None), deadline_ms);
        // The stand-in has no object of its own to tell of it.
        for (verdict, candidate) in verdicts.split_off(wishes).into_iter().zip(&planner.candidates[wishes..])
        {
            if self.record.stand_in(&[], self.now_ms).is_some() {
                store.state = verdict.state.of_going_back_to(candidate.wish.number);
            }
        }
        let waits = deadlines.after;
        let waited_ms =
            waits.values().map(|wait| self.now_ms.saturating_sub(wait.since_ms)).min().unwrap_or(0);
        self.save(Record { waits, ..self.record.clone() }).await?;

        let activations = planner.candidates.iter().filter_map(|candidate| candidate.wish.activate_after_ms);
        let activations =
            activations.filter(|&time_ms| time_ms > self.now_ms).map(|time_ms| time_ms - self.now_ms);
        let polls = verdicts
            .iter()
            .chain(store.serving.then_some(&store))
            .map(|verdict| poll_ms(&verdict.state, waited_ms));
        let again_in_ms = polls.chain(activations).fold(IDLE_POLL_MS - self.now_ms % IDLE_SLOT_MS, u64::min);
        Ok(Outcome { record: self.record, verdicts, store, again_in_ms })
    }
}

fn poll_ms(state: &State, waited_ms: u64) -> u64 {
    match state {
        State::Reconciling(Cause {
            reason: Reason::Fetching | Reason::Switching | Reason::Rebalancing,
            ..
        }) => (waited_ms / POLLS_PER_WAIT).clamp(BUSY_POLL_MS, LONGEST_BUSY_POLL_MS),
        State::Reconciling(_) => WAITING_POLL_MS,
        State::Ready | State::Stalled(_) => IDLE_POLL_MS,
    }
}
