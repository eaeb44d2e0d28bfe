//! The checks that read a version's files, once those are staged.

use lockstep_format::join_name;

use crate::checks::inquiry::Inquiry;
use crate::checks::refusals::{Clearance, CountPassed, SchemaPassed, TablePassed};
use crate::checks::sampling::Sampling;
use crate::coordinator::candidate::{Candidate, Role, Standing};
use crate::coordinator::coverage::Coverage;
use crate::coordinator::staging::Reports;
use crate::coordinator::tables::for_each_table;
use crate::{Cause, Comparison, Kept, Nodes, Placed, Plan, Reason, Wish};

pub(crate) struct Clearing<'a, N> {
    pub inquiry: &'a Inquiry<'a, N>,
    pub store: &'a str,
    pub plan: &'a Plan,
    pub reports: &'a Reports,
    pub now_ms: u64,
}

impl<N: Nodes> Clearing<'_, N> {
    pub async fn clear(&self, candidates: &mut [Candidate<'_>]) {
        for candidate in candidates.iter_mut() {
            let Candidate { wish, role, version: Some(version), comparisons, standing, .. } = candidate
            else {
                continue;
            };
            let Standing::Admitted(stay, admitted) = &*standing else { continue };
            let staged =
                || self.plan.kept().filter(|kept| kept.is_staged() && kept.version.digest == version.digest);
            let readable = staged().find(|kept| kept.tables.iter().all(|placed| self.is_readable(placed)));
            let Some(kept) = readable.or(staged().next()) else { continue };

            let mut figures: Vec<_> =
                kept.tables.iter().map(|it| comparisons.remove(&it.table.name)).collect();
            let mut work = Vec::new();
            for ((placed, admitted), comparison) in kept.tables.iter().zip(admitted).zip(&mut figures) {
                let judged = self.judge((wish, *role), (kept, placed), admitted, comparison);
                work.push((&*placed.table.name, judged));
            }
            let passed = for_each_table(work).await;
            let names = kept.tables.iter().map(|placed| placed.table.name.clone());
            comparisons.extend(names.zip(figures).filter_map(|(name, comparison)| Some((name, comparison?))));
            let passed = passed.map(|passed| passed.into_iter().flatten().collect::<Vec<_>>());
            match passed.map(|passed| Clearance::of_tables(kept, stay, &passed)) {
                Ok(Some(clearance)) => *standing = Standing::Cleared(clearance),
                Ok(None) => {}
                Err(cause) => *standing = Standing::Blocked(cause),
            }
        }
        bind_twins(candidates);
    }

    async fn judge(
        &self,
        (wish, role): (&Wish, Role),
        (kept, placed): (&Kept, &Placed),
        (count, schema): &(CountPassed, SchemaPassed),
        comparison: &mut Option<Comparison>,
    ) -> Result<Option<TablePassed>, Cause> {
        let (&Self { inquiry, reports, now_ms, .. }, table) = (self, &placed.table);
        let Some(checks) = wish.table(&table.name).map(|wished| &wished.checks) else { return Ok(None) };
        let store = &join_name(self.store, &table.name);
        let mut sampled = None;
        if let Some(serving) = &self.plan.serving
            && let Some(before) = serving.table(&table.name)
        {
            let against = serving.version.number;
            let sampling =
                Sampling { inquiry, store, against, reports, max_unavailable: wish.max_unavailable };
            let comparison =
                comparison.get_or_insert(Comparison::of_manifests(table, &before.table, against));
            let measure = sampling.compare(before, placed, checks.allow_schema_change, now_ms);
            let figures = checks.figures(comparison.sampled.clone(), role == Role::Held, now_ms, measure);
            sampled = Some(figures.await.map(|figures| &*comparison.sampled.insert(figures)));
        }
        let absent = async {
            // Each node that was asked would wait for the missing replica, and the whole pass with it.
            if !self.is_readable(placed) {
                let message = "checks.probeKeys waits for a partition that no answering node has";
                return Err(Cause::new(Reason::WaitingForNode, message));
            }
            inquiry.absent_keys(store, &kept.version, &checks.probe_keys).await
        };
        let samples = checks.samples(table, sampled)?;
        Ok(checks.clear(count, schema, &checks.probes(table, absent).await?, &samples))
    }

    fn is_readable(&self, placed: &Placed) -> bool {
        Coverage::new(placed, self.reports).is_complete()
    }
}

/// Two chosen objects may name one version with different checks. It must pass those of both.
fn bind_twins(candidates: &mut [Candidate<'_>]) {
    let is_chosen = |candidate: &Candidate<'_>| matches!(candidate.role, Role::Chosen | Role::OnChannel);
    let uncleared: Vec<_> =
        candidates.iter().filter(|c| is_chosen(c) && c.clearance().is_none()).cloned().collect();
    for candidate in candidates.iter_mut().filter(|c| is_chosen(c) && c.clearance().is_some()) {
        let named =
            |candidate: &Candidate<'_>| candidate.version.as_ref().map(|it| (it.number, it.digest.clone()));
        if let Some(twin) = uncleared
            .iter()
            .find(|twin| twin.wish.channel == candidate.wish.channel && named(twin) == named(candidate))
        {
            candidate.standing = twin.standing.clone();
        }
    }
}
