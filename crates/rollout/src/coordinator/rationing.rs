//! Keeps some measure of a plan within a limit, by refusing wishes before any node hears of them.

use crate::coordinator::candidate::{Candidate, Standing};
use crate::coordinator::planner::Planner;
use crate::{Kept, Plan};

/// What a [`Planner`] has besides its candidates: the store, the zones and how many nodes run.
pub(crate) type Site<'a> = (&'a str, &'a [Option<String>], u16);

/// Only growth is refused, so a lowered limit takes nothing away. A rollback is never refused, and nor is a
/// candidate that has no `limit`. `refusal` is told what the plan would measure with the candidate.
pub(crate) fn ration<'w>(
    (store, zones, running): Site<'_>,
    plan: &Plan,
    candidates: &mut [Candidate<'w>],
    measure: fn(&Plan) -> u64,
    limit: impl Fn(&Candidate<'_>) -> Option<u64>,
    refusal: impl Fn(&Candidate<'_>, u64) -> Standing,
) {
    let limit = |it: &Candidate<'_>| limit(it).filter(|_| it.is_wanted(plan) && !it.is_rollback);
    let Some(lowest) = candidates.iter().filter_map(limit).min() else { return };
    let allowed = lowest.max(measure(plan));
    let size =
        |candidates: &[Candidate<'w>]| measure(&Planner { store, zones, running, candidates }.arrange(plan));
    if size(candidates) <= allowed {
        return;
    }

    // They come in one by one: what the nodes have already, then the push, the channels, and what is held.
    let mut limited: Vec<usize> =
        (0..candidates.len()).filter(|&at| limit(&candidates[at]).is_some()).collect();
    limited.sort_by_key(|&at| {
        let Candidate { wish, role, version, .. } = &candidates[at];
        let has_its_counts =
            |kept: &Kept| kept.tables.iter().all(|it| it.replicas == wish.replicas_of(&it.table.name));
        let kept = plan.find(wish.number).filter(|kept| Some(&kept.version) == version.as_ref());
        (!kept.is_some_and(has_its_counts), *role, wish.number)
    });
    let set_aside = |&at: &usize| {
        let refused = refusal(&candidates[at], 0);
        std::mem::replace(&mut candidates[at].standing, refused)
    };
    let standings: Vec<Standing> = limited.iter().map(set_aside).collect();
    let mut taken = size(candidates);
    for (at, standing) in limited.into_iter().zip(standings) {
        candidates[at].standing = standing;
        match size(candidates) {
            needed if needed <= allowed.max(taken) => taken = needed,
            needed => candidates[at].standing = refusal(&candidates[at], needed),
        }
    }
}
