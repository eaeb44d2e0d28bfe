//! Lockstep's objects as the controllers see them, whether or not they parse.

use std::fmt;

use kube::api::{DynamicObject, ObjectMeta};
use lockstep_rollout::Record;
use serde::de::DeserializeOwned;
use serde_json::Value;
use xxhash_rust::xxh3::xxh3_64;

use crate::resources::{
    StoreClusterSpec, StoreClusterStatus, StoreFeedSpec, StoreFeedStatus, StoreSpec, StoreStatus,
    StoreVersionSpec, StoreVersionStatus, Tenant,
};

pub(crate) type SeenCluster = Seen<StoreClusterSpec, StoreClusterStatus>;
pub(crate) type SeenVersion = Seen<StoreVersionSpec, StoreVersionStatus>;
pub(crate) type SeenFeed = Seen<StoreFeedSpec, StoreFeedStatus>;
pub(crate) type SeenStore = Seen<StoreSpec, StoreStatus>;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Seen<Spec, Status> {
    pub meta: ObjectMeta,
    pub spec: Result<Spec, Unreadable>,
    pub status: Status,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Unreadable {
    pub error: String,
    pub raw: Value,
}

impl<Spec: DeserializeOwned, Status: DeserializeOwned + Default> Seen<Spec, Status> {
    pub fn read(object: DynamicObject) -> Self {
        let spec = &object.data["spec"];
        let unreadable =
            |error| Unreadable { error: format!("cannot read spec: {error}"), raw: spec.clone() };
        Self {
            spec: serde_path_to_error::deserialize(spec).map_err(unreadable),
            status: Status::deserialize(&object.data["status"]).unwrap_or_default(),
            meta: ObjectMeta { managed_fields: None, ..object.metadata },
        }
    }
}

impl<Spec, Status> Seen<Spec, Status> {
    pub fn name(&self) -> &str {
        self.meta.name.as_deref().unwrap_or_default()
    }

    pub fn namespace(&self) -> &str {
        self.meta.namespace.as_deref().unwrap_or_default()
    }

    pub fn uid(&self) -> &str {
        self.meta.uid.as_deref().unwrap_or_default()
    }

    pub fn generation(&self) -> i64 {
        self.meta.generation.unwrap_or_default()
    }

    pub fn is_leaving(&self) -> bool {
        self.meta.deletion_timestamp.is_some()
    }
}

impl SeenCluster {
    pub fn key(&self) -> ClusterKey {
        ClusterKey::new(self.namespace(), self.name())
    }

    pub fn tenants(&self) -> &[Tenant] {
        self.spec.as_ref().ok().and_then(|spec| spec.tenants.as_deref()).unwrap_or_default()
    }
}

impl SeenVersion {
    /// A later release may have a form of spec that parses here and names no table.
    pub fn read_valid(object: DynamicObject) -> Self {
        let raw = object.data["spec"].clone();
        let seen = Self::read(object);
        let valid = |spec: StoreVersionSpec| {
            spec.validate().map(|()| spec).map_err(|error| Unreadable { error, raw })
        };
        Self { spec: seen.spec.and_then(valid), ..seen }
    }

    pub fn channel(&self) -> Option<&str> {
        self.spec.as_ref().map_or_else(|it| it.raw["channel"].as_str(), |spec| spec.channel.as_deref())
    }

    pub fn key(&self) -> StoreKey {
        let (namespace, cluster, store) = match &self.spec {
            Ok(spec) => (spec.cluster_namespace.as_deref(), &*spec.cluster, spec.store.as_deref()),
            Err(Unreadable { raw, .. }) => (
                raw["clusterNamespace"].as_str(),
                raw["cluster"].as_str().unwrap_or_default(),
                raw["store"].as_str(),
            ),
        };
        ClusterKey::new(namespace.unwrap_or(self.namespace()), cluster).store(store.unwrap_or(self.name()))
    }
}

impl SeenStore {
    /// The error says why the record cannot be read.
    pub fn record(&self) -> Result<Record, String> {
        let spec = self.spec.as_ref().map_err(|unreadable| unreadable.error.clone())?;
        spec.record().map_err(|error| error.to_string())
    }

    /// Of the original, for a copy.
    pub fn key(&self) -> StoreKey {
        match &self.spec {
            Ok(StoreSpec { cluster_namespace: Some(namespace), cluster, store, .. }) if self.is_copy() => {
                ClusterKey::new(namespace, cluster).store(store)
            }
            _ => {
                let (cluster, store) = self.name().split_once('.').unwrap_or_default();
                ClusterKey::new(self.namespace(), cluster).store(store)
            }
        }
    }

    /// Whether it is only there for a tenant to read.
    pub fn is_copy(&self) -> bool {
        !self.name().contains('.')
    }

    /// The namespace that the store belongs to.
    pub fn holder(&self) -> &str {
        let tenant = match &self.spec {
            Ok(spec) => spec.tenant.as_deref(),
            Err(Unreadable { raw, .. }) => raw["tenant"].as_str(),
        };
        tenant.unwrap_or(self.namespace())
    }
}

/// Of a feed.
#[derive(Debug, PartialEq)]
pub(crate) struct SeenJob {
    pub meta: ObjectMeta,
    pub status: Value,
}

impl SeenJob {
    pub fn read(object: DynamicObject) -> Self {
        Self {
            status: object.data["status"].clone(),
            meta: ObjectMeta { managed_fields: None, ..object.metadata },
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ClusterKey {
    pub namespace: String,
    pub name: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct StoreKey {
    pub cluster: ClusterKey,
    pub store: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct FeedKey {
    pub namespace: String,
    pub name: String,
}

impl ClusterKey {
    pub fn new(namespace: &str, name: &str) -> Self {
        Self { namespace: namespace.into(), name: name.into() }
    }

    pub fn store(&self, store: &str) -> StoreKey {
        StoreKey { cluster: self.clone(), store: store.into() }
    }
}

impl StoreKey {
    /// That of its `Store`. A cluster's name has no dot, so no two stores share one.
    pub fn object_name(&self) -> String {
        format!("{}.{}", self.cluster.name, self.store)
    }

    /// That of the copy in a tenant's namespace. It has no dot, so it is never that of a Store of the tenant's own cluster.
    pub fn copy_name(&self) -> String {
        let hash = xxh3_64(self.to_string().as_bytes()) as u32;
        format!("{}-{hash:08x}", self.object_name().replace('.', "-"))
    }
}

impl fmt::Display for ClusterKey {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}/{}", self.namespace, self.name)
    }
}

impl fmt::Display for StoreKey {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}.{}", self.cluster, self.store)
    }
}

impl fmt::Display for FeedKey {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "feed {}/{}", self.namespace, self.name)
    }
}
