//! The versions that a Kubernetes cluster needs, for `prune`.

use kube::Api;
use kube::api::ListParams;
use lockstep_builder::InUse;
use lockstep_operator::resources::{Store, StoreVersion};
use lockstep_storage::Location;

use super::{Scope, explain};

/// Adds what the Stores and StoreVersions name, in one namespace or in all. An object that cannot be read is an
/// error, since it might name anything.
pub async fn add(in_use: &mut InUse, context: Option<String>, namespace: Option<&str>) -> anyhow::Result<()> {
    let client = Scope { context, ..Scope::default() }.connect().await?.client;
    let (versions, stores): (Api<StoreVersion>, Api<Store>) = match namespace {
        Some(namespace) => (Api::namespaced(client.clone(), namespace), Api::namespaced(client, namespace)),
        None => (Api::all(client.clone()), Api::all(client)),
    };
    let all = ListParams::default();
    let mut sources = Vec::new();
    for version in versions.list(&all).await.map_err(explain)? {
        sources.push((version.spec.source.url, version.spec.source.digest));
    }
    for store in stores.list(&all).await.map_err(explain)? {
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
