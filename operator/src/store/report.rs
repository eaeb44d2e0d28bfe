//! Writes the status of a `Store` and of its StoreVersions.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use lockstep_rollout::{Outcome, Phase, Swap};

use super::verdicts::{bare_status, last_swap, store_status, uncounted_status, version_status};
use super::{BLOCKED_POLL, Counted, claims, copy};
use crate::Error;
use crate::context::Context;
use crate::queue::Next;
use crate::resources::{StoreStatus, StoreVersionStatus};
use crate::seen::{SeenCluster, SeenStore, SeenVersion};
use crate::status::{Obstacle, Standing, State, conditions};

pub(super) async fn outcome(
    context: &Context,
    cluster: &SeenCluster,
    store: &SeenStore,
    versions: &[Arc<SeenVersion>],
    counted: &[Counted<'_>],
    outcome: &Outcome,
) -> Next {
    let record = &outcome.record;
    // The Store first, so that whoever waited for a StoreVersion finds the Store up to date.
    let cluster_generation = Some(cluster.generation());
    let status = StoreStatus { cluster_generation, ..store_status(store, record, &outcome.store) };
    let is_news = (&status.epoch, &status.swap) != (&store.status.epoch, &store.status.swap);
    let mut results = vec![context.report(store, status.clone()).await];
    if is_news && results[0].is_ok() && record.swap() == Some(Swap::Unconfirmed) {
        context.announce(store, true, "SwapUnconfirmed", &last_swap(record));
    }
    let again = Duration::from_millis(outcome.again_in_ms);
    match copy::update(context, store, &status).await {
        // A team must not take a push for done while its commands, `prune` among them, cannot see it.
        Err(Error::Stalled(standing)) => {
            results.push(blocked(context, None, versions, standing).await);
            return soonest(results, again);
        }
        copied => results.push(Ok(copied?)),
    }

    for (&(version, spec), verdict) in counted.iter().zip(&outcome.verdicts) {
        results.push(context.report(version, version_status((version, spec), record, verdict)).await);
    }
    for version in versions.iter().filter(|it| !counted.iter().any(|(other, _)| other.uid() == it.uid())) {
        results.push(context.report(version, uncounted_status(version, record)).await);
    }
    soonest(results, again)
}

/// For a store whose rollout cannot run at all.
pub(super) async fn blocked(
    context: &Context,
    store: Option<&SeenStore>,
    versions: &[Arc<SeenVersion>],
    standing: Standing,
) -> Next {
    let mut results = Vec::new();
    if let Some(store) = store {
        let status = StoreStatus {
            observed_generation: store.generation(),
            conditions: conditions(store, &standing, None),
            cluster_generation: None,
            ..store.status.clone()
        };
        results.push(context.report(store, status.clone()).await);
        results.push(match copy::update(context, store, &status).await {
            Err(Error::Stalled(_)) => Ok(None),
            copied => copied,
        });
    }
    for version in versions {
        let age =
            version.meta.creation_timestamp.as_ref().map(|time| Timestamp::now().duration_since(time.0));
        let deadline = version.spec.as_ref().map_or(0, |spec| spec.progress_deadline_seconds);
        let is_overdue =
            !standing.is(Obstacle::Parked) && age.is_some_and(|age| age.as_secs() >= deadline.into());
        let state = if is_overdue { State::Stalled } else { standing.state };
        let phase = if state == State::Stalled { Phase::Failed } else { Phase::Pending };
        let mut status = bare_status(version, phase, &Standing { state, ..standing.clone() }, None);
        // A restore brings the objects one by one, and none is let in before their cluster is there.
        status.store.take_if(|_| !claims::is_rightful(version));
        results.push(context.report(version, status).await);
    }
    soonest(results, BLOCKED_POLL)
}

pub(super) async fn taken(context: &Context, versions: &[Arc<SeenVersion>]) {
    let why = |store: &str| {
        format!(
            "store {store} had another StoreVersion when this one came; delete this object, and apply it again with \
             another spec.store, or under a name that contains {store:?}"
        )
    };
    kept_out(context, versions, Obstacle::StoreTaken, why).await;
}

/// They keep their reason, by which the next pass knows them.
pub(super) async fn after_another(context: &Context, versions: &[Arc<SeenVersion>]) {
    let why = |_: &str| {
        "another namespace's store of this name is leaving the nodes, all of which must answer".into()
    };
    kept_out(context, versions, Obstacle::StoreOwnedElsewhere, why).await;
}

/// A write that fails is made again in the next pass, and must not hold up the store.
async fn kept_out(
    context: &Context,
    versions: &[Arc<SeenVersion>],
    obstacle: Obstacle,
    why: fn(&str) -> String,
) {
    for version in versions {
        let standing = Standing::stalled(obstacle, why(&version.key().store));
        let status =
            StoreVersionStatus { store: None, ..bare_status(version, Phase::Failed, &standing, None) };
        let _ = context.report(&**version, status).await;
    }
}

/// One write that fails keeps none of the others from being tried.
pub(super) fn soonest(results: Vec<Next>, latest: Duration) -> Next {
    results.into_iter().try_fold(Some(latest), |soonest, next| Ok(next?.into_iter().chain(soonest).min()))
}
