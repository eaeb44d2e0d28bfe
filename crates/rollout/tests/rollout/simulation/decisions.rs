//! What a coordinator must never decide.

use lockstep_rollout::{
    Change, HistoryEntry, Kept, NodeId, Outcome, Phase, Placed, Placement, Plan, Progress, Record, Report,
    State, Swap, Verdict, Wish,
};

use super::network::TIMEOUT_MS;
use super::source::{Flaw, named};
use super::versions::{upload_of, uploads_of};
use super::world::{Store, StoreId, World};

/// From the reports that a comparison starts with to the last commit that it is evidence for.
const LONGEST_PUSH_MS: u64 = 20_000;

/// What a record's epoch gives to the readers whom it changed anything for.
fn committed<'a>(plan: &'a Plan, entry: &HistoryEntry) -> &'a Kept {
    entry.channel.as_ref().and_then(|name| plan.channels.get(name)).or(plan.serving.as_ref()).unwrap()
}

/// The entry of an epoch that was just committed, and not recovered.
fn decision(record: &Record) -> Option<&HistoryEntry> {
    record.history.first().filter(|it| it.change != Change::Recovery && record.swap() == Some(Swap::Pending))
}

impl World {
    pub fn witness_verdicts(&mut self, wishes: &[Wish], outcome: &Outcome) {
        for (wish, Verdict { phase, state, .. }) in wishes.iter().zip(&outcome.verdicts) {
            let is_approved = wish.hold && *phase == Phase::Staged && *state == State::Ready;
            let is_refused =
                wish.tables.iter().any(|table| self.uploads[named(&table.url)].may_never_serve());
            self.demand(!is_approved || !is_refused, || {
                format!("a refused version is shown as Ready: {wish:?}")
            });
        }
    }

    /// A coordinator that has read these wishes is about to commit.
    pub fn witness_decision(&mut self, store: StoreId, wishes: &[Wish], before: &Plan, record: &Record) {
        let Some(entry @ HistoryEntry { version: number, channel, change, .. }) = decision(record) else {
            return;
        };
        let (active, kept) =
            (wishes.iter().filter(|wish| !wish.is_held(self.now_ms)), committed(&record.plan, entry));
        let highest =
            |channel| active.clone().filter(|it| it.channel.as_ref() == channel).map(|it| it.number).max();
        let stands_in = channel.is_none() && record.bars.as_ref().is_some_and(|bars| bars.to == *number);
        let is_asked_for = highest(channel.as_ref()) == Some(*number) || stands_in;
        let is_promoted = highest(None) == Some(*number);
        match change {
            Change::Push | Change::Rollback => self.demand(is_asked_for, || {
                format!(
                    "version {number} of store {store} goes to readers of {channel:?}, who did not ask for it"
                )
            }),
            Change::Closed => self.witness_closing(store, wishes, before, record, is_promoted),
            Change::Rebalance | Change::Recovery => {}
        }

        let is_move = *change == Change::Rebalance;
        let was_there = |placed: &Placed| {
            is_move
                && committed(before, entry).table(&placed.table.name).unwrap().placement == placed.placement
        };
        // A channel's version may also be what a rollback goes to.
        let is_urgent = matches!(change, Change::Rollback | Change::Closed)
            || channel.is_some() && self.stores[store].observer.has_served(kept);
        let tolerated = wishes.iter().map(|wish| wish.max_unavailable).max().unwrap_or(0);
        let placed: Vec<&Placed> = kept.tables.iter().filter(|placed| !was_there(placed)).collect();
        self.witness_staging(store, record, &placed, if is_urgent { u16::MAX } else { tolerated });
    }

    /// What a node lost longer ago than one call takes, the coordinator must know of.
    fn witness_staging(&mut self, store: StoreId, record: &Record, tables: &[&Placed], tolerated: u16) {
        let is_long_empty = |node: NodeId, placed: &Placed| {
            let number = self.plan_on(node, store).map_or((0, 0), Plan::number);
            node < placed.placement.nodes()
                && number < (record.plan.epoch - 1, record.plan.revision)
                && self.nodes[usize::from(node)].lost_at_ms + TIMEOUT_MS < self.now_ms
                && !self.holds_share(node, placed)
        };
        let nodes = 0..self.nodes.len() as NodeId;
        let lacking: Vec<NodeId> =
            nodes.filter(|&node| tables.iter().any(|it| is_long_empty(node, it))).collect();
        let is_covered =
            |it: &&Placed| it.placement.rows().all(|row| row.iter().any(|&node| !is_long_empty(node, it)));
        let is_safe = tables.iter().all(is_covered) && lacking.len() <= tolerated.into();
        self.demand(is_safe || self.is_just_restored(store), || {
            format!("store {store} committed while nodes {lacking:?} lack their share")
        });
    }

    fn witness_closing(
        &mut self,
        store: StoreId,
        wishes: &[Wish],
        before: &Plan,
        record: &Record,
        is_promoted: bool,
    ) {
        let HistoryEntry { version: number, channel, .. } = &record.history[0];
        let (left, serving) = (committed(before, &record.history[0]), before.serving.as_ref().unwrap());
        if is_barred(record, left) {
            return;
        }
        self.demand(wishes.iter().all(|wish| wish.channel != *channel), || {
            format!("channel {channel:?} of store {store} is closed while a wish names it")
        });
        let keeps_tables = |wish: &Wish| serving.tables.iter().all(|it| wish.table(&it.table.name).is_some());
        let mut own = wishes.iter().filter(|wish| wish.number == *number);
        let will_pass = left.tables.iter().all(|placed| self.flaw(placed).is_none())
            && own.all(|wish| wish.terms.is_none() && (wish.may_remove_tables || keeps_tables(wish)));
        self.demand(!is_promoted || !will_pass || uploads_of(left) == uploads_of(serving), || {
            format!("the promotion of version {number} of store {store} sends its readers back")
        });
    }

    pub fn witness_report(&mut self, store: StoreId, node: NodeId, report: Option<&Report>) {
        let Store { record, observer, .. } = &mut self.stores[store];
        for placed in record.plan.serving.iter().flat_map(|kept| &kept.tables) {
            let progress = report.and_then(|report| report.progress(&placed.share()));
            if progress != Some(&Progress::Staged) {
                let health = observer.health.entry(placed.table.name.clone()).or_default();
                health.lacking_at_ms[usize::from(node)] = Some(self.now_ms);
                if let Some(Progress::Fetching { trouble: Some(_), .. }) = progress {
                    health.troubled_at_ms = Some(self.now_ms);
                }
            }
        }
    }

    /// A record is about to replace the stored one.
    pub fn witness_plan(&mut self, store: StoreId, record: &Record) {
        let (before, plan) = (&self.stores[store].record.plan, &record.plan);
        let waits =
            |number: &i64| plan.target.iter().chain(&plan.held).any(|it| it.version.number == *number);
        let fault = if !plan.refused.iter().chain(plan.bound_for.keys()).all(waits) {
            Some("a version is noted as waiting, and does not".into())
        } else if plan.epoch != before.epoch {
            decision(record).and_then(|entry| self.fault_of_commit(store, record, entry))
        } else {
            None
        };
        self.demand(fault.is_none(), || format!("store {store}: {}", fault.unwrap()));
    }

    fn fault_of_commit(&self, store: StoreId, record: &Record, entry: &HistoryEntry) -> Option<String> {
        let (Store { record: before, observer, .. }, number) = (&self.stores[store], entry.version);
        let (old, new) = (before.plan.serving.as_ref()?, committed(&record.plan, entry));
        let is_sent_back = |(name, kept): (&String, &Kept)| {
            entry.channel.as_ref() != Some(name)
                && uploads_of(kept) != uploads_of(record.plan.on_channel(name).unwrap())
        };
        if before.plan.channels.iter().any(is_sent_back) {
            return Some(format!("version {number} takes another channel's readers"));
        }
        if matches!(entry.change, Change::Rebalance | Change::Closed) {
            return None;
        }
        if is_barred(record, new) {
            return Some(format!("version {number} is barred, and was committed"));
        }
        if entry.change == Change::Rollback {
            return (!observer.has_served(new))
                .then(|| format!("version {number} has never served, and is called a rollback"));
        }
        if entry.channel.is_some() && observer.has_served(new) || self.is_just_restored(store) {
            return None;
        }
        let is_worse = |before: &Placed| {
            new.table(&before.table.name).is_some_and(|placed| self.is_worse(store, placed, before))
        };
        if old.tables.iter().any(is_worse) {
            return Some(format!("version {number} replaces one that it is worse than"));
        }
        let removes = old.tables.iter().any(|before| new.table(&before.table.name).is_none());
        (removes && !self.recipe(store, number).may_remove_tables)
            .then(|| format!("version {number} removes a table without consent"))
    }

    /// A flawed table follows a sound one only if that is lost: then any push with records is the remedy.
    fn is_worse(&self, store: StoreId, new: &Placed, old: &Placed) -> bool {
        let is_recent = |at_ms: Option<u64>| at_ms.is_some_and(|at_ms| self.now_ms < at_ms + LONGEST_PUSH_MS);
        let is_lost = self.stores[store].observer.health.get(&old.table.name).is_some_and(|health| {
            let mut holders = old.placement.rows().flatten();
            is_recent(health.troubled_at_ms)
                && holders.all(|&node| is_recent(health.lacking_at_ms[usize::from(node)]))
        });
        match self.flaw(new).filter(|_| self.flaw(old).is_none()) {
            None => false,
            Some(Flaw::Empty) => true,
            // The earlier release does not take NaN for null.
            Some(Flaw::GoesNan) if self.upgrade_template > 0 => false,
            Some(_) => !is_lost,
        }
    }

    fn flaw(&self, placed: &Placed) -> Option<Flaw> {
        self.uploads[upload_of(placed)].flaw
    }

    /// A coordinator has changed its plan. A table that is live and comes again must be placed where its files are.
    pub fn witness_arrangement(&mut self, store: StoreId, before: &Plan, plan: &Plan) {
        let shape = |placement: &Placement| (placement.nodes(), placement.replicas());
        let is_fetched_again = |new: &&Placed| {
            let is_twin = |old: &&Placed| old.table.digest == new.table.digest;
            let has_shape =
                |old: &Placed| old.moving_to.is_none() && shape(&old.placement) == shape(&new.placement);
            before.live_tables().filter(is_twin).any(has_shape)
                && !before
                    .tables()
                    .filter(is_twin)
                    .flat_map(Placed::placements)
                    .any(|old| *old == new.placement)
        };
        let waits = |kept: &Kept| before.target.iter().chain(&before.held).any(|it| it.is(&kept.version));
        let coming = plan.target.iter().chain(&plan.held).filter(|kept| !waits(kept));
        let again = coming.flat_map(|kept| &kept.tables).find(is_fetched_again);
        self.demand(again.is_none(), || format!("store {store} places an unchanged table anew: {again:?}"));
    }
}

/// A bar without a digest is on one number alone.
fn is_barred(record: &Record, Kept { version, .. }: &Kept) -> bool {
    record.bars.iter().flat_map(|bars| &bars.barred).any(|build| match &build.digest {
        Some(digest) => *digest == version.digest,
        None => (build.version, &build.url) == (version.number, &version.url),
    })
}
