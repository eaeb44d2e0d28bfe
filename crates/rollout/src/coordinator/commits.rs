//! The records that open a new epoch: for a push, for a channel, and for a move.

use crate::coordinator::candidate::{Candidate, Role};
use crate::coordinator::planner::{Planner, as_wished};
use crate::coordinator::staging::{Reports, assess};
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

    /// Sends a channel's readers back to the serving version. Like a rollback, that waits only for the last replica of
    /// a partition. With no word from the nodes, the record may be an old one that names files which are gone.
    pub fn closing(&self) -> Option<Record> {
        let plan = &self.record.plan;
        let is_barred = |kept: &Kept| self.record.bar_on(&Served::from(&kept.version).into()).is_some();
        let is_over = |(name, kept): &(&String, &Kept)| {
            is_barred(kept) || !self.is_wished(name) && !self.is_promoted(kept)
        };
        let (name, kept) = plan.channels.iter().find(is_over)?;
        if assess(plan, &plan.serving.as_ref()?.shares(), self.reports, u16::MAX).obstacle.is_some() {
            return None;
        }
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
        next.plan.refused.remove(&kept.version.number);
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
            if next.plan.held.extract_if(.., |held| held.is(version)).count() > 0 {
                next.plan.refused.remove(&version.number);
                next.plan.bound_for.remove(&version.number);
            }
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

    /// Whether a channel's data is on its way to serving everyone, perhaps after a rollback that goes first. Its
    /// readers would otherwise go back for the moment.
    fn is_promoted(&self, kept: &Kept) -> bool {
        let digest = &kept.version.digest;
        let is_coming = |it: &Candidate<'_>| {
            it.wish.channel.is_none()
                && it.role != Role::Superseded
                && !it.wish.is_held(self.now_ms)
                && it.version.as_ref().is_some_and(|version| version.digest == *digest)
                && it.obstacle().is_none_or(|cause| cause.reason.is_wait())
        };
        self.record.plan.serving.as_ref().is_some_and(|serving| serving.version.digest != *digest)
            && self.planner.candidates.iter().any(is_coming)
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
        let snapshot = self.planner.wishing_for(&kept.version).find_map(|it| it.wish.snapshot());
        record.note_commit_of((kept, channel.map(String::as_str)), snapshot, change, self.now_ms);
        record
    }
}
