//! The StatefulSet of the node pods.

use serde_json::{Value, json};

use super::pod_template::DATA_VOLUME;
use super::{Desired, Existing, Kind, REMOVED_ANNOTATION, labels, nodes_name, selector};
use crate::resources::StoreClusterSpec;

pub(crate) fn build(
    cluster: &str,
    spec: &StoreClusterSpec,
    template: Value,
    replicas: u16,
    removed: &[u16],
    existing: Option<&Existing>,
) -> Desired {
    // Claim templates cannot change. `cluster::volumes` grows the claims themselves.
    let claims = match existing {
        Some(existing) => existing.body["spec"]["volumeClaimTemplates"].clone(),
        None if spec.storage.ephemeral => Value::Null,
        None => json!([{
            "metadata": {"name": DATA_VOLUME},
            "spec": {
                "accessModes": ["ReadWriteOnce"],
                "storageClassName": spec.storage.storage_class_name,
                "resources": {"requests": {"storage": spec.storage.size}},
            },
        }]),
    };
    let annotations = (!removed.is_empty()).then(|| json!({REMOVED_ANNOTATION: json!(removed).to_string()}));
    let body = json!({
        "metadata": {"labels": labels(cluster), "annotations": annotations},
        "spec": {
            "replicas": replicas,
            "selector": {"matchLabels": selector(cluster)},
            "serviceName": nodes_name(cluster),
            "podManagementPolicy": "Parallel",
            // The controller's own rolling update knows nothing of data; `cluster::restart` does.
            "updateStrategy": {"type": "OnDelete"},
            "template": template,
            "volumeClaimTemplates": claims,
            // Anyone may scale a StatefulSet, so `cluster::volumes` deletes the claims.
            "persistentVolumeClaimRetentionPolicy": {"whenDeleted": spec.storage.when_deleted, "whenScaled": "Retain"},
        },
    });
    Desired { kind: Kind::StatefulSet, name: cluster.into(), body: Some(body) }
}
