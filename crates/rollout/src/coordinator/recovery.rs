//! Stores whose record and nodes disagree: a `Store` that was lost, restored or deleted.

use crate::{Change, Instruction, Plan, Record, Release, Report, Swap};

/// The record that continues from a plan found on the nodes.
pub(crate) fn adopt(record: &Record, found: Instruction, now_ms: u64) -> Record {
    let named = |plan: &Plan| (plan.epoch, plan.meaning());
    let mut next = Record { plan: found.plan, ..record.clone() };
    next.plan.revision += 1;
    if named(&next.plan) != named(&record.plan) {
        next.history = found.history;
        next.history
            .iter_mut()
            .filter(|entry| entry.swap == Swap::Pending)
            .for_each(|entry| entry.swap = Swap::Unconfirmed);
        next.note_commit(Change::Recovery, now_ms);
    }
    next
}

/// A restored record can commit an epoch that a silent node already knows with another meaning. Nodes
/// never change an epoch's meaning, so the record's meaning is committed again under the next.
pub(crate) fn outnumber(record: &Record, now_ms: u64) -> Record {
    let mut next = record.clone();
    next.plan.epoch += 1;
    next.plan.revision += 1;
    next.note_commit(Change::Recovery, now_ms);
    next
}

/// The instruction that takes a store off the nodes, or `None` if none of them holds it.
///
/// Gather the reports first, then confirm that the store has neither a `Store` nor a StoreVersion, then
/// send this to every node. Files go after the grace period. The epoch stays, so that a later store of
/// the same name continues from it.
pub fn removal(store: &str, reports: &[Report]) -> Option<Instruction> {
    reports.iter().find(|report| !report.shares.is_empty())?;
    let epoch = reports.iter().map(|report| report.epoch).max()? + 1;
    Some(Instruction::new(store, Plan { epoch, ..Plan::default() }, Release::Forced))
}
