//! The versions that a cluster needs, for `prune`.

use std::path::Path;

use anyhow::{Result, ensure};
use lockstep_builder::InUse;
use lockstep_operator::resources::{Store, StoreVersion};
use lockstep_storage::Location;

use crate::dev::remote::Remote;
use crate::kube::{Scope, is_forbidden};

/// Asks all namespaces. One who may not can name the `namespace` that has the store of this `folder`.
pub async fn add_kubernetes(
    in_use: &mut InUse,
    context: Option<String>,
    namespace: Option<&str>,
    folder: &Location,
) -> Result<()> {
    let kubernetes = Scope { context, ..Scope::default() }.connect().await?;
    let list = async |within| {
        anyhow::Ok((kubernetes.list_whole(within).await?, kubernetes.list_whole(within).await?))
    };
    let (versions, stores) = match (list(None).await, namespace) {
        (Err(error), Some(namespace)) if is_forbidden(&error) => {
            let (versions, stores): (_, Vec<Store>) = list(Some(namespace)).await?;
            // A slip in the name would look like a namespace that needs nothing. A digest, or a push that was refused,
            // does not show whose the folder is.
            let is_within = |url| Location::parse_absolute(url).is_ok_and(|it| it.is_within(folder));
            let records = stores.iter().map(|store| store.spec.record()).collect::<Result<Vec<_>, _>>()?;
            let is_theirs = records.iter().flat_map(|record| record.served()).any(|it| is_within(it.url));
            ensure!(
                is_theirs,
                "no store of namespace {namespace} has served a version from {folder}; check both"
            );
            (versions, stores)
        }
        (listed, _) => listed?,
    };
    add(in_use, versions, stores)
}

pub fn add_dev(in_use: &mut InUse, folder: &Path) -> Result<()> {
    let remote = Remote::open(folder)?;
    add(in_use, remote.versions()?, remote.stores()?)
}

fn add(in_use: &mut InUse, versions: Vec<StoreVersion>, stores: Vec<Store>) -> Result<()> {
    let mut sources: Vec<_> =
        versions.into_iter().map(|it| (it.spec.source.url, it.spec.source.digest)).collect();
    for store in stores {
        let record = store.spec.record()?;
        let proven = record.served().filter(|&served| record.bar_on(&served.into()).is_none());
        in_use.proven.extend(proven.map(|served| served.digest.into()));
        // A rollback that waits for its fetch has no place in the plan yet.
        let awaited = record.stand_in(&[], 0).map(|wish| (wish.url, wish.digest));
        sources.extend(awaited);
        let plan = record.plan;
        sources.extend(plan.kept().map(|kept| (kept.version.url.clone(), Some(kept.version.digest.clone()))));
    }
    for (url, digest) in sources {
        in_use.urls.extend(Location::parse_absolute(&url));
        in_use.digests.extend(digest);
    }
    Ok(())
}
