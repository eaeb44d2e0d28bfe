//! Grows and deletes the nodes' volumes. The StatefulSet cannot do the one, and would do the other blindly.

use std::ops::Range;

use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::api::{ApiResource, DeleteParams, DynamicObject, ListParams, Patch, PatchParams};
use kube::{Api, ResourceExt};
use lockstep_rollout::NodeId;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Halt, refusal};
use crate::Error;
use crate::context::Context;
use crate::owned::pod_template::DATA_VOLUME;
use crate::owned::{Existing, selector_text};
use crate::resources::Bytes;
use crate::seen::SeenCluster;
use crate::status::Obstacle;

pub(super) async fn grow(
    context: &Context,
    cluster: &SeenCluster,
    size: &Bytes,
    set: &Existing,
) -> Result<(), Halt> {
    let is_smaller = |claim: &Value| {
        Bytes::deserialize(&claim["spec"]["resources"]["requests"]["storage"])
            .is_ok_and(|has| has.count() < size.count())
    };
    if !is_smaller(&set.body["spec"]["volumeClaimTemplates"][0]) {
        return Ok(());
    }
    let (api, claims) = claims(context, cluster).await?;
    for (_, claim) in claims {
        let name = &claim.name_any();
        // Only a bound claim can grow.
        if claim.data["status"]["phase"] == "Bound" && is_smaller(&claim.data) {
            let patch = Patch::Merge(json!({"spec": {"resources": {"requests": {"storage": size}}}}));
            let what = format!("growing PersistentVolumeClaim {name} (set storage.size back to give up)");
            let grown = api.patch(name, &PatchParams::default(), &patch).await;
            grown.map_err(|error| refusal(error, Obstacle::VolumeNotResized, &what))?;
        }
    }
    Ok(())
}

/// For nodes whose data lives elsewhere. Call it before their pods go, so that a crash in between forgets no
/// claim: Kubernetes keeps each one for as long as its pod runs.
pub(super) async fn release(
    context: &Context,
    cluster: &SeenCluster,
    nodes: Range<NodeId>,
) -> Result<(), Error> {
    let (api, claims) = claims(context, cluster).await?;
    for (_, claim) in claims.iter().filter(|(node, _)| nodes.contains(node)) {
        api.delete_opt(&claim.name_any(), &DeleteParams::default()).await?;
    }
    Ok(())
}

/// Each node's claim, from no cache.
async fn claims(
    context: &Context,
    cluster: &SeenCluster,
) -> Result<(Api<DynamicObject>, Vec<(NodeId, DynamicObject)>), Error> {
    let api = context.api(&ApiResource::erase::<PersistentVolumeClaim>(&()), cluster.namespace());
    let prefix = format!("{DATA_VOLUME}-{}-", cluster.name());
    let numbered =
        |claim: DynamicObject| Some((claim.name_any().strip_prefix(&prefix)?.parse().ok()?, claim));
    let listed = api.list(&ListParams::default().labels(&selector_text(cluster.name()))).await?;
    Ok((api, listed.into_iter().filter_map(numbered).collect()))
}
