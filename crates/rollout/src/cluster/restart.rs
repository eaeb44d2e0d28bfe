//! When a pod that runs an outdated template may be replaced.

use futures::future::join_all;
use lockstep_format::join_name;

use crate::coordinator::coverage::Coverage;
use crate::{NodeId, Nodes, Plan, Report};

/// How many stores are asked about at once.
const STORES_AT_ONCE: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pod {
    pub node: NodeId,
    pub is_latest: bool,
    pub state: PodState,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PodState {
    /// It has no process: it is unscheduled, starting or between two crashes.
    Down,
    Unready,
    Ready,
    Leaving,
}

/// The next step of a restart.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Restart {
    Done,
    Replace(Vec<NodeId>),
    /// Says what for.
    Wait(String),
}

/// `pods` come from no cache, since the last step may just have deleted one. `wanted` of them should run.
/// `stores` gives every store that the API server or a node knows, and is awaited only if the pods do not decide.
pub async fn restart(
    nodes: &impl Nodes,
    pods: &[Pod],
    wanted: u16,
    stores: impl Future<Output = Vec<String>>,
) -> Restart {
    let mut candidates = match candidates(pods, wanted) {
        Ok(candidates) => candidates,
        Err(step) => return step,
    };
    let mut first_objection = None;
    for stores in stores.await.chunks(STORES_AT_ONCE) {
        let asked = join_all(stores.iter().map(|store| objections(nodes, store, wanted, &candidates))).await;
        for (node, why) in asked.into_iter().flatten() {
            candidates.retain(|&candidate| candidate != node);
            first_objection.get_or_insert(why);
        }
    }
    match candidates.first() {
        Some(&node) => Restart::Replace(vec![node]),
        None => Restart::Wait(first_objection.unwrap_or_default()),
    }
}

/// The pods of which one goes next if its data allows, the best first; or else the step to take.
fn candidates(pods: &[Pod], wanted: u16) -> Result<Vec<NodeId>, Restart> {
    let outdated = |state: PodState| -> Vec<NodeId> {
        let pods = pods.iter().rev().filter(|pod| pod.node < wanted && !pod.is_latest && pod.state == state);
        pods.map(|pod| pod.node).collect()
    };
    let [down, unready, ready] = [PodState::Down, PodState::Unready, PodState::Ready].map(outdated);
    // They serve nothing. All go at once, since a new node is not ready until its peers answer.
    if !down.is_empty() {
        return Err(Restart::Replace(down));
    }
    if unready.is_empty() && ready.is_empty() {
        return Err(Restart::Done);
    }
    for node in 0..wanted {
        let state = match pods.iter().find(|pod| pod.node == node) {
            None => "does not exist",
            Some(Pod { state: PodState::Leaving, .. }) => "is stopping",
            // The latest template may be bad, and must not spread.
            Some(Pod { is_latest: true, state: PodState::Down | PodState::Unready, .. }) => "is not ready",
            Some(_) => continue,
        };
        return Err(Restart::Wait(format!("the pod of node {node} {state}")));
    }
    Ok(if unready.is_empty() { ready } else { unready })
}

/// The candidates that a store cannot do without, each with the reason.
async fn objections(
    nodes: &impl Nodes,
    store: &str,
    wanted: u16,
    candidates: &[NodeId],
) -> Vec<(NodeId, String)> {
    let reports: Vec<Option<Report>> = join_all((0..wanted).map(|node| nodes.report(node, store))).await;
    let plan = latest_plan(nodes, store, &reports).await;
    let objection = |&node: &NodeId| {
        let (table, why) = match &plan {
            Ok(plan) => plan.live_tables().find_map(|placed| {
                Some((&*placed.table.name, Coverage::new(placed, &reports).dependence_on(node)?))
            })?,
            Err(silent) => ("", format!("node {silent} does not answer")),
        };
        Some((node, format!("node {node} must stay for store {}: {why}", join_name(store, table))))
    };
    candidates.iter().filter_map(objection).collect()
}

/// From the nodes, since the `Store` may be lost or old. The error is a silent node that may know better.
async fn latest_plan(nodes: &impl Nodes, store: &str, reports: &[Option<Report>]) -> Result<Plan, NodeId> {
    let answers = || (0..).zip(reports);
    let latest = answers().filter_map(|(node, report)| Some((report.as_ref()?.number(), node))).max();
    let node = latest.map_or(0, |(_, node)| node);
    let plan = nodes.instruction(node, store).await.ok_or(node)?.plan;
    match answers().find(|(_, report)| report.is_none()) {
        Some((silent, _)) if plan.serving.is_none() => Err(silent),
        _ => Ok(plan),
    }
}
