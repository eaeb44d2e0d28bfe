//! Where each version and the store stand after a pass, in terms that a status can show.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::coordinator::candidate::{Candidate, Role};
use crate::coordinator::coverage::Coverage;
use crate::coordinator::planner::Planner;
use crate::coordinator::staging::{Reports, Staging, assess, unsaved, worst};
use crate::model::kept::Share;
use crate::model::record::Wait;
use crate::{Breach, Cause, Comparison, Kept, Placed, Plan, Reason, Release, Table, TableWish, Version};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Phase {
    #[default]
    Pending,
    Fetching,
    Staged,
    Serving,
    OnChannel,
    Superseded,
    Failed,
}

/// One of kstatus's three. Every pass tries again, so a stall ends by itself when its cause goes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum State {
    #[default]
    Ready,
    Reconciling(Cause),
    Stalled(Cause),
}

impl State {
    /// A store's state while barred data serves, from that of its stand-in.
    pub(crate) fn of_going_back_to(self, number: i64) -> Self {
        let told = |cause: Cause| {
            Cause::new(cause.reason, format!("going back to version {number}: {}", cause.message))
        };
        match self {
            Self::Ready => Self::Reconciling(told(Cause::new(Reason::Switching, "every node is staged"))),
            Self::Reconciling(cause) => Self::Reconciling(told(cause)),
            Self::Stalled(cause) => Self::Stalled(told(cause)),
        }
    }
}

impl From<Option<Cause>> for State {
    fn from(obstacle: Option<Cause>) -> Self {
        match obstacle {
            None => Self::Ready,
            Some(cause) if cause.reason.is_wait() => Self::Reconciling(cause),
            Some(cause) => Self::Stalled(cause),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Verdict {
    pub phase: Phase,
    pub state: State,
    /// Which of a tenant's terms stall it, if any do.
    pub breach: Option<Breach>,
    /// Whether unpinned reads see this version. A superseded one does while its successor is not ready.
    pub serving: bool,
    /// Whether the readers who ask for its channel see it.
    pub is_on_channel: bool,
    /// It serves or is on its channel, but some of its partitions have no replica.
    pub is_incomplete: bool,
    /// For a store: how many replicas of one live partition are missing on nodes that answer.
    pub missing_replicas: u8,
    /// Known once its manifests have been read.
    pub version: Option<Version>,
    /// That version's, in the order of their names.
    pub tables: Vec<Table>,
    /// By table: with the version that serves, or that served when this one replaced it.
    pub comparisons: BTreeMap<String, Comparison>,
    pub nodes: u16,
    pub staged_nodes: u16,
    /// Summed over the nodes, so each replica counts.
    pub done_bytes: u64,
    pub total_bytes: u64,
}

pub(crate) struct Judge<'a> {
    pub planner: &'a Planner<'a>,
    pub plan: &'a Plan,
    pub reports: &'a Reports,
}

impl Judge<'_> {
    pub fn version(&self, candidate: &Candidate<'_>) -> Verdict {
        let Candidate { version, tables, comparisons, .. } = candidate.clone();
        let verdict = self.standing(candidate);
        let breach = candidate.breach().filter(|_| !verdict.is_incomplete);
        // A channel's wish speaks of its channel, also where the same version serves everyone.
        let (serving, is_on_channel) = match candidate.wish.channel {
            Some(_) => (false, verdict.serving),
            None => (verdict.serving, false),
        };
        let phase =
            if is_on_channel && verdict.phase == Phase::Serving { Phase::OnChannel } else { verdict.phase };
        Verdict { phase, serving, is_on_channel, version, tables, comparisons, breach, ..verdict }
    }

    fn standing(&self, candidate: &Candidate<'_>) -> Verdict {
        let Candidate { wish, role, version, .. } = candidate;
        let obstacle = candidate.obstacle().cloned();
        let is_it = |kept: &&Kept| version.as_ref().is_some_and(|own| kept.is(own));
        let serving = match wish.channel {
            Some(_) => candidate.on_channel(self.plan),
            None => self.plan.serving.as_ref().filter(is_it),
        };
        let kept = serving.or_else(|| self.plan.kept().find(is_it));
        let staging = kept.map(|kept| self.staging(kept, &kept.shares())).unwrap_or_default();

        if let Some(loss) = serving.and_then(|kept| self.loss(kept)) {
            return incomplete(loss, &staging);
        }
        let (phase, obstacle) = match (role, serving, kept) {
            _ if candidate.is_barred() => (Phase::Failed, obstacle),
            (_, Some(_), _) if candidate.asks_too_much() => (Phase::Serving, obstacle),
            (Role::Superseded, Some(_), _) => (Phase::Serving, None),
            (Role::Superseded, None, _) => (Phase::Superseded, None),
            (_, Some(serving), _) => {
                (Phase::Serving, self.switch().or_else(|| first(self.movements(serving, |it| it.replicas))))
            }
            (_, None, None) => {
                let too_many = |it: &TableWish| self.planner.replicas(it.replicas, &it.name, 1).err();
                let unplaced =
                    || wish.tables.iter().find_map(too_many).or_else(|| self.planner.known_zones().err());
                let unplanned = || Cause::new(Reason::Fetching, "the nodes are about to be told");
                (Phase::Pending, Some(obstacle.or_else(unplaced).unwrap_or_else(unplanned)))
            }
            (_, None, Some(_)) if candidate.clearance().is_none() => {
                let unchecked = || Cause::new(Reason::Fetching, "the checks are about to run");
                (Phase::Fetching, Some(obstacle.or(staging.obstacle.clone()).unwrap_or_else(unchecked)))
            }
            (Role::Chosen | Role::OnChannel, None, Some(_)) => match staging.obstacle.clone() {
                None => (Phase::Staged, Some(Cause::new(Reason::Switching, "every node is staged"))),
                obstacle => (Phase::Fetching, obstacle),
            },
            // Once staged, a held version needs no more work: a restarting pod does not undo that.
            (Role::Held, None, Some(kept)) => match staging.obstacle.clone() {
                Some(cause) if !kept.is_staged() || !cause.reason.is_wait() => (Phase::Fetching, Some(cause)),
                _ => (Phase::Staged, None),
            },
        };
        verdict(phase, obstacle.into(), serving.is_some(), &staging)
    }

    /// The store is Ready when it serves, its files are in place and nothing has to move.
    pub fn store(&self) -> Verdict {
        let unsaved = (0..).zip(self.reports).find_map(|(node, report)| unsaved(node, report.as_ref()?));
        let Some(serving) = &self.plan.serving else {
            let uncommitted = || Cause::new(Reason::Fetching, "no version has been committed yet");
            let state = Some(unsaved.unwrap_or_else(uncommitted)).into();
            return verdict(Phase::Pending, state, false, &Staging::default());
        };
        let staging = self.staging(serving, &serving.shares());
        let coverages = self.plan.live_tables().map(|placed| Coverage::new(placed, self.reports));
        let missing_replicas = coverages.map(|coverage| coverage.missing_replicas()).max().unwrap_or(0);
        let (version, tables) =
            (Some(serving.version.clone()), serving.tables.iter().map(|it| it.table.clone()).collect());
        if let Some(loss) = self.loss(serving) {
            return Verdict { version, tables, missing_replicas, ..incomplete(loss, &staging) };
        }
        let as_asked = |placed: &Placed| placed.replicas;
        let mut obstacles: Vec<Cause> = unsaved.into_iter().chain(self.switch()).collect();
        obstacles.extend(self.movements(serving, as_asked));
        obstacles.extend(staging.shortfall);
        for kept in self.plan.channels.values() {
            obstacles.extend(self.loss(kept).into_iter().chain(self.movements(kept, as_asked)));
            obstacles.extend(self.staging(kept, &kept.shares()).shortfall);
        }
        for kept in &self.plan.retained {
            obstacles
                .extend(self.movements(kept, |placed| self.planner.retained_replicas(Some(serving), placed)));
        }
        obstacles.extend(self.plan.held.iter().flat_map(|kept| self.movements(kept, as_asked)));
        let destinations: Vec<_> = serving.tables.iter().map(|it| (&it.table, it.destination())).collect();
        let verdict =
            verdict(Phase::Serving, first(obstacles).into(), true, &self.staging(serving, &destinations));
        Verdict { version, tables, missing_replicas, ..verdict }
    }

    /// Bytes that have arrived for any placement of a version: while this changes, there is progress.
    pub fn done_bytes(&self, number: Option<i64>) -> u64 {
        let kept = self.plan.kept().filter(|kept| number.is_none_or(|number| number == kept.version.number));
        let tables = kept.flat_map(|kept| &kept.tables);
        let shares: Vec<_> =
            tables.flat_map(|it| it.placements().map(|placement| (&it.table, placement))).collect();
        assess(self.plan, &shares, self.reports, 0).done_bytes
    }

    fn staging(&self, kept: &Kept, shares: &[Share<'_>]) -> Staging {
        assess(self.plan, shares, self.reports, self.planner.max_unavailable(&kept.version))
    }

    fn loss(&self, kept: &Kept) -> Option<Cause> {
        let loss = |placed| Coverage::new(placed, self.reports).loss(kept.version.number);
        worst(&kept.tables.iter().filter_map(loss).collect::<Vec<_>>())
    }

    fn switch(&self) -> Option<Cause> {
        let epoch = self.plan.epoch;
        let lags = |node: &usize| {
            self.reports[*node]
                .as_ref()
                .is_some_and(|report| report.epoch != epoch || report.release == Release::Fence)
        };
        let node = (0..self.reports.len()).find(lags)?;
        Some(Cause::new(Reason::Switching, format!("node {node} has not released epoch {epoch}")))
    }

    /// Why the tables of a version are not yet placed as the spec asks.
    fn movements(&self, kept: &Kept, replicas: impl Fn(&Placed) -> Option<u8>) -> Vec<Cause> {
        kept.tables.iter().filter_map(|placed| self.movement(kept, placed, replicas(placed))).collect()
    }

    fn movement(&self, kept: &Kept, placed: &Placed, replicas: Option<u8>) -> Option<Cause> {
        let refusal = || self.planner.replicas(replicas, &placed.table.name, placed.table.partitions).err();
        let Some(replicas) = self.planner.replicas_to_move_to(placed, replicas) else { return refusal() };
        let obstacle = match &placed.moving_to {
            Some(next) => self.staging(kept, &[(&placed.table, next)]).obstacle,
            None => self.planner.known_zones().err(),
        };
        let (number, nodes) = (kept.version.number, self.planner.zones.len());
        let moving = format!("moving version {number} to {nodes} nodes with {replicas} replicas");
        Some(match obstacle {
            None => Cause::new(Reason::Rebalancing, moving),
            Some(Cause { reason, message }) => {
                let reason = if reason == Reason::Fetching { Reason::Rebalancing } else { reason };
                Cause::new(reason, format!("{moving}: {message}"))
            }
        })
    }
}

/// Too many replicas come last, or they would stall a scaling that is going well.
fn first(obstacles: Vec<Cause>) -> Option<Cause> {
    obstacles.into_iter().min_by_key(|cause| cause.reason == Reason::TooFewNodes)
}

fn verdict(phase: Phase, state: State, serving: bool, staging: &Staging) -> Verdict {
    let phase = if matches!(state, State::Stalled(_)) && !serving { Phase::Failed } else { phase };
    let &Staging { nodes, staged_nodes, done_bytes, total_bytes, .. } = staging;
    Verdict { phase, state, serving, nodes, staged_nodes, done_bytes, total_bytes, ..Verdict::default() }
}

fn incomplete(loss: Cause, staging: &Staging) -> Verdict {
    let phase = if loss.reason.is_wait() { Phase::Fetching } else { Phase::Failed };
    Verdict { is_incomplete: true, ..verdict(phase, Some(loss).into(), true, staging) }
}

/// Turns waits that have gone too long without progress into stalls.
pub(crate) struct Deadlines<'a> {
    pub before: &'a BTreeMap<String, Wait>,
    pub after: BTreeMap<String, Wait>,
    pub now_ms: u64,
}

impl Deadlines<'_> {
    pub fn apply(&mut self, name: String, verdict: &mut Verdict, done: impl Fn() -> u64, deadline_ms: u64) {
        let State::Reconciling(cause) = &verdict.state else { return };
        let done_bytes = done();
        // Progress is noted a few times per deadline, not in every pass, to spare the API server.
        let waited_ms = |wait: &Wait| self.now_ms.saturating_sub(wait.since_ms);
        let stands = |wait: &Wait| wait.done_bytes == done_bytes || waited_ms(wait) < deadline_ms / 10;
        let wait = self
            .before
            .get(&name)
            .copied()
            .filter(stands)
            .unwrap_or(Wait { since_ms: self.now_ms, done_bytes });
        if waited_ms(&wait) > deadline_ms {
            let message = format!("no progress for {} s: {}", deadline_ms / 1000, cause.message);
            verdict.state = State::Stalled(Cause::new(Reason::ProgressDeadlineExceeded, message));
            if !verdict.serving && !verdict.is_on_channel {
                verdict.phase = Phase::Failed;
            }
        }
        self.after.insert(name, wait);
    }
}
