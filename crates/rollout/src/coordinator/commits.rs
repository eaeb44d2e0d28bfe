//! The records that open a new epoch: for a push, for a channel, and for a move.

use crate::coordinator::candidate::{Candidate, Role};
use crate::coordinator::planner::{Planner, as_wished};
use crate::coordinator::staging::Reports;
use crate::{Change, Kept, Record, Served};

pub(crate) struct Commits<'a> {
    pub planner: &'a Planner<'a>,
    pub record: &'a Record,
    pub reports: &'a Reports,
    pub now_ms: u64,
}

impl Commits<'_> {
    /// One at most, since what has passed its checks did so against the version that serves now.
    pub fn next(&self) -> Option<Record> {
        self.target().or_else(|| self.channel()).or_else(|| self.movement())
    }

    /// Sends a channel's readers back to the serving version. That needs no files and no checks.
    pub fn closing(&self) -> Option<Record> {
        let plan = &self.record.plan;
        // Its readers would otherwise go back for the moment until it serves.
        let is_promoted = |kept: &Kept| {
            let is_coming = |it: &Candidate<'_>| {
                it.role == Role::Chosen && it.obstacle().is_none_or(|cause| cause.reason.is_wait())
            };
            plan.target.as_ref().is_some_and(|target| {
                target.version.digest == kept.version.digest
                    && self.planner.wishing_for(&target.version).any(is_coming)
            })
        };
        let is_barred = |kept: &Kept| self.record.bar_on(&Served::from(&kept.version).into()).is_some();
        let mut channels = plan.channels.iter();
        let (name, kept) =
            channels.find(|(name, kept)| is_barred(kept) || !self.is_wished(name) && !is_promoted(kept))?;
        let mut next = self.record.clone();
        next.plan.channels.remove(name);
        Some(self.open_epoch(next, (kept, Some(name)), Change::Closed))
    }

    /// Serves the target.
    fn target(&self) -> Option<Record> {
        let target = self.record.plan.target.as_ref()?;
        let chosen = self.planner.wishing_for(&target.version).find(|it| it.role == Role::Chosen)?;
        let kept = self.ready(chosen, target)?;
        let mut next = self.record.clone();
        next.plan.target = None;
        let replaced = next.plan.serving.replace(kept.clone());
        let change = if self.record.has_served(&kept.version) { Change::Rollback } else { Change::Push };
        next.plan.retained.retain(|other| other.version.number != kept.version.number);
        next.plan.retained.splice(0..0, replaced);
        next.plan.retain(chosen.wish.retain);
        next.plan
            .channels
            .retain(|name, other| self.is_wished(name) || other.version.digest != kept.version.digest);
        Some(self.open_epoch(next, (&kept, None), change))
    }

    /// Puts a version on its channel.
    fn channel(&self) -> Option<Record> {
        let plan = &self.record.plan;
        let mut coming = self
            .planner
            .candidates
            .iter()
            .filter(|it| it.role == Role::OnChannel && it.on_channel(plan).is_none());
        coming.find_map(|candidate| {
            let (name, version) = candidate.wish.channel.as_ref().zip(candidate.version.as_ref())?;
            let kept = self.ready(candidate, plan.find(version.number).filter(|kept| kept.is(version))?)?;
            let (kept, mut next) = (as_wished(&kept, candidate), self.record.clone());
            next.plan.channels.insert(name.clone(), kept.clone());
            Some(self.open_epoch(next, (&kept, Some(name)), Change::Push))
        })
    }

    /// Serves a live version from its new placements, if those are staged.
    fn movement(&self) -> Option<Record> {
        let plan = &self.record.plan;
        let serving = plan.serving.iter().map(|kept| (kept, None));
        serving.chain(plan.channels.iter().map(|(name, kept)| (kept, Some(name)))).find_map(
            |(kept, channel)| {
                let moves: Vec<_> =
                    kept.tables.iter().filter_map(|it| Some((&it.table, it.moving_to.as_ref()?))).collect();
                if moves.is_empty() || !self.planner.is_staged(plan, &kept.version, &moves, self.reports) {
                    return None;
                }
                let mut next = self.record.clone();
                let moved =
                    channel.map_or(next.plan.serving.as_mut(), |name| next.plan.channels.get_mut(name))?;
                for placed in &mut moved.tables {
                    placed.placement = placed.destination().clone();
                    placed.moving_to = None;
                }
                Some(self.open_epoch(next, (kept, channel), Change::Rebalance))
            },
        )
    }

    /// The version as it goes live, if it has passed its checks and is staged on every node that must have it.
    fn ready(&self, candidate: &Candidate<'_>, kept: &Kept) -> Option<Kept> {
        let (plan, version) = (&self.record.plan, candidate.version.as_ref()?);
        if !candidate.clearance()?.covers(&kept.version)
            || !self.planner.is_staged(plan, version, &kept.shares(), self.reports)
        {
            return None;
        }
        let mut kept = kept.clone();
        for placed in &mut kept.tables {
            (placed.staged, placed.comparison) = (true, self.planner.comparison(version, &placed.table));
        }
        Some(kept)
    }

    /// As with the serving version, a wish that is held or refused leaves a channel's readers where they are.
    fn is_wished(&self, channel: &str) -> bool {
        self.planner.candidates.iter().any(|it| it.wish.channel.as_deref() == Some(channel))
    }

    fn open_epoch(
        &self,
        mut record: Record,
        (kept, channel): (&Kept, Option<&String>),
        change: Change,
    ) -> Record {
        // A member of either placement may answer reads, also one that has started since `running` was counted.
        let members = self.record.plan.serving.iter().chain(&record.plan.serving).map(Kept::nodes);
        record.plan.nodes = members.fold(self.planner.running, u16::max);
        record.plan.epoch += 1;
        record.plan.revision += 1;
        record.note_commit_of(kept, channel.map(String::as_str), change, self.now_ms);
        record
    }
}
