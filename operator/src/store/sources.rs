//! A change to a cluster's `sources` takes a while to reach its nodes.

use std::time::Duration;

use lockstep_rollout::{Cause, Outcome, Phase, Reason, State, Wish};
use lockstep_storage::is_within;

use crate::context::Context;
use crate::resources::ConditionType;
use crate::seen::SeenCluster;

/// The longest that a kubelet takes to refresh a mounted file.
const REFRESH: Duration = Duration::from_secs(90);
const POLL_MS: u64 = 1_000;

/// Turns a node's refusal into a wait while the node may not have the source yet. One commit often adds a
/// source and its first version, and Flux and Helm give up at the first sight of a stall.
pub(super) fn allow_for_change(
    context: &Context,
    cluster: &SeenCluster,
    wishes: &[Wish],
    outcome: &mut Outcome,
) {
    let Some(changed) = context.sources_changed.lock().get(&cluster.key()).copied() else { return };
    // A new Secret arrives only with a restart of every pod.
    if changed.elapsed() > REFRESH && cluster.status.conditions.holding(ConditionType::Reconciling).is_none()
    {
        context.sources_changed.lock().remove(&cluster.key());
        return;
    }
    let Ok(spec) = &cluster.spec else { return };
    let is_allowed = |url: &str| spec.sources.iter().any(|source| is_within(url, &source.prefix));
    for (wish, verdict) in wishes.iter().zip(&mut outcome.verdicts) {
        let State::Stalled(Cause { reason: Reason::SourceNotAllowed | Reason::AccessDenied, message }) =
            &verdict.state
        else {
            continue;
        };
        if !verdict.serving
            && !verdict.is_on_channel
            && verdict.breach.is_none()
            && wish.tables.iter().all(|table| is_allowed(&table.url))
        {
            let message = format!("the nodes may not have the cluster's new sources yet: {message}");
            verdict.state = State::Reconciling(Cause::new(Reason::SourceUnavailable, message));
            verdict.phase = Phase::Pending;
            outcome.again_in_ms = outcome.again_in_ms.min(POLL_MS);
        }
    }
}
