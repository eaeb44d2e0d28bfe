//! The end of a store: first its `Store`, then its files.

use std::time::Duration;

use futures::future::join_all;
use kube::api::{DeleteParams, ListParams, Preconditions};
use lockstep_rollout::{Nodes, Record, Report, removal};

use super::{BLOCKED_POLL, Site};
use crate::Error;
use crate::context::Context;
use crate::queue::Next;
use crate::resources::DeletionPolicy;
use crate::seen::{SeenStore, SeenVersion, StoreKey};

/// Whether a `Store` goes with its last StoreVersion. One that never served has nothing to retain.
pub(super) fn is_due(store: &SeenStore, record: &Record) -> bool {
    record.plan.serving.is_none()
        || store.spec.as_ref().is_ok_and(|spec| spec.deletion_policy == DeletionPolicy::Delete)
}

pub(super) async fn record(context: &Context, key: &StoreKey, store: &SeenStore) -> Next {
    // Also one that is left out keeps the store: it may be the last one under a new name.
    if naming(context, key).await?.is_empty() {
        let as_seen = Preconditions { resource_version: store.meta.resource_version.clone(), uid: None };
        let api = context.api(&context.stores.kind, store.namespace());
        api.delete(store.name(), &DeleteParams::default().preconditions(as_seen)).await?;
    }
    Ok(Some(Duration::from_secs(1)))
}

/// Comes again until every node has let go of the store.
pub(super) async fn from_nodes(context: &Context, key: &StoreKey, site: &Site) -> Next {
    let nodes = 0..site.topology.running;
    let answers = join_all(nodes.clone().map(|node| site.control.report(node, &key.store))).await;
    let reports: Vec<Report> = answers.into_iter().flatten().collect();
    let Some(instruction) = removal(&key.store, &reports) else {
        return Ok((reports.len() < nodes.len()).then_some(BLOCKED_POLL));
    };
    let api = context.api(&context.stores.kind, &key.cluster.namespace);
    if !is_wished(context, key).await? && api.get_opt(&key.object_name()).await?.is_none() {
        join_all(nodes.map(|node| site.control.instruct(node, &instruction))).await;
        let message = format!("store {} has no Store and no StoreVersion, and leaves the nodes", key.store);
        context.announce(&site.cluster, false, "StoreRemoved", &message);
    }
    Ok(Some(BLOCKED_POLL))
}

pub(super) async fn is_wished(context: &Context, key: &StoreKey) -> Result<bool, Error> {
    Ok(naming(context, key).await?.iter().any(|version| !version.status.is_left_out()))
}

/// Asks the API server itself: no Store is made or deleted on the word of a cache.
async fn naming(context: &Context, key: &StoreKey) -> Result<Vec<SeenVersion>, Error> {
    let api = context.api(&context.versions.kind, &key.cluster.namespace);
    let versions = api.list(&ListParams::default()).await?.into_iter().map(SeenVersion::read);
    Ok(versions.filter(|version| !version.is_leaving() && version.key() == *key).collect())
}
