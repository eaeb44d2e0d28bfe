//! Keeps a tenant's store within its quota, by refusing wishes before any node hears of them.

use crate::coordinator::candidate::{Candidate, Standing};
use crate::coordinator::planner::Planner;
use crate::{Breach, Cause, Kept, Plan, Quota, Reason, human_bytes};

/// Only growth is refused, so a lowered limit takes nothing away. A rollback is never refused.
pub(crate) fn enforce<'w>(
    (store, zones, running): (&str, &[Option<String>], u16),
    plan: &Plan,
    candidates: &mut [Candidate<'w>],
) {
    let quota =
        |it: &Candidate<'_>| it.wish.terms.as_ref()?.quota.filter(|_| it.is_wanted(plan) && !it.is_rollback);
    let mut limited: Vec<(usize, Quota)> =
        candidates.iter().enumerate().filter_map(|(at, it)| Some((at, quota(it)?))).collect();
    let Some(left_bytes) = limited.iter().map(|(_, quota)| quota.left_bytes()).min() else { return };
    let allowed = left_bytes.max(plan.disk_bytes());
    let bytes = |candidates: &[Candidate<'w>]| {
        Planner { store, zones, running, candidates }.arrange(plan).disk_bytes()
    };
    if bytes(candidates) <= allowed {
        return;
    }

    // They come in one by one: what the nodes have already, then the push, the channels, and what is held.
    limited.sort_by_key(|&(at, _)| {
        let Candidate { wish, role, version, .. } = &candidates[at];
        let has_its_counts =
            |kept: &Kept| kept.tables.iter().all(|it| it.replicas == wish.replicas_of(&it.table.name));
        let kept = plan.find(wish.number).filter(|kept| Some(&kept.version) == version.as_ref());
        (!kept.is_some_and(has_its_counts), *role, wish.number)
    });
    let set_aside =
        |&(at, quota): &(usize, Quota)| std::mem::replace(&mut candidates[at].standing, refusal(quota, 0));
    let standings: Vec<Standing> = limited.iter().map(set_aside).collect();
    let mut taken = bytes(candidates);
    for ((at, quota), standing) in limited.into_iter().zip(standings) {
        candidates[at].standing = standing;
        match bytes(candidates) {
            needed if needed <= allowed.max(taken) => taken = needed,
            needed => candidates[at].standing = refusal(quota, needed),
        }
    }
}

fn refusal(Quota { limit_bytes, elsewhere_bytes }: Quota, needed_bytes: u64) -> Standing {
    let [limit, elsewhere, needed] = [limit_bytes, elsewhere_bytes, needed_bytes].map(human_bytes);
    let message = format!(
        "this store would take {needed} with all its versions and replicas, the namespace's other stores take \
         {elsewhere}, and its limit is {limit}; lower retain or replicas, remove a store, or ask the cluster's owner \
         for more storage"
    );
    Standing::Breaching(Breach::Storage, Cause::new(Reason::InsufficientDisk, message))
}
