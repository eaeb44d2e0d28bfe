//! One pass over one namespace, for what no store's pass looks after: StoreVersions that have no say, and copies that
//! have no original. However many there are, they cost a store nothing.

use std::sync::Arc;

use lockstep_rollout::Phase;

use super::verdicts::bare_status;
use super::{BLOCKED_POLL, copy, report};
use crate::context::Context;
use crate::queue::Next;
use crate::resources::StoreVersionStatus;
use crate::seen::{SeenStore, StoreKey};
use crate::status::{Obstacle, Standing};
use crate::tenancy::Exclusion;
use crate::tenure::Tenure;

pub(crate) async fn reconcile(context: Arc<Context>, namespace: String) -> Next {
    let versions = context.versions.filter(&namespace, |version| !version.is_leaving());
    let copies = context.stores.filter(&namespace, SeenStore::is_copy);
    if versions.is_empty() && copies.is_empty() {
        return Ok(None);
    }
    let mut results = Vec::new();
    for version in versions {
        let Some(standing) = refusal(&context.cached_tenure(&version.key()), &namespace) else { continue };
        if version.status.is_left_out() {
            report::taken(&context, &[version]).await;
            continue;
        }
        // Whether it was ever let in still counts once the refusal ends.
        let store = version.status.store.clone();
        let status = StoreVersionStatus { store, ..bare_status(&version, Phase::Failed, &standing, None) };
        results.push(context.report(&*version, status).await);
    }
    for copy in copies {
        results.push(copy::delete_if_stray(&context, &copy).await.map(|()| None));
    }
    report::soonest(results, BLOCKED_POLL)
}

/// Why the objects of a namespace have no say in the store, if they have none.
pub(crate) fn refusal(tenure: &Tenure, namespace: &str) -> Option<Standing> {
    let StoreKey { cluster, store } = &tenure.key;
    let (obstacle, message) = match tenure.exclusion(namespace)? {
        Exclusion::NoTenant => (
            Obstacle::TenantNotAllowed,
            format!(
                "there is no StoreCluster {cluster} that has namespace {namespace} as a tenant; ask the cluster's \
             owner to add it to spec.tenants, or delete this object and apply it with another spec.cluster or \
             spec.clusterNamespace"
            ),
        ),
        Exclusion::OtherName(tenant) => (
            Obstacle::TenantStoreNotAllowed,
            format!(
                "namespace {namespace} may not have a store {store}; ask the cluster's owner for that name, or \
             delete this object and apply it with a spec.store among {}",
                tenant.stores.join(", ")
            ),
        ),
        Exclusion::OtherHolder => (
            Obstacle::StoreOwnedElsewhere,
            format!(
                "store {store} belongs to another namespace; ask the cluster's owner to hand it over, or delete this \
             object and apply it with another spec.store"
            ),
        ),
    };
    Some(Standing::stalled(obstacle, message))
}
