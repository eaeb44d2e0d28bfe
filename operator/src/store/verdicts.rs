//! The status of a `Store` and of its StoreVersions, from the rollout's verdicts.

use lockstep_rollout::{Breach, Outcome, Phase, Record, Swap, Verdict};

use super::Counted;
use crate::resources::{Store, StoreStatus, StoreVersion, StoreVersionStatus, human_bytes};
use crate::seen::{Seen, SeenStore, SeenVersion};
use crate::status::{Obstacle, Serving, Standing, conditions};

/// Gives objects that no API server holds, as in `lockstep dev`, the status that the operator would. The versions
/// are those of the outcome's verdicts.
pub fn fill_statuses(store: &mut Store, versions: &mut [StoreVersion], outcome: &Outcome) {
    let status = store.status.take().unwrap_or_default();
    let seen = Seen { meta: store.metadata.clone(), spec: Ok(store.spec.clone()), status };
    store.status = Some(store_status(&seen, &outcome.record, &outcome.store));
    for (version, verdict) in versions.iter_mut().zip(&outcome.verdicts) {
        let status = version.status.take().unwrap_or_default();
        let seen = Seen { meta: version.metadata.clone(), spec: Ok(version.spec.clone()), status };
        version.status = Some(version_status((&seen, &version.spec), &outcome.record, verdict));
    }
}

pub(super) fn store_status(store: &SeenStore, record: &Record, verdict: &Verdict) -> StoreStatus {
    let standing = Standing::of_rollout(&verdict.state).unwrap_or(Standing::ready("Serving", serves(record)));
    let serving = record.plan.serving.as_ref();
    let condition = unless_incomplete(verdict, serving_condition(serving.is_some(), record));
    StoreStatus {
        observed_generation: store.generation(),
        conditions: conditions(store, &standing, Some(condition)),
        cluster_generation: None,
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

pub(super) fn version_status(
    (version, spec): Counted<'_>,
    record: &Record,
    verdict: &Verdict,
) -> StoreVersionStatus {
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
    let standing = match verdict.breach {
        Some(Breach::Source) => Standing::stalled(Obstacle::TenantSourceNotAllowed, standing.message),
        Some(Breach::Storage) => Standing::stalled(Obstacle::TenantStorageExceeded, standing.message),
        None => standing,
    };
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
pub(super) fn uncounted_status(version: &SeenVersion, record: &Record) -> StoreVersionStatus {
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

pub(super) fn bare_status(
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

pub(super) fn serves(record: &Record) -> String {
    let Some(serving) = &record.plan.serving else { return "no version serves yet".into() };
    let doubt = match record.swap() {
        Some(Swap::Unconfirmed) => "; not every node confirmed the swap, so one may have switched late",
        _ => "",
    };
    format!("version {} serves in epoch {}{doubt}", serving.version.number, record.plan.epoch)
}
