//! Store: the operator's durable record of one store.

use std::collections::BTreeMap;

use kube::CustomResource;
use lockstep_rollout::Record;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Conditions, DeletionPolicy, Raw};

/// The latest format that this release reads. It adds `tenant`, tables and channels. An operator that knows of none
/// would miss a tenant's StoreVersions and remove the store, or serve a channel's version to everyone.
pub const RECORD_FORMAT: u16 = 2;

// The record is in the spec because backup tools do not restore a status.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "lockstep.dev", version = "v1alpha1", kind = "Store", namespaced)]
#[kube(status = "StoreStatus", derive = "PartialEq", category = "lockstep")]
#[kube(
    doc = "What one store serves, named `<cluster>.<store>`. Only the operator writes it, but for a hand-over. Deleting a Store that has no StoreVersion removes the store from the nodes. A tenant's namespace has a copy, under a name without dots, which decides nothing."
)]
#[kube(printcolumn(name = "Version", type_ = "integer", json_path = ".status.version"))]
#[kube(printcolumn(name = "Epoch", type_ = "integer", json_path = ".status.epoch"))]
#[kube(printcolumn(name = "Swap", type_ = "string", json_path = ".status.swap"))]
#[kube(printcolumn(name = "Replicas", type_ = "integer", json_path = ".status.replicas"))]
#[kube(printcolumn(name = "Records", type_ = "integer", json_path = ".status.records"))]
#[kube(printcolumn(name = "Size", type_ = "string", json_path = ".status.size"))]
#[kube(printcolumn(
    name = "Status",
    type_ = "string",
    json_path = ".status.conditions[?(@.type==\"Ready\")].reason"
))]
#[kube(printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"))]
#[kube(printcolumn(name = "Tenant", type_ = "string", json_path = ".spec.tenant", priority = "1"))]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "self.cluster == oldSelf.cluster && self.store == oldSelf.store",
    "message": "cluster and store cannot change",
}]))]
pub struct StoreSpec {
    /// The StoreCluster.
    #[schemars(length(max = 52))]
    pub cluster: String,
    /// Only in a tenant's namespace, where this object is a copy: the namespace of the StoreCluster and the original.
    #[schemars(length(max = 63))]
    pub cluster_namespace: Option<String>,
    /// The namespace whose StoreVersions speak for the store, if that is not the StoreCluster's. Changing it hands the
    /// store over.
    #[schemars(length(max = 63))]
    pub tenant: Option<String>,
    /// The name that readers use.
    #[schemars(length(max = 63))]
    pub store: String,
    /// Kept from the StoreVersions, for when the last is gone.
    #[serde(default)]
    pub deletion_policy: DeletionPolicy,
    /// The layout of this object: 1, or 2 for a tenant's store and one that has had tables or channels.
    pub format: u16,
    /// The epoch, placement, retained versions and history. Read it with `lockstep status` and
    /// `lockstep history`.
    pub record: Raw,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct StoreStatus {
    /// The generation that this status describes; -1 until the operator has seen the object.
    pub observed_generation: i64,
    /// `Ready` and `Serving`, and `Reconciling` or `Stalled` while `Ready` is false. A store is Ready when
    /// it serves, every replica is in place and nothing has to move.
    pub conditions: Conditions,
    /// The generation of the StoreCluster that the placement was last planned for.
    pub cluster_generation: Option<i64>,
    /// The version that serves.
    pub version: Option<i64>,
    /// Its digest.
    pub digest: Option<String>,
    /// Grows with every push, rollback and rebalance, and with every change to a channel.
    pub epoch: Option<u64>,
    /// `Atomic` if every node confirmed the last swap in time, else `Unconfirmed`; `Pending` during one.
    pub swap: Option<String>,
    /// How many nodes hold each partition; with tables, the fewest.
    pub replicas: Option<u8>,
    /// The most replicas that running nodes lack of one partition. It lowers the disruption budget.
    pub missing_replicas: Option<u8>,
    /// From the manifests.
    pub records: Option<u64>,
    /// The size of one copy.
    pub size: Option<String>,
    /// Earlier versions on the nodes, the latest first.
    pub retained: Option<Vec<i64>>,
    /// The version on each channel.
    pub channels: Option<BTreeMap<String, i64>>,
}

#[derive(Debug, thiserror::Error)]
pub enum UnreadableRecord {
    #[error("spec.record has format {0}, and this release reads up to {RECORD_FORMAT}; upgrade it")]
    Later(u16),
    #[error("spec.record is damaged ({0}); delete the Store, and it is rebuilt from the nodes")]
    Damaged(#[from] serde_json::Error),
}

impl Store {
    /// What an earlier record came to says nothing about this one.
    pub fn current_status(&self) -> Option<&StoreStatus> {
        self.status.as_ref().filter(|status| Some(status.observed_generation) == self.metadata.generation)
    }
}

impl StoreSpec {
    pub fn new(cluster: &str, store: &str, deletion_policy: DeletionPolicy, record: &Record) -> Self {
        let Ok(Value::Object(fields)) = serde_json::to_value(record) else {
            unreachable!("a record is a struct, and its maps have string keys")
        };
        Self {
            cluster: cluster.into(),
            cluster_namespace: None,
            tenant: None,
            store: store.into(),
            deletion_policy,
            format: record.format(),
            record: Raw(fields),
        }
    }

    pub fn of_tenant(self, namespace: &str) -> Self {
        Self { tenant: Some(namespace.into()), format: RECORD_FORMAT, ..self }
    }

    pub fn record(&self) -> Result<Record, UnreadableRecord> {
        if self.format > RECORD_FORMAT {
            return Err(UnreadableRecord::Later(self.format));
        }
        Ok(Record::deserialize(&self.record.0)?)
    }
}
