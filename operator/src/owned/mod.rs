//! The objects that a StoreCluster owns. Pure functions build them; `cluster::apply` writes them.

pub(crate) mod config_map;
pub(crate) mod disruption_budget;
pub(crate) mod network;
pub(crate) mod pod_template;
pub(crate) mod stateful_set;

use std::collections::BTreeMap;

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{ConfigMap, Service, ServiceAccount};
use k8s_openapi::api::networking::v1::NetworkPolicy;
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::api::{ApiResource, DynamicObject};
use kube::{Resource, ResourceExt};
use serde_json::{Value, json};

use crate::resources::{CLUSTER_LABEL, StoreCluster, StoreClusterSpec};
use crate::seen::SeenCluster;

/// The kinds that are watched. The nodes' Secret is not: the operator may write it, and never read it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::EnumIter)]
pub(crate) enum Kind {
    ConfigMap,
    ServiceAccount,
    Service,
    StatefulSet,
    PodDisruptionBudget,
    NetworkPolicy,
}

impl Kind {
    pub fn resource(self) -> ApiResource {
        match self {
            Self::ConfigMap => ApiResource::erase::<ConfigMap>(&()),
            Self::ServiceAccount => ApiResource::erase::<ServiceAccount>(&()),
            Self::Service => ApiResource::erase::<Service>(&()),
            Self::StatefulSet => ApiResource::erase::<StatefulSet>(&()),
            Self::PodDisruptionBudget => ApiResource::erase::<PodDisruptionBudget>(&()),
            Self::NetworkPolicy => ApiResource::erase::<NetworkPolicy>(&()),
        }
    }
}

/// An object as it should be.
pub(crate) struct Desired {
    pub kind: Kind,
    pub name: String,
    /// Without type, name and owner, which `apply` adds. `None` if there should be no such object.
    pub body: Option<Value>,
}

const REMOVED_ANNOTATION: &str = "lockstep.dev/removed-nodes";

/// An object as it is.
#[derive(Debug, PartialEq)]
pub(crate) struct Existing {
    /// Empty if it belongs to no StoreCluster.
    pub cluster: String,
    pub resource_version: Option<String>,
    pub generation: Option<i64>,
    /// Of a StatefulSet: the nodes whose pods were removed, and whose claims have yet to follow.
    pub removed: Vec<u16>,
    pub body: Value,
}

impl Existing {
    pub fn read(object: DynamicObject) -> Self {
        let removed = object.annotations().get(REMOVED_ANNOTATION);
        Self {
            cluster: object.labels().get(CLUSTER_LABEL).cloned().unwrap_or_default(),
            removed: removed.and_then(|nodes| serde_json::from_str(nodes).ok()).unwrap_or_default(),
            resource_version: object.metadata.resource_version,
            generation: object.metadata.generation,
            body: object.data,
        }
    }

    /// Of a StatefulSet.
    pub fn replicas(&self) -> u16 {
        self.body["spec"]["replicas"]
            .as_u64()
            .map_or(0, |count| count.min(lockstep_rollout::MAX_NODES.into()) as u16)
    }

    /// The revision of a StatefulSet's latest template, once its controller has seen that.
    pub fn revision(&self) -> Option<&str> {
        let status = &self.body["status"];
        status["updateRevision"].as_str().filter(|_| status["observedGeneration"].as_i64() == self.generation)
    }
}

/// The name of the headless Service, the ConfigMap, the Secret and the ServiceAccount.
pub(crate) fn nodes_name(cluster: &str) -> String {
    format!("{cluster}-nodes")
}

/// A StatefulSet's selector cannot change, so neither can this.
pub(crate) fn selector(cluster: &str) -> Value {
    json!({CLUSTER_LABEL: cluster})
}

/// The same, as a list request or `kubectl` takes it.
pub(crate) fn selector_text(cluster: &str) -> String {
    format!("{CLUSTER_LABEL}={cluster}")
}

/// The StoreCluster's own labels are never copied: a GitOps tool would prune what carries its mark. That
/// is also why there is no `app.kubernetes.io/instance`, which Argo CD may track by.
pub(crate) fn labels(cluster: &str) -> BTreeMap<String, String> {
    labels_of("node", (CLUSTER_LABEL, cluster))
}

/// `owner` is the label that names the object's owner.
pub(crate) fn labels_of(component: &str, owner: (&str, &str)) -> BTreeMap<String, String> {
    let labels = [
        ("app.kubernetes.io/name", "lockstep"),
        ("app.kubernetes.io/component", component),
        ("app.kubernetes.io/managed-by", "lockstep-operator"),
        owner,
    ];
    labels.map(|(key, value)| (key.into(), value.into())).into()
}

/// The user's labels, under ours.
fn labels_with(cluster: &str, extra: Option<BTreeMap<String, String>>) -> BTreeMap<String, String> {
    extra.into_iter().flatten().chain(labels(cluster)).collect()
}

/// Garbage collection cleans up, so nothing needs a finalizer and no deletion waits for the operator.
pub(crate) fn owner(cluster: &SeenCluster) -> OwnerReference {
    OwnerReference {
        api_version: StoreCluster::api_version(&()).into(),
        kind: StoreCluster::kind(&()).into(),
        name: cluster.name().into(),
        uid: cluster.uid().into(),
        controller: Some(true),
        block_owner_deletion: None,
    }
}

/// Made even when the spec names another, since pods of the old template need it until they are replaced.
/// `None` only if the user's own account has this very name.
pub(crate) fn service_account(cluster: &str, spec: &StoreClusterSpec) -> Option<Desired> {
    let (name, options) = (nodes_name(cluster), spec.service_account.clone().unwrap_or_default());
    let body = json!({
        "metadata": {"labels": labels(cluster), "annotations": options.annotations},
        "automountServiceAccountToken": false,
    });
    (options.name.as_ref() != Some(&name)).then_some(Desired {
        kind: Kind::ServiceAccount,
        name,
        body: Some(body),
    })
}

/// Absent options are built as nulls, which an apply would take for values.
pub(crate) fn without_nulls(mut value: Value) -> Value {
    drop_fields(&mut value, Value::is_null);
    value
}

/// At every depth.
pub(crate) fn drop_fields(value: &mut Value, is_unwanted: fn(&Value) -> bool) {
    match value {
        Value::Object(fields) => {
            fields.retain(|_, field| !is_unwanted(field));
            fields.values_mut().for_each(|field| drop_fields(field, is_unwanted));
        }
        Value::Array(items) => items.iter_mut().for_each(|item| drop_fields(item, is_unwanted)),
        _ => {}
    }
}
