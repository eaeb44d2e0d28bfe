//! StoreCluster: the pods that serve stores.

use std::collections::BTreeMap;

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::fields::{OBJECT_NAME, SOURCE_PREFIX};
use super::{Bytes, Clients, Conditions, Limits, Raw, Tenant};

#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "lockstep.dev", version = "v1alpha1", kind = "StoreCluster", namespaced)]
#[kube(status = "StoreClusterStatus", derive = "PartialEq", category = "lockstep")]
#[kube(
    doc = "A set of node pods and the Service in front of them. Its name is a DNS label of at most 52 characters."
)]
#[kube(scale(
    spec_replicas_path = ".spec.nodes",
    status_replicas_path = ".status.nodes",
    label_selector_path = ".status.selector"
))]
#[kube(printcolumn(name = "Nodes", type_ = "integer", json_path = ".spec.nodes"))]
#[kube(printcolumn(name = "Ready", type_ = "integer", json_path = ".status.readyNodes"))]
#[kube(printcolumn(name = "Stores", type_ = "integer", json_path = ".status.stores"))]
#[kube(printcolumn(
    name = "Status",
    type_ = "string",
    json_path = ".status.conditions[?(@.type==\"Ready\")].reason"
))]
#[kube(printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"))]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [no_anonymous_exposure()]))]
pub struct StoreClusterSpec {
    /// How many node pods to run. A change moves partitions first, and removes pods afterwards.
    #[schemars(range(min = 1, max = 1024))]
    pub nodes: u16,
    /// Stops every pod, and keeps the volumes and the stores' epochs. Nothing can be read until it is false again.
    #[serde(default)]
    pub parked: bool,
    /// Where each node keeps its files.
    pub storage: Storage,
    /// The only places that versions may come from.
    #[schemars(length(min = 1, max = 64))]
    pub sources: Vec<Source>,
    /// The other namespaces whose StoreVersions may use this cluster. A change needs no restart.
    #[schemars(length(max = 256))]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["namespace"]))]
    pub tenants: Option<Vec<Tenant>>,
    /// Limits for every StoreVersion of the cluster that does not set its own.
    pub default_checks: Option<Limits>,
    /// Limits on copying files.
    pub fetch: Option<Fetch>,
    /// TLS, tokens and other settings of the gRPC, HTTP and Redis ports.
    pub clients: Option<Clients>,
    /// The nodes' image. When absent they run the operator's, and restart one by one when that changes.
    #[schemars(length(min = 1))]
    pub image: Option<String>,
    /// As in a container.
    #[schemars(extend("enum" = ["Always", "IfNotPresent", "Never"]))]
    pub image_pull_policy: Option<String>,
    /// As in a pod.
    pub image_pull_secrets: Option<Vec<LocalReference>>,
    /// As in a container. The page cache counts toward a memory limit.
    pub resources: Option<Raw>,
    /// The identity of the node pods.
    pub service_account: Option<ServiceAccountOptions>,
    /// Scheduling and other additions to the node pods. A change restarts them one by one.
    pub pod: Option<PodOptions>,
    /// The Service that readers use, which has the StoreCluster's name.
    pub service: Option<ServiceOptions>,
    /// How many pods a drain may take at once.
    pub disruption_budget: Option<DisruptionBudget>,
    /// When present, a NetworkPolicy closes the control port to all but the nodes and the operator.
    pub network_policy: Option<NetworkPolicy>,
}

/// A cluster that an earlier release let in can still be changed, as long as its Service keeps its type.
fn no_anonymous_exposure() -> Value {
    let is_exposed = |spec: &str| {
        format!(
            "has({spec}.service) && {spec}.service.type != 'ClusterIP' && !(has({spec}.clients) && \
             (has({spec}.clients.tokensSecretRef) || has({spec}.clients.allowAnonymous) && {spec}.clients.allowAnonymous))"
        )
    };
    let (is, was) = (is_exposed("self"), is_exposed("oldSelf.value()"));
    json!({
        "rule": format!("!({is}) || oldSelf.hasValue() && {was} && self.service.type == oldSelf.value().service.type"),
        "optionalOldSelf": true,
        "message": "whoever reaches a LoadBalancer or NodePort Service without tokens can read every store; set \
                    clients.tokensSecretRef, or clients.allowAnonymous: true",
    })
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {
        "rule": "self.ephemeral || has(self.size)",
        "message": "set size, or ephemeral: true",
    },
    {
        "rule": "self.ephemeral == oldSelf.ephemeral",
        "message": "ephemeral cannot change; make a new StoreCluster",
    },
    {
        "rule": "has(self.storageClassName) == has(oldSelf.storageClassName) && \
                 (!has(self.storageClassName) || self.storageClassName == oldSelf.storageClassName)",
        "message": "storageClassName cannot change; make a new StoreCluster",
    },
]))]
pub struct Storage {
    /// The size of each node's volume. Raising it grows the volumes, if their class allows; they never shrink.
    pub size: Option<Bytes>,
    /// Use the pod's own disk (an `emptyDir`), and request `size` of it. A replaced pod copies its share again. Cannot change.
    #[serde(default)]
    pub ephemeral: bool,
    /// When absent, the default storage class. Cannot change.
    #[schemars(length(max = 253))]
    pub storage_class_name: Option<String>,
    /// What becomes of the volumes when the StoreCluster is deleted.
    #[serde(default)]
    pub when_deleted: VolumeFate,
    /// How fast each node rereads its files to find damage. When absent, all of them once a day, at between `1Mi` and
    /// `16Mi`; 0 turns that off.
    pub scrub_bytes_per_second: Option<Bytes>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum VolumeFate {
    #[default]
    Retain,
    Delete,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Source {
    /// A folder, such as `s3://datasets/`, or the path of a volume that `pod.volumeMounts` mounts.
    #[schemars(length(min = 1, max = 1024), regex(pattern = SOURCE_PREFIX))]
    pub prefix: String,
    /// The address of a service other than the cloud's own, such as `http://s3.example:9000`.
    #[schemars(length(max = 1024), regex(pattern = r"^https?://[^@?#]+$"))]
    pub endpoint: Option<String>,
    /// A Secret with the cloud's usual variables, such as `AWS_ACCESS_KEY_ID`. One without credentials for this
    /// source stalls its versions. When absent, the pod's workload identity.
    pub secret_ref: Option<LocalReference>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct LocalReference {
    /// A name in the same namespace.
    #[schemars(length(max = 253), regex(pattern = OBJECT_NAME))]
    pub name: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Fetch {
    /// For each node, such as `100Mi`. When absent or 0 there is no limit. A change needs no restart.
    pub max_bytes_per_second: Option<Bytes>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "!(has(self.name) && has(self.annotations))",
    "message": "annotations are for the account that the operator makes; put them on your own account",
}]))]
pub struct ServiceAccountOptions {
    /// An account of your own. When absent, the operator makes `<cluster>-nodes`.
    #[schemars(length(max = 253), regex(pattern = OBJECT_NAME))]
    pub name: Option<String>,
    /// For the account that the operator makes, such as `eks.amazonaws.com/role-arn`. A change restarts the pods.
    pub annotations: Option<BTreeMap<String, String>>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct PodOptions {
    /// Added to each pod.
    pub labels: Option<BTreeMap<String, String>>,
    /// Added to each pod.
    pub annotations: Option<BTreeMap<String, String>>,
    /// As in a pod.
    pub node_selector: Option<BTreeMap<String, String>>,
    /// As in a pod.
    pub tolerations: Option<Vec<Raw>>,
    /// As in a pod.
    pub affinity: Option<Raw>,
    /// As in a pod. When absent, pods prefer different zones and different machines.
    pub topology_spread_constraints: Option<Vec<Raw>>,
    /// As in a pod.
    pub priority_class_name: Option<String>,
    /// As in a pod. When absent, user and group 65532 under the `restricted` Pod Security level; OpenShift
    /// chooses the ids itself.
    pub security_context: Option<Raw>,
    /// As in a container.
    pub env: Option<Vec<Raw>>,
    /// As in a container.
    pub env_from: Option<Vec<Raw>>,
    /// As in a pod. Names that start with `lockstep-` are the operator's.
    pub volumes: Option<Vec<Raw>>,
    /// As in a container.
    pub volume_mounts: Option<Vec<Raw>>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ServiceOptions {
    /// As in a Service. `NodePort` and `LoadBalancer` need `clients.tokensSecretRef` or `clients.allowAnonymous`, and
    /// new tokens reach every pod before the type changes.
    #[serde(default)]
    pub r#type: ServiceType,
    /// Added to the Service.
    pub labels: Option<BTreeMap<String, String>>,
    /// Added to the Service.
    pub annotations: Option<BTreeMap<String, String>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum ServiceType {
    #[default]
    #[serde(rename = "ClusterIP")]
    ClusterIp,
    NodePort,
    LoadBalancer,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct DisruptionBudget {
    /// When absent, one less than the fewest replicas of any store, and at least 1. Either way, each
    /// replica that is missing lowers it by one.
    #[schemars(range(max = 1024))]
    pub max_unavailable: Option<u16>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct NetworkPolicy {
    /// Who may reach the client ports, as in an ingress rule's `from`. When absent, anyone.
    #[schemars(length(min = 1))]
    pub readers: Option<Vec<Raw>>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct StoreClusterStatus {
    /// The generation that this status describes; -1 until the operator has seen the object.
    pub observed_generation: i64,
    /// `Ready`, and `Reconciling` or `Stalled` while it is false.
    pub conditions: Conditions,
    /// How many pods exist.
    pub nodes: u16,
    /// How many pods are ready.
    pub ready_nodes: u16,
    /// How many stores the cluster has.
    pub stores: u32,
    /// Selects the pods, for `kubectl scale` and autoscalers.
    pub selector: String,
    /// When the cluster's certificate authority ends. The operator renews it long before.
    pub authority_expires: Option<String>,
}
