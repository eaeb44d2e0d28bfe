//! The next plan, from the present one, the wishes and the nodes' reports.

use crate::EVERY_NODE;
use crate::coordinator::admission::{Candidate, Role};
use crate::coordinator::staging::{Reports, assess};
use crate::{Cause, Change, Comparison, Kept, Placement, Plan, Reason, Record, Version, Wish};

#[derive(Clone, Copy)]
pub(crate) struct Planner<'a> {
    pub store: &'a str,
    /// The zone of each node that the spec asks for.
    pub zones: &'a [Option<String>],
    pub running: u16,
    pub candidates: &'a [Candidate<'a>],
}

impl Planner<'_> {
    /// What the nodes should hold. The serving version and its placement change only by a commit.
    pub fn arrange(&self, plan: &Plan) -> Plan {
        let mut next = Plan { target: None, held: Vec::new(), ..plan.clone() };
        let mut wanted: Vec<_> =
            self.candidates.iter().filter(|candidate| candidate.is_wanted(plan)).collect();
        // Of two objects for one version, the one that is not held counts.
        wanted.sort_by_key(|candidate| (candidate.wish.number, candidate.role == Role::Held));
        wanted.dedup_by_key(|candidate| candidate.wish.number);
        let mut retain = None;
        for Candidate { wish, role, version, .. } in wanted {
            let Some(version) = version else { continue };
            if let Some(serving) = next.serving.as_mut().filter(|kept| kept.version.number == wish.number) {
                serving.version = version.clone();
                serving.replicas = wish.replicas;
                retain = Some(wish.retain);
            } else if *role == Role::Chosen {
                // A retained version stays listed there too, in case the rollback is called off.
                next.target = self.keep(plan, wish, version);
            } else if plan.find_served(wish.number).is_none() {
                next.held.extend(self.keep(plan, wish, version));
            }
        }

        if let Some(count) = self.retain_now(plan).or(retain) {
            next.retain(count);
        }

        if let Some(serving) = &mut next.serving {
            self.follow(serving, serving.replicas, None);
        }
        // Others wait for the serving version's table, so that a partition has the same home in all.
        let model = next.serving.as_ref().and_then(|serving| serving.placements().next_back());
        for kept in next.target.iter_mut().chain(&mut next.held) {
            self.follow(kept, kept.replicas, model);
        }
        for kept in &mut next.retained {
            self.follow(kept, next.serving.as_ref().and_then(|serving| serving.replicas), model);
        }
        next
    }

    /// A lower `retain` counts before the swap, since the push may need that disk. Not during a rollback, which needs
    /// what is retained.
    fn retain_now(&self, plan: &Plan) -> Option<usize> {
        let chosen = self.candidates.iter().filter(|candidate| candidate.role == Role::Chosen);
        let last = chosen.rev().find(|it| it.is_wanted(plan) || it.is_barred() || it.is_rollback)?;
        (!last.is_rollback || last.is_barred()).then_some(last.wish.retain)
    }

    /// Notes the versions that are staged, and ends the moves that are done.
    pub fn settle(&self, plan: &Plan, reports: &Reports) -> Plan {
        let mut next = plan.clone();
        for kept in next.target.iter_mut().chain(&mut next.held).chain(&mut next.retained) {
            let is_staged = |placement: &&Placement| self.is_staged(plan, &kept.version, placement, reports);
            let Some(staged) = kept.placements().rev().find(is_staged).cloned() else { continue };
            kept.moving_to.take_if(|next| *next == staged);
            kept.placement = staged;
            kept.staged = true;
        }
        next
    }

    /// Notes the samples of the versions that wait. The manifests' figures alone are not worth a new plan.
    pub fn annotate(&self, plan: &Plan) -> Plan {
        let mut next = plan.clone();
        for kept in next.target.iter_mut().chain(&mut next.held) {
            kept.comparison =
                self.comparison(kept).filter(|it| it.sampled.is_some()).or(kept.comparison.take());
        }
        next
    }

    fn comparison(&self, kept: &Kept) -> Option<Comparison> {
        let own = self.candidates.iter().filter(|other| other.version.as_ref() == Some(&kept.version));
        let comparisons = own.filter_map(|other| other.comparison.as_ref());
        comparisons.max_by_key(|it| it.sampled.as_ref().map(|sampled| sampled.at_ms)).cloned()
    }

    /// The record that serves the target, if that has passed its checks and is staged on every node that must have it.
    pub fn commit_target(&self, record: &Record, reports: &Reports, now_ms: u64) -> Option<Record> {
        let plan = &record.plan;
        let target @ Kept { version, placement, .. } = plan.target.as_ref()?;
        let is_it =
            |other: &&Candidate<'_>| other.role == Role::Chosen && other.version.as_ref() == Some(version);
        let chosen = self.candidates.iter().find(is_it)?;
        if !chosen.clearance()?.covers(version) || !self.is_staged(plan, version, placement, reports) {
            return None;
        }
        let mut next = record.clone();
        next.plan.target = None;
        let comparison = self.comparison(target);
        let replaced = next.plan.serving.replace(Kept { staged: true, comparison, ..target.clone() });
        let change = if record.has_served(version) { Change::Rollback } else { Change::Push };
        next.plan.retained.retain(|kept| kept.version.number != version.number);
        next.plan.retained.splice(0..0, replaced);
        next.plan.retain(chosen.wish.retain);
        Some(self.open_epoch(plan, next, change, now_ms))
    }

    /// The record that serves the same version from its new placement, if that is staged.
    pub fn commit_move(&self, record: &Record, reports: &Reports, now_ms: u64) -> Option<Record> {
        let mut next = record.clone();
        let serving = next.plan.serving.as_mut()?;
        serving.placement = serving.moving_to.take()?;
        let is_staged = self.is_staged(&record.plan, &serving.version, &serving.placement, reports);
        is_staged.then(|| self.open_epoch(&record.plan, next, Change::Rebalance, now_ms))
    }

    /// The chosen wish speaks for the whole store.
    pub fn ruling_wish(&self) -> Option<&Wish> {
        self.candidates
            .iter()
            .find(|candidate| candidate.role == Role::Chosen)
            .map(|candidate| candidate.wish)
    }

    /// A rollback waits only for the last replica of a partition.
    pub fn max_unavailable(&self, version: &Version) -> u16 {
        if self.candidates.iter().any(|other| other.is_rollback && other.version.as_ref() == Some(version)) {
            return u16::MAX;
        }
        let mut wishes =
            self.candidates.iter().filter(|other| other.role != Role::Superseded).map(|other| other.wish);
        let wish = wishes.find(|wish| wish.number == version.number).or(self.ruling_wish());
        wish.map_or(0, |wish| wish.max_unavailable)
    }

    /// The replica count to plan for, or why the cluster cannot give it.
    pub fn replicas(&self, asked: Option<u8>, partitions: u32) -> Result<u8, Cause> {
        let nodes = self.zones.len();
        if asked == Some(EVERY_NODE) && nodes > 0 {
            return Ok(Placement::most_replicas(nodes, partitions));
        }
        let replicas = asked.unwrap_or(if nodes > 1 { 2 } else { 1 }).max(1);
        if usize::from(replicas) <= nodes {
            return Ok(replicas);
        }
        let message = format!(
            "store {} has {replicas} replicas and the cluster's spec.nodes is {nodes}; \
             raise spec.nodes or lower replicas",
            self.store
        );
        Err(Cause::new(Reason::TooFewNodes, message))
    }

    /// Every node's zone, or the wait for a node whose zone has never been seen.
    pub fn known_zones(&self) -> Result<Vec<String>, Cause> {
        let unscheduled =
            |node| Cause::new(Reason::WaitingForNode, format!("node {node} is not scheduled yet"));
        self.zones
            .iter()
            .enumerate()
            .map(|(node, zone)| zone.clone().ok_or_else(|| unscheduled(node)))
            .collect()
    }

    /// `None` if the version stays where it is. Asking for more replicas than there are nodes holds up no scaling.
    pub fn replicas_to_move_to(&self, kept: &Kept, asked: Option<u8>) -> Option<u8> {
        let possible = |asked| self.replicas(asked, kept.version.partitions).ok();
        let replicas = possible(asked).or_else(|| possible(Some(kept.placement.replicas())));
        replicas.filter(|&replicas| !self.has_shape(&kept.placement, replicas))
    }

    fn has_shape(&self, placement: &Placement, replicas: u8) -> bool {
        usize::from(placement.nodes()) == self.zones.len() && placement.replicas() == replicas
    }

    fn is_staged(&self, plan: &Plan, version: &Version, placement: &Placement, reports: &Reports) -> bool {
        assess(plan, version, placement, reports, self.max_unavailable(version)).obstacle.is_none()
    }

    fn open_epoch(&self, before: &Plan, mut record: Record, change: Change, now_ms: u64) -> Record {
        // A member of either placement may answer reads, also one that has started since `running` was counted.
        let members = before.serving.iter().chain(&record.plan.serving).map(|kept| kept.placement.nodes());
        record.plan.epoch += 1;
        record.plan.revision += 1;
        record.plan.nodes = members.fold(self.running, u16::max);
        record.note_commit(change, now_ms);
        record
    }

    /// A version keeps the placement that it has, so that going back to it needs no fetch.
    fn keep(&self, plan: &Plan, wish: &Wish, version: &Version) -> Option<Kept> {
        let (version, replicas) = (version.clone(), wish.replicas);
        if let Some(kept) = plan.find(wish.number).filter(|kept| kept.version.digest == version.digest) {
            let comparison = kept.comparison.clone().filter(|_| plan.find_served(wish.number).is_none());
            return Some(Kept { version, replicas, comparison, ..kept.clone() });
        }
        let model = plan.serving.as_ref().and_then(|serving| serving.placements().next_back());
        let place = |among: Self| {
            among.place(version.partitions, among.replicas(replicas, version.partitions).ok()?, model, model)
        };
        let placement = place(*self).or_else(|| place(self.without_unscheduled(plan, wish)?))?;
        Some(Kept { version, placement, moving_to: None, replicas, staged: false, comparison: None })
    }

    /// A scale-up whose pods do not come must not hold up a push. The version moves on to them when they do.
    fn without_unscheduled(&self, plan: &Plan, wish: &Wish) -> Option<Self> {
        let scheduled = self.zones.iter().position(Option::is_none)?;
        let nodes = match &plan.serving {
            Some(serving) => serving.placement.nodes().into(),
            None => Some(scheduled).filter(|&it| self.zones.len() - it <= wish.max_unavailable.into())?,
        };
        Some(Self { zones: self.zones.get(..nodes)?, ..*self })
    }

    /// Starts, redirects or calls off a move. Only the spec moves partitions: while the node and replica
    /// counts stand, so does the table.
    fn follow(&self, kept: &mut Kept, replicas: Option<u8>, model: Option<&Placement>) {
        let replicas = self.replicas_to_move_to(kept, replicas);
        let under_way = kept.moving_to.take();
        let Some(replicas) = replicas else { return };
        kept.moving_to = under_way
            .filter(|next| self.has_shape(next, replicas))
            .or_else(|| self.place(kept.version.partitions, replicas, model, Some(&kept.placement)));
        if let Some(next) = kept.moving_to.take_if(|_| !kept.staged) {
            kept.placement = next;
        }
    }

    fn place(
        &self,
        partitions: u32,
        replicas: u8,
        model: Option<&Placement>,
        previous: Option<&Placement>,
    ) -> Option<Placement> {
        match model.filter(|model| model.partitions() == partitions && self.has_shape(model, replicas)) {
            Some(model) => Some(model.clone()),
            None => {
                Some(Placement::plan(self.store, partitions, replicas, &self.known_zones().ok()?, previous))
            }
        }
    }
}
