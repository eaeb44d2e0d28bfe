//! What a node may use, when it must answer, and what it must have come to once the faults are over.

use std::collections::{BTreeMap, BTreeSet};

use lockstep_rollout::{NodeId, Progress, Record, Report, Swap};

use crate::findings::{Finding, Kind};
use crate::harness::Usage;

/// The nodes' `maxInFlightBytes`: low, so that a few stalled readers reach it.
pub const IN_FLIGHT_BYTES: usize = 32 << 20;
const MOST_ANONYMOUS_BYTES: u64 = IN_FLIGHT_BYTES as u64 + (110 << 20);
/// The usual soft limit, and several times the connections that a run opens.
const MOST_DESCRIPTORS: u64 = 1_024;
const MOST_DESCRIPTORS_AT_REST: u64 = 100;
pub(super) const MOST_IN_FLIGHT_BYTES_AT_REST: f64 = 100_000.0;

pub fn judge_usage(usage: Usage, cores: u64) -> Vec<Finding> {
    let limits = [
        (Kind::Memory, usage.anonymous_bytes >> 20, MOST_ANONYMOUS_BYTES >> 20, "MiB"),
        (Kind::Threads, usage.threads, 64 + 4 * cores.saturating_sub(2), "threads"),
        (Kind::Descriptors, usage.descriptors, MOST_DESCRIPTORS, "descriptors"),
    ];
    let over = limits.into_iter().filter(|(_, used, most, _)| used > most);
    over.map(|(kind, used, most, unit)| (kind, format!("{used} {unit}, of at most {most}"))).collect()
}

/// With no reader left but some that have stalled for good.
pub fn judge_usage_at_rest(usage: Usage, in_flight_bytes: f64) -> Vec<Finding> {
    let Usage { descriptors, deleted_mappings, .. } = usage;
    let findings = [
        (descriptors > MOST_DESCRIPTORS_AT_REST, Kind::Descriptors, format!("{descriptors} at rest")),
        (deleted_mappings > 0, Kind::Disk, format!("{deleted_mappings} deleted files are still mapped")),
        (
            in_flight_bytes > MOST_IN_FLIGHT_BYTES_AT_REST,
            Kind::Memory,
            format!("stalled readers still hold {in_flight_bytes} bytes"),
        ),
    ];
    findings.into_iter().filter(|(is_found, ..)| *is_found).map(|(_, kind, words)| (kind, words)).collect()
}

/// Both map a file's path on the volume to its size.
pub fn judge_files(present: &BTreeMap<String, u64>, needed: &BTreeMap<String, u64>) -> Option<Finding> {
    let paths: BTreeSet<&String> = present.keys().chain(needed.keys()).collect();
    let odd: Vec<&String> =
        paths.into_iter().filter(|path| present.get(*path) != needed.get(*path)).collect();
    let (count, path) = (odd.len(), *odd.first()?);
    let (has, needs) = (present.get(path), needed.get(path));
    Some((Kind::Disk, format!("{count} files are amiss; {path} has {has:?} bytes and should have {needs:?}")))
}

/// G5's condition for a read of one table: `node` knows the epoch, and each of the table's partitions is on a
/// node that says it can answer. The other tables, and the other channels, are no excuse.
pub fn must_answer(
    record: &Record,
    reports: &[Option<Report>],
    node: NodeId,
    table: &str,
    channel: &str,
) -> bool {
    let Some(placed) = record.plan.on_channel(channel).and_then(|kept| kept.table(table)) else {
        return false;
    };
    let report =
        |node: NodeId| reports.get(usize::from(node))?.as_ref().filter(|one| one.epoch == record.plan.epoch);
    let is_live = |&holder: &NodeId| {
        report(holder).is_some_and(|report| report.progress(&placed.share()) == Some(&Progress::Staged))
    };
    report(node).is_some() && placed.placement.rows().all(|holders| holders.iter().any(is_live))
}

/// `wanted` is `None` for a removed store. `channels` has the version that each channel should have, if any.
pub fn judge_record(
    record: &Record,
    wanted: Option<i64>,
    channels: &BTreeMap<&str, i64>,
    nodes: u16,
) -> Option<Finding> {
    let plan = &record.plan;
    let serving = plan.serving.as_ref().map(|kept| kept.version.number);
    let on_channels =
        BTreeMap::from_iter(plan.channels.iter().map(|(name, kept)| (&**name, kept.version.number)));
    let is_placed =
        plan.tables().all(|placed| placed.moving_to.is_none() && placed.placement.nodes() == nodes);
    let words = if serving != wanted {
        format!("{serving:?} serves instead of {wanted:?}")
    } else if on_channels != *channels {
        format!("the channels have {on_channels:?} instead of {channels:?}")
    } else if record.swap() == Some(Swap::Pending) {
        "the swap is pending".into()
    } else if plan.target.is_some() || !plan.held.is_empty() {
        "the plan keeps a version that nobody asks for".into()
    } else if !is_placed {
        format!("the partitions have not moved to {nodes} nodes")
    } else {
        return None;
    };
    Some((Kind::NotConverged, words))
}
