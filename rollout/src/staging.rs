//! Reads the nodes' reports: is a share staged, and if not, what does it wait for?

use crate::checks::some_of;
use crate::{Cause, NodeId, Placement, Plan, Progress, Reason, Report, ShareId, Version};

/// One entry for each running node; `None` for those that did not answer.
pub(crate) type Reports = [Option<Report>];

#[derive(Clone, Debug, Default)]
pub(crate) struct Staging {
    pub nodes: u16,
    pub staged_nodes: u16,
    pub done_bytes: u64,
    pub total_bytes: u64,
    /// What stands in the way of serving from this placement.
    pub obstacle: Option<Cause>,
}

/// Only silent nodes may be passed over: one that answers is waited for, however slow.
pub(crate) fn assess(
    plan: &Plan,
    version: &Version,
    placement: &Placement,
    reports: &Reports,
    max_unavailable: u16,
) -> Staging {
    let share = ShareId::new(version, placement);
    let mut staging = Staging { nodes: placement.nodes(), ..Staging::default() };
    let mut silent: Vec<NodeId> = Vec::new();
    let mut troubles: Vec<(NodeId, &Cause)> = Vec::new();
    let mut loads = vec![0; placement.nodes().into()];
    placement.rows().flatten().for_each(|&node| loads[usize::from(node)] += 1);
    for node in 0..placement.nodes() {
        let Some(Some(report)) = reports.get(usize::from(node)) else {
            silent.push(node);
            continue;
        };
        // A node on an earlier plan could still accept an instruction that takes the share away.
        match report.progress(&share).filter(|_| report.number() == plan.number()) {
            Some(Progress::Staged) => {
                // An estimate, since partitions are near enough equal in size.
                let bytes = version.bytes / u64::from(placement.partitions()) * loads[usize::from(node)];
                staging.staged_nodes += 1;
                staging.done_bytes += bytes;
                staging.total_bytes += bytes;
            }
            Some(Progress::Fetching { done_bytes, total_bytes, trouble }) => {
                staging.done_bytes += done_bytes;
                staging.total_bytes += total_bytes;
                troubles.extend(trouble.iter().map(|cause| (node, cause)));
            }
            None => {}
        }
    }

    let trouble = troubles.iter().min_by_key(|(_, cause)| cause.reason.is_wait());
    let trouble =
        trouble.map(|(node, cause)| Cause::new(cause.reason, format!("node {node}: {}", cause.message)));
    let fetching = usize::from(staging.staged_nodes) + silent.len() < usize::from(staging.nodes);
    staging.obstacle = trouble.or_else(|| silence(&silent, placement, max_unavailable)).or_else(|| {
        let message = format!("{} of {} nodes are staged", staging.staged_nodes, staging.nodes);
        fetching.then(|| Cause::new(Reason::Fetching, message))
    });
    staging
}

fn silence(silent: &[NodeId], placement: &Placement, max_unavailable: u16) -> Option<Cause> {
    if silent.is_empty() {
        return None;
    }
    let why = if silent.len() > max_unavailable.into() {
        format!("maxUnavailable is {max_unavailable}")
    } else {
        let partition = placement.rows().position(|row| row.iter().all(|node| silent.contains(node)))?;
        format!("partition {partition} has no other replica")
    };
    let names: Vec<String> = silent.iter().map(|node| format!("node {node}")).collect();
    Some(Cause::new(Reason::WaitingForNode, format!("no answer from {}, and {why}", some_of(&names))))
}
