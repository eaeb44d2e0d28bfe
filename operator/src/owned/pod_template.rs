//! The node pods.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_64;

use super::config_map::{AUTHORITIES_KEY, TLS_FOLDER, TOKENS_FOLDER, settings_key, source_folder};
use super::{labels_with, nodes_name, selector, without_nulls};
use crate::resources::{CONTROL_PORT, GRPC_PORT, HTTP_PORT, PodOptions, REDIS_PORT, Raw, StoreClusterSpec};

pub(super) const CLIENT_PORTS: [(&str, u16); 3] =
    [("grpc", GRPC_PORT), ("http", HTTP_PORT), ("redis", REDIS_PORT)];
pub(crate) const DATA_VOLUME: &str = "data";
pub(super) const TOKENS_VOLUME: &str = "lockstep-tokens";
const DATA_FOLDER: &str = "/var/lib/lockstep";
const NODE_FOLDER: &str = "/etc/lockstep/node";
const USER: u32 = 65532;
const IDENTITY_ANNOTATION: &str = "lockstep.dev/identity";
const POD_DISK: &str = "ephemeral-storage";

/// The template of a cluster's pods. `assigns_user_ids`: the platform gives each namespace its own, and refuses a
/// pod that names others.
///
/// Any change to this function's result restarts every cluster when the operator is upgraded, so a test
/// compares it with a snapshot. What a node can reload belongs in its ConfigMap.
pub fn pod_template(
    cluster: &str,
    spec: &StoreClusterSpec,
    default_image: &str,
    default_pull_policy: Option<&str>,
    assigns_user_ids: bool,
) -> Value {
    let pod = spec.pod.clone().unwrap_or_default();
    let (volumes, mounts): (Vec<_>, Vec<_>) = volumes(cluster, spec).into_iter().unzip();
    let field = |name, path| json!({"name": name, "valueFrom": {"fieldRef": {"fieldPath": path}}});
    let env = vec![
        field("POD_NAME", "metadata.name"),
        field("POD_NAMESPACE", "metadata.namespace"),
        field("POD_IP", "status.podIP"),
    ];
    let ports = CLIENT_PORTS.into_iter().chain([("control", CONTROL_PORT)]);
    let probe = |path, period, failures| {
        json!({
            "httpGet": {"path": path, "port": "http"},
            "periodSeconds": period,
            "timeoutSeconds": 5,
            "failureThreshold": failures,
        })
    };
    let container = json!({
        "name": "node",
        "image": spec.image.as_deref().unwrap_or(default_image),
        "imagePullPolicy": spec.image_pull_policy.as_deref().or(default_pull_policy.filter(|_| spec.image.is_none())),
        "args": [
            "node",
            format!("--data={DATA_FOLDER}"),
            format!("--credentials={NODE_FOLDER}"),
            format!("--config={NODE_FOLDER}/config.json"),
            format!("--peers={cluster}-{{}}.{}.$(POD_NAMESPACE).svc:{CONTROL_PORT}", nodes_name(cluster)),
        ],
        "env": followed_by(env, pod.env.clone()),
        "envFrom": pod.env_from,
        "ports": ports.map(|(name, port)| json!({"name": name, "containerPort": port})).collect::<Vec<_>>(),
        "resources": resources(spec),
        "readinessProbe": probe("/readyz", 2, 3),
        // Mapping a large volume takes a while, and a restart would only begin it again.
        "startupProbe": probe("/healthz", 1, 900),
        "livenessProbe": probe("/healthz", 10, 6),
        "volumeMounts": followed_by(mounts, pod.volume_mounts.clone()),
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "securityContext": confined(),
    });
    let account = spec.service_account.as_ref().and_then(|account| account.name.clone());
    let metadata = json!({
        "labels": labels_with(cluster, pod.labels.clone()),
        "annotations": annotations(spec, pod.annotations.clone()),
    });
    let mut pod_spec = pod_spec(container, volumes.into_iter().flatten().collect(), pod, assigns_user_ids);
    pod_spec["serviceAccountName"] = json!(account.unwrap_or_else(|| nodes_name(cluster)));
    pod_spec["imagePullSecrets"] = json!(spec.image_pull_secrets);
    if pod_spec["topologySpreadConstraints"].is_null() {
        pod_spec["topologySpreadConstraints"] = spread(cluster);
    }
    without_nulls(json!({"metadata": metadata, "spec": pod_spec}))
}

/// What a node's pod and a feed's have in common, with the user's additions.
pub(crate) fn pod_spec(
    container: Value,
    volumes: Vec<Value>,
    pod: PodOptions,
    assigns_user_ids: bool,
) -> Value {
    json!({
        "containers": [container],
        "volumes": followed_by(volumes, pod.volumes),
        "automountServiceAccountToken": false,
        "enableServiceLinks": false,
        "nodeSelector": pod.node_selector,
        "tolerations": pod.tolerations,
        "affinity": pod.affinity,
        "topologySpreadConstraints": pod.topology_spread_constraints,
        "priorityClassName": pod.priority_class_name,
        "securityContext": pod.security_context.map_or_else(|| restricted(assigns_user_ids), |own| json!(own)),
    })
}

/// A cloud gives a pod its identity when the pod is created, so a new one has to change the template.
fn annotations(
    spec: &StoreClusterSpec,
    mut own: Option<BTreeMap<String, String>>,
) -> Option<BTreeMap<String, String>> {
    let identity = spec.service_account.as_ref().and_then(|account| account.annotations.as_ref());
    if let Some(identity) = identity.filter(|identity| !identity.is_empty()) {
        let fingerprint = format!("{:016x}", xxh3_64(json!(identity).to_string().as_bytes()));
        own.get_or_insert_default().insert(IDENTITY_ANNOTATION.into(), fingerprint);
    }
    own
}

/// With a request for the pod's own disk, unless the user has spoken of it.
fn resources(spec: &StoreClusterSpec) -> Value {
    let mut resources = json!(spec.resources);
    let is_unspoken = ["requests", "limits"].iter().all(|kind| resources[kind][POD_DISK].is_null());
    let can_add = resources["requests"].is_null() || resources["requests"].is_object();
    if let Some(size) =
        spec.storage.size.as_ref().filter(|_| spec.storage.ephemeral && is_unspoken && can_add)
    {
        resources["requests"][POD_DISK] = json!(size);
    }
    resources
}

/// Each volume with its mount. A claim's volume is added by the StatefulSet.
fn volumes(cluster: &str, spec: &StoreClusterSpec) -> Vec<(Option<Value>, Value)> {
    let clients = spec.clients.clone().unwrap_or_default();
    let read_only = |name: &str, folder: &str, mut volume: Value| {
        volume["name"] = json!(name);
        (Some(volume), json!({"name": name, "mountPath": folder, "readOnly": true}))
    };
    let secret = |name: &str, folder: &str, secret: &str| {
        read_only(name, folder, json!({"secret": {"secretName": secret}}))
    };

    // The node keeps to `size` itself. A `sizeLimit` would evict the pod instead of refusing a version.
    let scratch = spec.storage.ephemeral.then(|| json!({"name": DATA_VOLUME, "emptyDir": {}}));
    let settings = settings_key(clients.tls_secret_ref.is_some(), clients.tokens_secret_ref.is_some());
    let items =
        json!([{"key": settings, "path": "config.json"}, {"key": AUTHORITIES_KEY, "path": AUTHORITIES_KEY}]);
    let files = json!({"projected": {"sources": [
        {"configMap": {"name": nodes_name(cluster), "items": items}},
        {"secret": {"name": nodes_name(cluster)}},
    ]}});
    let mut volumes = vec![
        (scratch, json!({"name": DATA_VOLUME, "mountPath": DATA_FOLDER})),
        read_only("lockstep-node", NODE_FOLDER, files),
    ];
    volumes.extend(clients.tls_secret_ref.map(|it| secret("lockstep-tls", TLS_FOLDER, &it.name)));
    volumes.extend(clients.tokens_secret_ref.map(|it| secret(TOKENS_VOLUME, TOKENS_FOLDER, &it.name)));
    // Sorted, so that reordering sources or using a Secret twice restarts nothing.
    let secrets: BTreeSet<_> =
        spec.sources.iter().filter_map(|it| Some(&it.secret_ref.as_ref()?.name)).collect();
    for (index, name) in secrets.into_iter().enumerate() {
        // Optional, since a pod that holds its share can serve without it.
        let volume = json!({"secret": {"secretName": name, "optional": true}});
        volumes.push(read_only(&format!("lockstep-source-{index}"), &source_folder(name), volume));
    }
    volumes
}

pub(crate) fn followed_by(mut ours: Vec<Value>, theirs: Option<Vec<Raw>>) -> Vec<Value> {
    ours.extend(theirs.into_iter().flatten().map(|Raw(entry)| Value::Object(entry)));
    ours
}

fn spread(cluster: &str) -> Value {
    json!(["topology.kubernetes.io/zone", "kubernetes.io/hostname"].map(|key| json!({
        "topologyKey": key,
        "maxSkew": 1,
        "whenUnsatisfiable": "ScheduleAnyway",
        "labelSelector": {"matchLabels": selector(cluster)},
    })))
}

/// Of a container.
pub(crate) fn confined() -> Value {
    json!({"allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]}, "readOnlyRootFilesystem": true})
}

fn restricted(assigns_user_ids: bool) -> Value {
    let user = (!assigns_user_ids).then_some(USER);
    json!({
        "runAsNonRoot": true,
        "runAsUser": user,
        "runAsGroup": user,
        "fsGroup": user,
        "fsGroupChangePolicy": "OnRootMismatch",
        "seccompProfile": {"type": "RuntimeDefault"},
    })
}
