//! Grows and deletes the nodes' volumes. The StatefulSet cannot do the one, and would do the other blindly.

use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::ResourceExt;
use kube::api::{ApiResource, DeleteParams, Patch, PatchParams};
use lockstep_rollout::NodeId;
use serde::Deserialize;
use serde_json::{Value, json};

use super::Pass;
use crate::Error;
use crate::owned::Existing;
use crate::owned::pod_template::DATA_VOLUME;
use crate::resources::Bytes;
use crate::status::{Obstacle, refusal};

impl Pass<'_> {
    pub async fn grow_volumes(&self, size: &Bytes, set: &Existing) -> Result<(), Error> {
        let is_smaller = |claim: &Value| {
            Bytes::deserialize(&claim["spec"]["resources"]["requests"]["storage"])
                .is_ok_and(|has| has.count() < size.count())
        };
        if !is_smaller(&set.body["spec"]["volumeClaimTemplates"][0]) {
            return Ok(());
        }
        let api = self.api(&ApiResource::erase::<PersistentVolumeClaim>(&()));
        for claim in self.list(&api).await? {
            let name = &claim.name_any();
            // Only a bound claim can grow.
            if self.node_of(name).is_some()
                && claim.data["status"]["phase"] == "Bound"
                && is_smaller(&claim.data)
            {
                let patch = Patch::Merge(json!({"spec": {"resources": {"requests": {"storage": size}}}}));
                let what = format!("growing PersistentVolumeClaim {name} (set storage.size back to give up)");
                let grown = api.patch(name, &PatchParams::default(), &patch).await;
                grown.map_err(|error| refusal(error, Obstacle::VolumeNotResized, &what))?;
            }
        }
        Ok(())
    }

    /// Deletes the claims of the pods that the last pass removed. It noted them in the same write, so a write that is
    /// refused costs no claim, and a crash forgets none. The next write drops the note.
    pub async fn release_volumes(&self, set: &Existing) -> Result<(), Error> {
        if set.removed.is_empty() {
            return Ok(());
        }
        let api = self.api(&ApiResource::erase::<PersistentVolumeClaim>(&()));
        for claim in self.list(&api).await? {
            let name = claim.name_any();
            if self.node_of(&name).is_some_and(|node| set.removed.contains(&node) && node >= set.replicas()) {
                api.delete_opt(&name, &DeleteParams::default()).await?;
            }
        }
        Ok(())
    }

    fn node_of(&self, claim: &str) -> Option<NodeId> {
        claim.strip_prefix(&format!("{DATA_VOLUME}-{}-", self.cluster.name()))?.parse().ok()
    }
}
