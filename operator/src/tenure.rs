//! `tenancy`, applied to the objects that are watched.

use std::sync::Arc;

use crate::context::Context;
use crate::resources::Tenant;
use crate::seen::{SeenCluster, SeenStore, SeenVersion, StoreKey};
use crate::status::{Obstacle, Standing};
use crate::tenancy::{Exclusion, Tenancy};

/// Whose one store is.
pub(crate) struct Tenure {
    pub key: StoreKey,
    pub cluster: Option<Arc<SeenCluster>>,
    /// A store stays with its namespace whatever becomes of `tenants`, so that no edit gives one team's data to another.
    pub holder: String,
    is_watched: bool,
}

impl Tenure {
    pub fn of(context: &Context, key: StoreKey, store: Option<&SeenStore>) -> Self {
        let cluster = context.clusters.get(&key.cluster.namespace, &key.cluster.name);
        let cluster = cluster.filter(|cluster| !cluster.is_leaving());
        let had_it = |namespace: &str| {
            !context.versions.filter(namespace, |it| it.status.store.is_some() && it.key() == key).is_empty()
        };
        let first = || tenancy(&key, cluster.as_deref()).first_holder(&key.store, had_it);
        let holder = store.map_or_else(first, SeenStore::holder).to_owned();
        Self { is_watched: context.watches(&holder), key, cluster, holder }
    }

    pub fn cached(context: &Context, key: StoreKey) -> Self {
        let store = context.stores.get(&key.cluster.namespace, &key.object_name());
        Self::of(context, key, store.as_deref())
    }

    /// The namespace whose StoreVersions count. Without one the store serves on as it is.
    pub fn speaker(&self) -> Option<&str> {
        (self.is_watched && self.exclusion(&self.holder).is_none()).then_some(&self.holder)
    }

    /// The holder's entry, if it has one.
    pub fn tenant(&self) -> Option<&Tenant> {
        tenancy(&self.key, self.cluster.as_deref()).tenant(&self.holder)
    }

    /// The holder, unless that is the cluster's own namespace.
    pub fn guest(&self) -> Option<&str> {
        (self.holder != self.key.cluster.namespace).then_some(&self.holder)
    }

    fn exclusion(&self, namespace: &str) -> Option<Exclusion<'_>> {
        tenancy(&self.key, self.cluster.as_deref()).exclusion(namespace, &self.key.store, &self.holder)
    }
}

fn tenancy<'a>(key: &'a StoreKey, cluster: Option<&'a SeenCluster>) -> Tenancy<'a> {
    Tenancy { home: &key.cluster.namespace, tenants: cluster.map_or(&[], SeenCluster::tenants) }
}

/// Why a StoreVersion has no say in its store, if it has none.
pub(crate) fn refusal(context: &Context, version: &SeenVersion) -> Option<Standing> {
    let (tenure, namespace) = (Tenure::cached(context, version.key()), version.namespace());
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

/// Nothing else would tell of such a tenant: its StoreVersions get no status at all.
pub(crate) fn unwatched(context: &Context, cluster: &SeenCluster) -> Option<Standing> {
    let Tenant { namespace, .. } = cluster.tenants().iter().find(|it| !context.watches(&it.namespace))?;
    let message = format!(
        "the operator does not watch namespace {namespace}; add it to the chart's watchNamespaces, or take it out of \
         spec.tenants"
    );
    Some(Standing::stalled(Obstacle::TenantNotWatched, message))
}
