//! Keeps a store's record within the mebibyte or so that a `Store` can hold.

use std::collections::BTreeMap;

use crate::coordinator::candidate::{Candidate, Standing};
use crate::coordinator::rationing::{Site, ration};
use crate::model::placement::MOST_ENTRIES;
use crate::{Cause, EVERY_NODE, Placement, Plan, Reason, Table, Wish, human_bytes};

/// Two of the largest versions fit, so any one can be replaced. The rest is for the history, the bars and the zones.
const MOST_PLAN_BYTES: u64 = 640 << 10;
/// What a table takes besides its name, URL and placement: its digest, its counts and a comparison.
const TABLE_BYTES: usize = 640;
/// What a placement takes besides its rows.
const PLACEMENT_BYTES: usize = 48;

/// A version's tables may have as many replicas of partitions together as one table may. This needs no placement.
pub(crate) fn refuse_oversize(wish: &Wish, tables: &[Table], nodes: usize) -> Result<(), Cause> {
    let entries = |table: &Table| {
        let replicas = match wish.replicas_of(&table.name) {
            Some(EVERY_NODE) => Placement::most_replicas(nodes, table.partitions),
            asked => asked.unwrap_or(if nodes > 1 { 2 } else { 1 }),
        };
        table.partitions as usize * usize::from(replicas)
    };
    let entries: usize = tables.iter().map(entries).sum();
    if tables.len() == 1 || entries <= MOST_ENTRIES {
        return Ok(());
    }
    let message = format!(
        "the tables' partitions have {entries} replicas together, and a version may have {MOST_ENTRIES}; \
         build with fewer --partitions, or lower replicas"
    );
    Err(Cause::new(Reason::TooManyFiles, message))
}

pub(crate) fn is_exceeded_by(plan: &Plan) -> bool {
    stored_bytes(plan) > MOST_PLAN_BYTES
}

pub(crate) fn enforce(site: Site<'_>, plan: &Plan, candidates: &mut [Candidate<'_>]) {
    ration(
        site,
        plan,
        candidates,
        stored_bytes,
        |_| Some(MOST_PLAN_BYTES),
        |_, needed| {
            let [needed, most] = [needed, MOST_PLAN_BYTES].map(human_bytes);
            let message = format!(
                "the tables and partitions of all this store's versions would take {needed} to list, and a Store has \
             room for {most}; lower retain or replicas, delete versions that are held or on a channel, or build with \
             fewer --partitions"
            );
            Standing::Crowded(Cause::new(Reason::TooManyFiles, message))
        },
    );
}

/// At most, also once every table has been compared, and while each has two placements for a move.
fn stored_bytes(plan: &Plan) -> u64 {
    let mut entries = BTreeMap::new();
    for (placed, replicas) in plan.replica_counts() {
        let count = entries.entry((&placed.table.name, placed.destination().fingerprint())).or_insert(0);
        *count = (placed.table.partitions as usize * usize::from(replicas)).max(*count);
    }
    // Two bytes for each entry, in base64.
    let placements: usize =
        entries.into_values().map(|count| PLACEMENT_BYTES + (8 * count).div_ceil(3)).sum();
    let tables: usize = plan.tables().map(|it| TABLE_BYTES + it.table.name.len() + it.table.url.len()).sum();
    (tables + 2 * placements) as u64
}
