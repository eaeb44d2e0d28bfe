//! Keeps a tenant's store within its quota.

use crate::coordinator::candidate::{Candidate, Standing};
use crate::coordinator::rationing::{Site, ration};
use crate::{Breach, Cause, Plan, Quota, Reason, human_bytes};

pub(crate) fn enforce(site: Site<'_>, plan: &Plan, candidates: &mut [Candidate<'_>]) {
    let quota = |it: &Candidate<'_>| it.wish.terms.as_ref()?.quota;
    let refuse =
        |it: &Candidate<'_>, needed| quota(it).map_or(Standing::Unexamined, |it| refusal(it, needed));
    ration(site, plan, candidates, Plan::disk_bytes, |it| quota(it).map(Quota::left_bytes), refuse);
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
