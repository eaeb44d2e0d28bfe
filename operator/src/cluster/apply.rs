//! Writes owned objects, and only when they or what is wanted of them has changed.

use std::collections::HashMap;
use std::sync::Arc;

use kube::api::{DeleteParams, Patch, PatchParams};
use serde_json::{Value, json};

use super::Pass;
use crate::Error;
use crate::owned::{Desired, Existing, Kind, owner, without_nulls};
use crate::status::{Obstacle, Standing, refusal};

const FIELD_MANAGER: &str = "lockstep-operator";

/// What was last applied to each object, and the resource version that came of it.
pub(super) type Applied = HashMap<(Kind, String), (Value, Option<String>)>;

impl Pass<'_> {
    /// Gives the object as it is afterwards.
    pub async fn apply(&mut self, desired: Desired) -> Result<Option<Arc<Existing>>, Error> {
        let Self { context, cluster, .. } = *self;
        let Desired { kind, name, body } = desired;
        let resource = kind.resource();
        let api = self.api(&resource);
        let cached =
            context.existing(kind, cluster.namespace(), &name).filter(|it| it.cluster == cluster.name());
        let Some(mut body) = body else {
            if cached.is_some() {
                api.delete_opt(&name, &DeleteParams::default()).await?;
            }
            return Ok(None);
        };
        body["apiVersion"] = json!(resource.api_version);
        body["kind"] = json!(resource.kind);
        body["metadata"]["name"] = json!(name);
        body["metadata"]["ownerReferences"] = json!([owner(cluster)]);
        let body = without_nulls(body);

        let existing = match cached {
            Some(cached) => Some(cached),
            // The watch sees only what has the cluster label, and may not have seen that yet.
            None => self.read(kind, &name).await?.map(Arc::new),
        };
        let place = (kind, name.clone());
        if let Some(((was, version), now)) = self.memory.applied.get(&place).zip(existing.as_ref())
            && *was == body
            && *version == now.resource_version
        {
            return Ok(existing);
        }
        let applied =
            api.patch(&name, &PatchParams::apply(FIELD_MANAGER).force(), &Patch::Apply(&body)).await;
        let applied = Existing::read(
            applied.map_err(|error| refusal(error, Obstacle::InvalidSpec, &format!("{kind:?} {name}")))?,
        );
        self.memory.applied.insert(place, (body, applied.resource_version.clone()));
        Ok(Some(Arc::new(applied)))
    }

    /// The cluster's object of this name. Someone else's is never taken over.
    pub async fn read(&self, kind: Kind, name: &str) -> Result<Option<Existing>, Error> {
        let existing = self.api(&kind.resource()).get_opt(name).await?.map(Existing::read);
        if existing.as_ref().is_some_and(|existing| existing.cluster != self.cluster.name()) {
            let message =
                format!("{kind:?} {name} exists and is not this cluster's; delete it or use another name");
            return Err(Error::Stalled(Standing::stalled(Obstacle::NameTaken, message)));
        }
        Ok(existing)
    }
}
