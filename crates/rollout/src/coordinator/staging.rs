//! Reads the nodes' reports: are a version's shares staged, and if not, what do they wait for?

use crate::model::kept::Share;
use crate::wording::some_of;
use crate::{Cause, NodeId, Placed, Plan, Progress, Reason, Report, ShareId};

/// One entry for each running node; `None` for those that did not answer.
pub(crate) type Reports = [Option<Report>];

#[derive(Clone, Debug, Default)]
pub(crate) struct Staging {
    pub nodes: u16,
    pub staged_nodes: u16,
    pub done_bytes: u64,
    pub total_bytes: u64,
    /// What stands in the way of serving from these placements.
    pub obstacle: Option<Cause>,
    /// The same, if no node that answers is passed over.
    pub shortfall: Option<Cause>,
}

/// Silent and ailing nodes may be passed over. A healthy one is waited for, however slow.
pub(crate) fn assess(plan: &Plan, shares: &[Share<'_>], reports: &Reports, max_unavailable: u16) -> Staging {
    let nodes = shares.iter().map(|(_, placement)| placement.nodes()).max().unwrap_or(0);
    let mut staging = Staging { nodes, ..Staging::default() };
    let mut silent: Vec<NodeId> = Vec::new();
    let mut lagging: Vec<Laggard> = Vec::new();
    let weighed: Vec<_> =
        shares.iter().map(|&share| (share.0, ShareId::new(share.0, share.1), loads(share, nodes))).collect();
    for node in 0..nodes {
        let Some(Some(report)) = reports.get(usize::from(node)) else {
            silent.push(node);
            continue;
        };
        // A node on an earlier plan could still accept an instruction that takes a share away.
        let is_current = report.number() == plan.number();
        let (mut troubles, mut awaited) = (Vec::new(), Vec::new());
        for (table, share, loads) in &weighed {
            let progress = report.progress(share).filter(|_| is_current);
            let (done_bytes, total_bytes) = match progress {
                Some(Progress::Staged) => (loads[usize::from(node)], loads[usize::from(node)]),
                Some(Progress::Fetching { done_bytes, total_bytes, trouble }) => {
                    troubles.extend(trouble.as_ref().map(|cause| on_node(node, cause).in_table(&table.name)));
                    (*done_bytes, *total_bytes)
                }
                None => (0, 0),
            };
            staging.done_bytes += done_bytes;
            staging.total_bytes += total_bytes;
            awaited.extend((progress != Some(&Progress::Staged)).then_some(&table.digest));
        }
        staging.staged_nodes += u16::from(awaited.is_empty());
        let trouble = unsaved(node, report).or_else(|| worst(&troubles));
        if trouble.is_some() || !awaited.is_empty() {
            let is_staged = |placed: &Placed| report.progress(&placed.share()) == Some(&Progress::Staged);
            let is_ailing = has_failing_disk(report)
                || is_current && awaited.iter().any(|digest| plan.is_refilling(node, digest, is_staged));
            lagging.push(Laggard { node, is_ailing, trouble });
        }
    }

    let wait_for = |lagging: &[Laggard]| {
        let trouble = worst(lagging.iter().filter_map(|laggard| laggard.trouble.as_ref()));
        trouble.or_else(|| silence(&silent, shares, max_unavailable)).or_else(|| {
            let message = || format!("{} of {} nodes are staged", staging.staged_nodes, staging.nodes);
            (!lagging.is_empty()).then(|| Cause::new(Reason::Fetching, message()))
        })
    };
    let shortfall = wait_for(&lagging);
    let ailing = lagging.iter().filter(|laggard| laggard.is_ailing).map(|laggard| laggard.node);
    let unavailable: Vec<NodeId> = ailing.chain(silent.iter().copied()).collect();
    if unavailable.len() <= max_unavailable.into() && orphan(&unavailable, shares).is_none() {
        lagging.retain(|laggard| !laggard.is_ailing);
    }
    Staging { obstacle: wait_for(&lagging), shortfall, ..staging }
}

/// The bytes that a share puts on each node. An estimate, since partitions are near enough equal in size.
fn loads((table, placement): Share<'_>, nodes: u16) -> Vec<u64> {
    let (mut loads, each) = (vec![0; nodes.into()], table.bytes / u64::from(placement.partitions()));
    placement.rows().flatten().for_each(|&node| loads[usize::from(node)] += each);
    loads
}

/// The one that most needs somebody to act.
pub(crate) fn worst<'a>(causes: impl IntoIterator<Item = &'a Cause>) -> Option<Cause> {
    causes
        .into_iter()
        .min_by_key(|cause| (cause.reason != Reason::DiskError, cause.reason.is_wait()))
        .cloned()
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
fn orphan(nodes: &[NodeId], shares: &[Share<'_>]) -> Option<String> {
    shares.iter().find_map(|(table, placement)| {
        let partition = placement.rows().position(|row| row.iter().all(|node| nodes.contains(node)))?;
        let of = if table.name.is_empty() { "" } else { " of table " };
        Some(format!("partition {partition}{of}{}", table.name))
    })
}

fn silence(silent: &[NodeId], shares: &[Share<'_>], max_unavailable: u16) -> Option<Cause> {
    if silent.is_empty() {
        return None;
    }
    let why = if silent.len() > max_unavailable.into() {
        format!("maxUnavailable is {max_unavailable}")
    } else {
        format!("{} has no other replica", orphan(silent, shares)?)
    };
    let names: Vec<String> = silent.iter().map(|node| format!("node {node}")).collect();
    Some(Cause::new(Reason::WaitingForNode, format!("no answer from {}, and {why}", some_of(&names))))
}
