//! Stores whose record and nodes disagree: a `Store` that was lost, restored or deleted.

use crate::{Change, Instruction, Plan, Record, Release, Report};

/// The record that continues from a plan found on the nodes.
pub(crate) fn adopt(record: &Record, found: Plan, now_ms: u64) -> Record {
    let is_same_epoch = found.epoch == record.plan.epoch
        && found.serving.as_ref().map(|kept| kept.share())
            == record.plan.serving.as_ref().map(|kept| kept.share());
    let mut next = Record { plan: found, ..record.clone() };
    next.plan.revision += 1;
    if !is_same_epoch {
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
    Some(Instruction {
        store: store.into(),
        plan: Plan { epoch, ..Plan::default() },
        release: Release::Forced,
    })
}
