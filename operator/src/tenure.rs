//! `tenancy`, applied to the objects that are watched.

use std::sync::Arc;

use crate::resources::Tenant;
use crate::seen::{SeenCluster, SeenStore, StoreKey};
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
    /// `had_it` says whether a namespace has a StoreVersion that was let in to this store.
    pub fn new(
        key: StoreKey,
        cluster: Option<Arc<SeenCluster>>,
        store: Option<&SeenStore>,
        had_it: impl Fn(&str) -> bool,
        is_watched: impl Fn(&str) -> bool,
    ) -> Self {
        let first = || tenancy(&key, cluster.as_deref()).first_holder(&key.store, had_it);
        let holder = store.map_or_else(first, SeenStore::holder).to_owned();
        Self { is_watched: is_watched(&holder), key, cluster, holder }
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

    pub fn exclusion(&self, namespace: &str) -> Option<Exclusion<'_>> {
        tenancy(&self.key, self.cluster.as_deref()).exclusion(namespace, &self.key.store, &self.holder)
    }
}

fn tenancy<'a>(key: &'a StoreKey, cluster: Option<&'a SeenCluster>) -> Tenancy<'a> {
    Tenancy { home: &key.cluster.namespace, tenants: cluster.map_or(&[], SeenCluster::tenants) }
}
