//! While some partitions are dead, each key has its own result, and each request one deadline.

use std::time::Duration;

use lockstep_format::partition_of;
use lockstep_rollout::{NodeId, Placement};

use super::order::Excuse;
use crate::findings::{Finding, Kind};
use crate::wire::Failure;

/// How long a node waits for its peers, and what the readers' client is given.
pub const DEADLINE: Duration = Duration::from_secs(5);
/// With time to spare for a busy machine, but not for a deadline after each of three keys.
pub const LATEST: Duration = Duration::from_secs(12);

/// A request, or a command of a pipeline. Times count from the start of the run.
#[derive(Clone, Debug)]
pub struct Attempt {
    pub started: Duration,
    pub ended: Duration,
    /// By [`is_healthy`].
    pub is_healthy: bool,
    pub outcome: Result<(), Failure>,
}

/// Whether each key has a holder among the `live` nodes.
pub fn is_healthy(keys: &[String], placement: &Placement, live: &[NodeId]) -> bool {
    keys.iter().all(|key| {
        let holders = placement.holders(partition_of(key.as_bytes(), placement.partitions()));
        holders.iter().any(|holder| live.contains(holder))
    })
}

/// Nothing is demanded while the machine, or a node that should be live, is too slow to say that it is ready.
pub fn judge(attempt: &Attempt, live: &[NodeId], excuses: &[Excuse]) -> Option<Finding> {
    let Attempt { started, ended, is_healthy, outcome } = attempt;
    let took = *ended - *started;
    let finding = match outcome {
        _ if took >= LATEST => (Kind::Late, format!("it was not answered after {took:.1?}")),
        Err(failure) if *is_healthy => (Kind::HealthyKeyFailed, format!("after {took:.1?}, {failure}")),
        _ => return None,
    };
    let is_excused = excuses.iter().any(|one| live.iter().any(|&node| one.covers(node, *started, *ended)));
    (!is_excused).then_some(finding)
}
