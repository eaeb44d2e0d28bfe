//! The status of a `Store` and of its StoreVersions, from the rollout's verdicts.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use lockstep_rollout::{Outcome, Phase, Record, Swap, Verdict};

use super::{BLOCKED_POLL, Counted, claims};
use crate::context::Context;
use crate::queue::Next;
use crate::resources::{StoreStatus, StoreVersionStatus, human_bytes};
use crate::seen::{SeenCluster, SeenStore, SeenVersion};
use crate::status::{Obstacle, Serving, Standing, State, conditions};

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
    let status = store_status(cluster, store, record, &outcome.store);
    let is_news = (&status.epoch, &status.swap) != (&store.status.epoch, &store.status.swap);
    let mut results = vec![context.report(store, status).await];
    if is_news && results[0].is_ok() && record.swap() == Some(Swap::Unconfirmed) {
        context.announce(store, true, "SwapUnconfirmed", &serves(record));
    }

    for (&(version, spec), verdict) in counted.iter().zip(&outcome.verdicts) {
        results.push(context.report(version, version_status((version, spec), record, verdict)).await);
    }
    for version in versions.iter().filter(|it| !counted.iter().any(|(other, _)| other.uid() == it.uid())) {
        results.push(context.report(version, uncounted_status(version, record)).await);
    }
    soonest(results, Duration::from_millis(outcome.again_in_ms))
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
        results.push(context.report(store, status).await);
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

/// A write that fails is made again in the next pass, and must not hold up the store.
pub(super) async fn taken(context: &Context, versions: &[Arc<SeenVersion>]) {
    for version in versions {
        let store = version.key().store;
        let message = format!(
            "store {store} had another StoreVersion when this one came; delete this object, and apply it again with \
             another spec.store, or under a name that contains {store:?}"
        );
        let standing = Standing::stalled(Obstacle::StoreTaken, message);
        let status =
            StoreVersionStatus { store: None, ..bare_status(version, Phase::Failed, &standing, None) };
        let _ = context.report(&**version, status).await;
    }
}

/// One write that fails keeps none of the others from being tried.
fn soonest(results: Vec<Next>, latest: Duration) -> Next {
    results.into_iter().try_fold(Some(latest), |soonest, next| Ok(next?.into_iter().chain(soonest).min()))
}

fn store_status(cluster: &SeenCluster, store: &SeenStore, record: &Record, verdict: &Verdict) -> StoreStatus {
    let standing = Standing::of_rollout(&verdict.state).unwrap_or(Standing::ready("Serving", serves(record)));
    let serving = record.plan.serving.as_ref();
    let condition = unless_incomplete(verdict, serving_condition(serving.is_some(), record));
    StoreStatus {
        observed_generation: store.generation(),
        conditions: conditions(store, &standing, Some(condition)),
        cluster_generation: Some(cluster.generation()),
        version: serving.map(|kept| kept.version.number),
        digest: serving.map(|kept| kept.version.digest.clone()),
        epoch: Some(record.plan.epoch),
        swap: record.swap().map(|swap| format!("{swap:?}")),
        replicas: serving.map(|kept| kept.placement.replicas()),
        missing_replicas: Some(verdict.missing_replicas).filter(|&count| count > 0),
        records: serving.map(|kept| kept.version.records),
        size: serving.map(|kept| human_bytes(kept.version.bytes)),
        retained: Some(record.plan.retained.iter().map(|kept| kept.version.number).collect()),
    }
}

fn version_status((version, spec): Counted<'_>, record: &Record, verdict: &Verdict) -> StoreVersionStatus {
    let number = spec.version;
    let standing =
        Standing::of_rollout(&verdict.state).unwrap_or_else(|| match (verdict.phase, spec.activate_after) {
            (Phase::Serving, _) => Standing::ready("Serving", serves(record)),
            (Phase::Staged, Some(time)) if !spec.hold => {
                Standing::ready("Held", format!("version {number} is staged, and serves from {time}"))
            }
            (Phase::Staged, _) => {
                Standing::ready("Held", format!("version {number} is staged, and serves once hold is false"))
            }
            _ => superseded(number),
        });
    let serving = unless_incomplete(verdict, serving_condition(verdict.serving, record));
    let is_fetching = verdict.phase == Phase::Fetching;
    let percent = (u128::from(verdict.done_bytes) * 100).checked_div(verdict.total_bytes.into());
    StoreVersionStatus {
        digest: verdict.version.as_ref().map(|found| found.digest.clone()),
        records: verdict.version.as_ref().map(|found| found.records),
        size: verdict.version.as_ref().map(|found| human_bytes(found.bytes)),
        staged: (verdict.nodes > 0).then(|| format!("{}/{}", verdict.staged_nodes, verdict.nodes)),
        comparison: verdict.comparison.as_ref().map(Into::into),
        fetched_percent: is_fetching.then(|| percent.unwrap_or(0).min(100) as u8),
        ..bare_status(version, verdict.phase, &standing, Some(serving))
    }
}

/// For a StoreVersion that cannot be read, or that lies below one.
fn uncounted_status(version: &SeenVersion, record: &Record) -> StoreVersionStatus {
    let served = record.plan.serving.as_ref().map(|kept| kept.version.number);
    let (phase, standing) = match &version.spec {
        Err(spec) => (Phase::Failed, Standing::stalled(Obstacle::InvalidSpec, spec.error.clone())),
        Ok(spec) if served == Some(spec.version) => {
            (Phase::Serving, Standing::ready("Serving", serves(record)))
        }
        Ok(spec) => (Phase::Superseded, superseded(spec.version)),
    };
    bare_status(version, phase, &standing, Some(serving_condition(phase == Phase::Serving, record)))
}

fn bare_status(
    version: &SeenVersion,
    phase: Phase,
    standing: &Standing,
    serving: Option<Serving>,
) -> StoreVersionStatus {
    StoreVersionStatus {
        observed_generation: version.generation(),
        conditions: conditions(version, standing, serving),
        phase: Some(phase),
        store: Some(version.key().store),
        ..Default::default()
    }
}

fn superseded(number: i64) -> Standing {
    Standing::ready("Superseded", format!("another StoreVersion has a higher version than {number}"))
}

fn serving_condition(is_true: bool, record: &Record) -> Serving {
    let reason = match record.swap() {
        _ if !is_true => "NotServing",
        Some(Swap::Unconfirmed) => "SwapUnconfirmed",
        _ => "Serving",
    };
    Serving { is_true, reason, message: serves(record) }
}

fn unless_incomplete(verdict: &Verdict, serving: Serving) -> Serving {
    match verdict.is_incomplete {
        true => {
            Serving { is_true: false, reason: "PartitionsLost", message: "some keys cannot be read".into() }
        }
        false => serving,
    }
}

fn serves(record: &Record) -> String {
    let Some(serving) = &record.plan.serving else { return "no version serves yet".into() };
    let doubt = match record.swap() {
        Some(Swap::Unconfirmed) => "; not every node confirmed the swap, so one may have switched late",
        _ => "",
    };
    format!("version {} serves in epoch {}{doubt}", serving.version.number, record.plan.epoch)
}
