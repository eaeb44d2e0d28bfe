//! The version that a rollback goes to: whether its folders are still there, and a StoreVersion for it.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use futures::future::join_all;
use lockstep_builder::{Error as BuildError, Version};
use lockstep_operator::resources::{StoreSpec, StoreVersion};
use lockstep_rollout::{Build, EVERY_NODE, Record, Rollback, Served, Source, Wish};
use lockstep_storage::{Access, Error as StorageError, Location, redact};
use serde_json::json;
use tokio::sync::oneshot;

/// Storage that is silent, or credentials that are absent, must not hold up a rollback.
const LOOK_LIMIT: Duration = Duration::from_secs(5);

/// Says what has to be fetched, and fails if that is gone. A path is only known to be the nodes' own if this process
/// `shares_files` with them.
pub async fn look_for(
    goal: &Build,
    record: &Record,
    wishes: &[Wish],
    shares_files: bool,
) -> Result<Vec<String>> {
    let is_on_nodes = |digest: &str| record.plan.tables().any(|it| it.staged && it.table.digest == digest);
    let absent = sources_to_serve(goal, record, wishes).into_iter().filter(|it| !is_on_nodes(&it.digest));
    join_all(absent.map(|source| look(goal.version, source, shares_files))).await.into_iter().collect()
}

/// The StoreVersion that is chosen may have the goal's data in other folders.
fn sources_to_serve(goal: &Build, record: &Record, wishes: &[Wish]) -> Vec<Source> {
    let highest = wishes.iter().filter(|it| it.channel.is_none() && !it.hold).max_by_key(|it| it.number);
    let Some(wish) = highest.filter(|&it| goal.has_data_of(&it.into())) else {
        return sources_of(goal, record);
    };
    let tables = wish.tables.iter().cloned();
    tables.filter_map(|it| Some(Source { table: it.name, url: it.url, digest: it.digest? })).collect()
}

/// Empty for a version that only a bar remembers.
pub(super) fn sources_of(Build { version, url, digest }: &Build, record: &Record) -> Vec<Source> {
    digest.iter().flat_map(|digest| record.sources_of(Served { number: *version, url, digest })).collect()
}

async fn look(number: i64, Source { table, url, digest }: Source, shares_files: bool) -> Result<String> {
    let is_ours = shares_files || Location::parse(&url).is_ok_and(|it| it.local_path().is_none());
    let (what, part) = match &*table {
        "" => (format!("version {number}"), "it".into()),
        table => (format!("table {table} of version {number}"), format!("its table {table}")),
    };
    let (shown, (sender, found)) = (redact(&url), oneshot::channel());
    // The runtime would wait for a thread of its own before the command ends.
    std::thread::spawn(move || {
        sender
            .send(Version::open(&url, &Access::from_env()).map(|it| it.manifest().digest().to_owned()))
            .ok();
    });
    let gone = |why| format!("version {number} is gone: {part} has left the nodes, and {shown} {why}");
    let remedy = "choose another with --to, or if the nodes read other storage than this, give --force";
    let doubt = match tokio::time::timeout(LOOK_LIMIT, found).await {
        Ok(found) => match found? {
            Ok(found) if found == digest => {
                return Ok(format!("{what} has to be fetched again from {shown}"));
            }
            Ok(_) if is_ours => bail!("{}; {remedy}", gone("holds other data now")),
            Err(BuildError::Storage(StorageError::NotFound { .. })) if is_ours => {
                bail!("{}; {remedy}", gone("has no manifest"))
            }
            Ok(_) => format!("{shown} holds other data on this machine"),
            Err(error) => error.to_string(),
        },
        Err(_) => format!("{shown} gave no answer in {LOOK_LIMIT:?}"),
    };
    Ok(format!("warning: {what} has left the nodes, and may be gone: {doubt}"))
}

/// Carries the bars of a store that has outlived its StoreVersions. It is for the goal if its folders are known, and
/// else for what serves.
pub fn carrier(store: &StoreSpec, Rollback { goal, will_serve, .. }: &Rollback) -> Result<StoreVersion> {
    let record = store.record()?;
    let (number, sources, hold) = match sources_of(goal, &record) {
        sources if sources.is_empty() => {
            let serving = record.served().next().context("the store has never served a version")?;
            (serving.number, record.sources_of(serving), false)
        }
        sources => (goal.version, sources, !will_serve),
    };
    let mut spec = json!({
        "cluster": store.cluster,
        "clusterNamespace": store.cluster_namespace,
        "store": store.store,
        "version": number,
        "retain": record.plan.retained.len().clamp(1, 10),
        "hold": hold,
        "deletionPolicy": store.deletion_policy,
    });
    for Source { table, url, digest } in sources {
        let replicas =
            record.plan.kept().find_map(|kept| kept.table(&table)).and_then(|placed| placed.replicas);
        let is_everywhere = replicas == Some(EVERY_NODE);
        let fields = json!({
            "source": {"url": url, "digest": digest},
            "replicas": replicas.filter(|_| !is_everywhere),
            "everyNode": is_everywhere.then_some(true),
        });
        json_patch::merge(if table.is_empty() { &mut spec } else { &mut spec["tables"][table] }, &fields);
    }
    Ok(StoreVersion::new(&format!("{}-{number}", store.store), serde_json::from_value(spec)?))
}
