//! The versions that a cluster needs, for `prune`.

use std::path::Path;

use anyhow::{Result, ensure};
use lockstep_builder::InUse;
use lockstep_operator::Needed;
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
            let is_within = |url: &str| Location::parse_absolute(url).is_ok_and(|it| it.is_within(folder));
            let records = stores.iter().map(|store| store.spec.record()).collect::<Result<Vec<_>, _>>()?;
            let mut served =
                records.iter().flat_map(|record| record.served().flat_map(|it| record.sources_of(it)));
            let is_theirs = served.any(|source| is_within(&source.url));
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
    let Needed { sources, proven } = Needed::by(&versions, &stores)?;
    in_use.proven.extend(proven);
    for (url, digest) in sources {
        in_use.urls.extend(Location::parse_absolute(&url));
        in_use.digests.extend(digest);
    }
    Ok(())
}
