//! The status of a `Store` and of its StoreVersions, from the rollout's verdicts.

use lockstep_rollout::{Breach, HistoryEntry, Outcome, Phase, Record, Swap, Table, Verdict};

use super::Counted;
use crate::resources::{
    ConditionType, Store, StoreStatus, StoreVersion, StoreVersionSpec, StoreVersionStatus, TableStatus,
    human_bytes,
};
use crate::seen::{Seen, SeenStore, SeenVersion};
use crate::status::{Aside, Obstacle, Standing, conditions};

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
    let channels = record.plan.channels.iter().map(|(name, kept)| (name.clone(), kept.version.number));
    StoreStatus {
        observed_generation: store.generation(),
        conditions: conditions(store, &standing, Some(condition)),
        cluster_generation: None,
        version: serving.map(|kept| kept.version.number),
        digest: serving.map(|kept| kept.version.digest.clone()),
        epoch: Some(record.plan.epoch),
        swap: record.swap().map(|swap| format!("{swap:?}")),
        replicas: serving.and_then(|kept| kept.tables.iter().map(|it| it.placement.replicas()).min()),
        missing_replicas: Some(verdict.missing_replicas).filter(|&count| count > 0),
        records: serving.map(|kept| kept.version.records),
        size: serving.map(|kept| human_bytes(kept.version.bytes)),
        retained: Some(record.plan.retained.iter().map(|kept| kept.version.number).collect()),
        channels: (channels.len() > 0).then(|| channels.collect()),
    }
}

pub(super) fn version_status(
    (version, spec): Counted<'_>,
    record: &Record,
    verdict: &Verdict,
) -> StoreVersionStatus {
    let standing =
        Standing::of_rollout(&verdict.state).unwrap_or_else(|| at_rest(spec, record, verdict.phase));
    let standing = match verdict.breach {
        Some(Breach::Source) => Standing::stalled(Obstacle::TenantSourceNotAllowed, standing.message),
        Some(Breach::Storage) => Standing::stalled(Obstacle::TenantStorageExceeded, standing.message),
        None => standing,
    };
    let serving = match verdict.is_on_channel {
        true => Aside {
            kind: ConditionType::Serving,
            is_true: false,
            reason: "OnChannel",
            message: serves(record),
        },
        false => serving_condition(verdict.serving, record),
    };
    let serving = unless_incomplete(verdict, serving);
    let comparison = |table: &str| verdict.comparisons.get(table).map(Into::into);
    let table = |Table { name, digest, records, bytes, .. }: &Table| {
        let (digest, size) = (digest.clone(), human_bytes(*bytes));
        (name.clone(), TableStatus { digest, records: *records, size, comparison: comparison(name) })
    };
    let has_tables = spec.tables.is_some() && !verdict.tables.is_empty();
    let is_fetching = verdict.phase == Phase::Fetching;
    let percent = (u128::from(verdict.done_bytes) * 100).checked_div(verdict.total_bytes.into());
    StoreVersionStatus {
        digest: verdict.version.as_ref().map(|found| found.digest.clone()),
        records: verdict.version.as_ref().map(|found| found.records),
        size: verdict.version.as_ref().map(|found| human_bytes(found.bytes)),
        staged: (verdict.nodes > 0).then(|| format!("{}/{}", verdict.staged_nodes, verdict.nodes)),
        comparison: comparison(""),
        tables: has_tables.then(|| verdict.tables.iter().map(table).collect()),
        fetched_percent: is_fetching.then(|| percent.unwrap_or(0).min(100) as u8),
        ..bare_status(version, verdict.phase, &standing, Some(serving))
    }
}

/// For a StoreVersion that cannot be read, or that lies below one.
pub(super) fn uncounted_status(version: &SeenVersion, record: &Record) -> StoreVersionStatus {
    let serving = record.plan.serving.as_ref().filter(|_| version.channel().is_none());
    let served = serving.map(|kept| kept.version.number);
    let (phase, standing) = match &version.spec {
        Err(spec) => (Phase::Failed, Standing::stalled(Obstacle::InvalidSpec, spec.error.clone())),
        Ok(spec) if served == Some(spec.version) => {
            (Phase::Serving, Standing::ready("Serving", serves(record)))
        }
        Ok(spec) => (Phase::Superseded, superseded(spec)),
    };
    bare_status(version, phase, &standing, Some(serving_condition(phase == Phase::Serving, record)))
}

pub(super) fn bare_status(
    version: &SeenVersion,
    phase: Phase,
    standing: &Standing,
    serving: Option<Aside>,
) -> StoreVersionStatus {
    StoreVersionStatus {
        observed_generation: version.generation(),
        conditions: conditions(version, standing, serving),
        phase: Some(phase),
        store: Some(version.key().store),
        ..Default::default()
    }
}

/// Of a version that needs no more work.
fn at_rest(spec: &StoreVersionSpec, record: &Record, phase: Phase) -> Standing {
    let (number, channel) = (spec.version, spec.channel.as_deref());
    let held = |until: &str| {
        let whom = channel.map(|name| format!(" channel {name}")).unwrap_or_default();
        Standing::ready("Held", format!("version {number} is staged, and serves{whom} {until}"))
    };
    match (phase, spec.activate_after, channel) {
        (Phase::Serving, ..) => Standing::ready("Serving", serves(record)),
        (Phase::OnChannel, _, Some(name)) => {
            let doubt = doubt(record.history.iter().find(|entry| entry.channel.as_deref() == channel));
            Standing::ready(
                "OnChannel",
                format!("version {number} serves the readers of channel {name}{doubt}"),
            )
        }
        (Phase::Staged, Some(time), _) if !spec.hold => held(&format!("from {time}")),
        (Phase::Staged, ..) => held("once hold is false"),
        _ => superseded(spec),
    }
}

fn superseded(spec: &StoreVersionSpec) -> Standing {
    let of = spec.channel.as_ref().map(|name| format!(" of channel {name}")).unwrap_or_default();
    Standing::ready(
        "Superseded",
        format!("another StoreVersion{of} has a higher version than {}", spec.version),
    )
}

fn serving_condition(is_true: bool, record: &Record) -> Aside {
    let reason = match record.swaps().next().map(|entry| entry.swap) {
        _ if !is_true => "NotServing",
        Some(Swap::Unconfirmed) => "SwapUnconfirmed",
        _ => "Serving",
    };
    Aside { kind: ConditionType::Serving, is_true, reason, message: serves(record) }
}

fn unless_incomplete(verdict: &Verdict, serving: Aside) -> Aside {
    match verdict.is_incomplete {
        true => Aside {
            kind: ConditionType::Serving,
            is_true: false,
            reason: "PartitionsLost",
            message: "some keys cannot be read".into(),
        },
        false => serving,
    }
}

fn serves(record: &Record) -> String {
    let Some(serving) = &record.plan.serving else { return "no version serves yet".into() };
    format!(
        "version {} serves in epoch {}{}",
        serving.version.number,
        record.plan.epoch,
        doubt(record.swaps().next())
    )
}

/// What the latest epoch changed.
pub(super) fn last_swap(record: &Record) -> String {
    match record.history.first() {
        Some(entry @ HistoryEntry { epoch, channel: Some(name), .. }) => {
            format!("channel {name} changed in epoch {epoch}{}", doubt(Some(entry)))
        }
        _ => serves(record),
    }
}

fn doubt(entry: Option<&HistoryEntry>) -> &'static str {
    match entry.map(|entry| entry.swap) {
        Some(Swap::Unconfirmed) => "; not every node confirmed the swap, so one may have switched late",
        _ => "",
    }
}
