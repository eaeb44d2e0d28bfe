//! The end of a store: first its `Store`, then its files.

use std::future::ready;
use std::sync::Arc;

use futures::future::join_all;
use kube::api::{DeleteParams, ListParams, Preconditions};
use lockstep_rollout::{Nodes, Record, Report, removal};

use super::{BLOCKED_POLL, Site};
use crate::Error;
use crate::context::Context;
use crate::queue::Next;
use crate::resources::DeletionPolicy;
use crate::seen::{SeenStore, SeenVersion};
use crate::tenure::Tenure;

/// Whether a `Store` goes with its last StoreVersion. One that never served has nothing to retain.
pub(super) fn is_due(store: &SeenStore, record: &Record) -> bool {
    record.plan.serving.is_none()
        || store.spec.as_ref().is_ok_and(|spec| spec.deletion_policy == DeletionPolicy::Delete)
}

/// Says whether it deleted the `Store`.
pub(super) async fn record(
    context: &Context,
    tenure: &Tenure,
    site: &Site,
    store: &SeenStore,
) -> Result<bool, Error> {
    // Also one that is left out keeps the store: it may be the last one under a new name. And a tenant that is taken
    // off the list has deleted nothing.
    let is_named = match naming(context, tenure).await {
        // A watched namespace that is deleted takes the operator's role with it. The store's status is still due.
        Err(Error::Kubernetes(kube::Error::Api(refusal))) if refusal.is_forbidden() => true,
        versions => !versions?.is_empty(),
    };
    if tenure.speaker().is_none() || is_named {
        return Ok(false);
    }
    let as_seen = Preconditions { resource_version: store.meta.resource_version.clone(), uid: None };
    let api = context.api(&context.stores.kind, store.namespace());
    api.delete(store.name(), &DeleteParams::default().preconditions(as_seen)).await?;
    // At once, or another namespace that takes the name would find the data on the nodes.
    from_nodes(context, tenure, site, &[], ready(Ok(false))).await?;
    Ok(true)
}

/// Comes again until every node has let go of the store. It stays if it may be the data of one that is `spared`.
/// `is_kept` is asked last, before the nodes are told.
pub(super) async fn from_nodes(
    context: &Context,
    tenure: &Tenure,
    site: &Site,
    spared: &[Arc<SeenVersion>],
    is_kept: impl Future<Output = Result<bool, Error>>,
) -> Next {
    let (key, nodes) = (&tenure.key, 0..site.topology.running);
    let answers = join_all(nodes.clone().map(|node| site.control.report(node, &key.store))).await;
    let reports: Vec<Report> = answers.into_iter().flatten().collect();
    let Some(instruction) = removal(&key.store, &reports) else {
        return Ok((reports.len() < nodes.len()).then_some(BLOCKED_POLL));
    };
    let is_on_nodes =
        |digest: &String| reports.iter().flat_map(|it| &it.shares).any(|(id, _)| id.digest == *digest);
    let mut sources = spared.iter().flat_map(|version| &version.spec).flat_map(|spec| spec.sources());
    if sources.any(|(_, source)| source.digest.as_ref().is_none_or(is_on_nodes)) {
        return Ok(Some(BLOCKED_POLL));
    }
    let api = context.api(&context.stores.kind, &key.cluster.namespace);
    if !is_kept.await? && api.get_opt(&key.object_name()).await?.is_none() {
        join_all(nodes.map(|node| site.control.instruct(node, &instruction))).await;
        let message = format!("store {} has no Store and no StoreVersion, and leaves the nodes", key.store);
        context.announce(&site.cluster, false, "StoreRemoved", &message);
    }
    Ok(Some(BLOCKED_POLL))
}

pub(super) async fn is_wished(context: &Context, tenure: &Tenure) -> Result<bool, Error> {
    Ok(naming(context, tenure).await?.iter().any(|version| !version.status.is_left_out()))
}

/// Asks the API server itself: no Store is made or deleted on the word of a cache.
async fn naming(context: &Context, tenure: &Tenure) -> Result<Vec<SeenVersion>, Error> {
    let Some(namespace) = tenure.speaker() else { return Ok(Vec::new()) };
    let api = context.api(&context.versions.kind, namespace);
    let versions = api.list(&ListParams::default()).await?.into_iter().map(SeenVersion::read);
    Ok(versions.filter(|version| !version.is_leaving() && version.key() == tenure.key).collect())
}
