//! Reads the nodes' reports: is a share staged, and if not, what does it wait for?

use crate::wording::some_of;
use crate::{Cause, Kept, NodeId, Placement, Plan, Progress, Reason, Report, ShareId, Version};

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
    /// The same, if no node that answers is passed over.
    pub shortfall: Option<Cause>,
}

/// Silent and ailing nodes may be passed over. A healthy one is waited for, however slow.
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
    let mut lagging: Vec<Laggard> = Vec::new();
    let mut loads = vec![0; placement.nodes().into()];
    placement.rows().flatten().for_each(|&node| loads[usize::from(node)] += 1);
    for node in 0..placement.nodes() {
        let Some(Some(report)) = reports.get(usize::from(node)) else {
            silent.push(node);
            continue;
        };
        // A node on an earlier plan could still accept an instruction that takes the share away.
        let progress = report.progress(&share).filter(|_| report.number() == plan.number());
        let mut trouble = unsaved(node, report);
        match progress {
            Some(Progress::Staged) => {
                // An estimate, since partitions are near enough equal in size.
                let bytes = version.bytes / u64::from(placement.partitions()) * loads[usize::from(node)];
                staging.staged_nodes += 1;
                staging.done_bytes += bytes;
                staging.total_bytes += bytes;
            }
            Some(Progress::Fetching { done_bytes, total_bytes, trouble: cause }) => {
                staging.done_bytes += done_bytes;
                staging.total_bytes += total_bytes;
                trouble = trouble.or_else(|| cause.as_ref().map(|cause| on_node(node, cause)));
            }
            None => {}
        }
        if trouble.is_some() || progress != Some(&Progress::Staged) {
            let is_staged = |kept: &Kept| report.progress(&kept.share()) == Some(&Progress::Staged);
            let is_ailing = has_failing_disk(report)
                || report.number() == plan.number() && plan.is_refilling(node, &version.digest, is_staged);
            lagging.push(Laggard { node, is_ailing, trouble });
        }
    }

    let wait_for = |lagging: &[Laggard]| {
        let troubles = lagging.iter().filter_map(|laggard| laggard.trouble.as_ref());
        let trouble =
            troubles.min_by_key(|cause| (cause.reason != Reason::DiskError, cause.reason.is_wait()));
        trouble.cloned().or_else(|| silence(&silent, placement, max_unavailable)).or_else(|| {
            let message = || format!("{} of {} nodes are staged", staging.staged_nodes, staging.nodes);
            (!lagging.is_empty()).then(|| Cause::new(Reason::Fetching, message()))
        })
    };
    let shortfall = wait_for(&lagging);
    let ailing = lagging.iter().filter(|laggard| laggard.is_ailing).map(|laggard| laggard.node);
    let unavailable: Vec<NodeId> = ailing.chain(silent.iter().copied()).collect();
    if unavailable.len() <= max_unavailable.into() && orphan(&unavailable, placement).is_none() {
        lagging.retain(|laggard| !laggard.is_ailing);
    }
    Staging { obstacle: wait_for(&lagging), shortfall, ..staging }
}

/// A node that answers, and cannot be relied on for the share yet.
struct Laggard {
    node: NodeId,
    is_ailing: bool,
    trouble: Option<Cause>,
}

/// Why a node would forget its plan in a restart, if it would.
pub(crate) fn unsaved(node: NodeId, report: &Report) -> Option<Cause> {
    report.unsaved.as_ref().map(|cause| on_node(node, cause))
}

fn on_node(node: NodeId, cause: &Cause) -> Cause {
    Cause::new(cause.reason, format!("node {node}: {}", cause.message))
}

fn has_failing_disk(report: &Report) -> bool {
    let fails = |progress: &Progress| {
        matches!(progress, Progress::Fetching { trouble: Some(Cause { reason: Reason::DiskError, .. }), .. })
    };
    report.unsaved.is_some() || report.shares.iter().any(|(_, progress)| fails(progress))
}

/// A partition that only these nodes hold.
fn orphan(nodes: &[NodeId], placement: &Placement) -> Option<usize> {
    placement.rows().position(|row| row.iter().all(|node| nodes.contains(node)))
}

fn silence(silent: &[NodeId], placement: &Placement, max_unavailable: u16) -> Option<Cause> {
    if silent.is_empty() {
        return None;
    }
    let why = if silent.len() > max_unavailable.into() {
        format!("maxUnavailable is {max_unavailable}")
    } else {
        format!("partition {} has no other replica", orphan(silent, placement)?)
    };
    let names: Vec<String> = silent.iter().map(|node| format!("node {node}")).collect();
    Some(Cause::new(Reason::WaitingForNode, format!("no answer from {}, and {why}", some_of(&names))))
}
