//! A bar goes by digest, and a digest covers its base. So the same rows, built on another base, are known by their files.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Result, bail};
use futures::future::join_all;
use lockstep_format::Manifest;
use lockstep_rollout::{Build, Record, Source};
use lockstep_storage::{Access, Folder};

use super::pushed::Push;
use super::rollback_goal::sources_of;
use super::{Refusal, Session};

/// The pusher may have no way to the bucket.
const PATIENCE: Duration = Duration::from_secs(10);

impl Session {
    /// What cannot be read stops nothing: a pipeline may have rights to its StoreVersion alone, and barred folders are pruned.
    pub(super) async fn refuse_barred_files(&self, push: &Push) -> Result<()> {
        let Ok((_, record)) = self.record_with_bars(&push.store).await else { return Ok(()) };
        let Ok(Some(barred)) = tokio::time::timeout(PATIENCE, barred_twin(push, &record)).await else {
            return Ok(());
        };
        let store = &push.store;
        let message = format!(
            "these are the rows of version {barred} of {store}, which `lockstep rollback` has barred; push other data, or \
             lift the bar with `lockstep rollback {store} --to {barred}`"
        );
        bail!(Refusal { reason: "RolledBack".into(), message })
    }
}

async fn barred_twin(push: &Push, record: &Record) -> Option<i64> {
    let (digest, bars) = (push.digest()?, &record.bars.as_ref()?.barred);
    // The operator judges a digest that it knows.
    let mut known =
        record.served().map(|it| it.digest).chain(bars.iter().filter_map(|it| it.digest.as_deref()));
    if bars.is_empty() || known.any(|it| it == digest) {
        return None;
    }
    let own = manifests(Vec::from_iter(
        push.tables.iter().map(|(table, source)| (table.clone(), source.url.clone())),
    ))
    .await?;
    // A rollback may have gone to a version with the same rows.
    if let Some(serving) = record.serving_unbarred()
        && is_twin(&serving.into(), record, &own).await == Some(true)
    {
        return None;
    }
    let twins = Vec::from_iter(bars.iter().map(|bar| is_twin(bar, record, &own)));
    join_all(twins).await.into_iter().zip(bars).find_map(|(is_twin, bar)| is_twin?.then_some(bar.version))
}

async fn is_twin(bar: &Build, record: &Record, own: &BTreeMap<String, Manifest>) -> Option<bool> {
    let mut sources = sources_of(bar, record);
    if sources.is_empty() {
        sources.push(Source { table: String::new(), url: bar.url.clone(), digest: bar.digest.clone()? });
    }
    let barred =
        manifests(Vec::from_iter(sources.iter().map(|it| (it.table.clone(), it.url.clone())))).await?;
    // Its folder may have been built anew.
    let is_intact = sources.iter().all(|it| barred[&it.table].digest() == it.digest);
    let undone = record.bars.iter().flat_map(|bars| &bars.undone).find(|it| it.version == bar.version);
    let is_same =
        |table: &String| own.get(table).zip(barred.get(table)).is_some_and(|(a, b)| a.has_files_of(b));
    Some(
        is_intact
            && match undone {
                Some(undone) => undone.tables.iter().all(is_same),
                None => own.keys().chain(barred.keys()).all(is_same),
            },
    )
}

/// By their tables.
async fn manifests(urls: Vec<(String, String)>) -> Option<BTreeMap<String, Manifest>> {
    let mut all = BTreeMap::new();
    for (table, url) in urls {
        all.insert(table, Folder::open(&url, &Access::from_env()).ok()?.read_manifest().await.ok()?);
    }
    Some(all)
}
