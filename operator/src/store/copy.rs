//! The copy of a `Store` that a tenant reads, since it has no rights in the cluster's namespace. Nothing is decided by it.

use kube::api::{DeleteParams, ObjectMeta, Preconditions};

use super::ledger::write;
use crate::Error;
use crate::context::Context;
use crate::queue::Next;
use crate::resources::{StoreSpec, StoreStatus};
use crate::seen::{Seen, SeenStore};
use crate::status::{Obstacle, Standing};

/// Makes the copy show this `Store` with this status. It gives `Error::Stalled` if the tenant's namespace takes none.
pub(super) async fn update(context: &Context, store: &SeenStore, status: &StoreStatus) -> Next {
    let (key, namespace) = (store.key(), store.holder());
    let cluster = context.clusters.get(&key.cluster.namespace, &key.cluster.name);
    let is_listed = cluster.is_some_and(|it| it.tenants().iter().any(|tenant| tenant.namespace == namespace));
    let is_wanted = namespace != store.namespace() && is_listed && context.watches(namespace);
    let Some(original) = store.spec.as_ref().ok().filter(|_| is_wanted) else { return Ok(None) };
    let spec =
        StoreSpec { cluster_namespace: Some(store.namespace().into()), tenant: None, ..original.clone() };
    let name = key.copy_name();
    let written = async {
        let found = context.api(&context.stores.kind, namespace).get_opt(&name).await?.map(SeenStore::read);
        match found {
            Some(copy) if copy.spec.as_ref() == Ok(&spec) => Ok(copy),
            Some(copy) => write(context, namespace, copy.meta, spec).await,
            None => {
                let meta = ObjectMeta { name: Some(name.clone()), ..Default::default() };
                write(context, namespace, meta, spec).await
            }
        }
    };
    let copy = match written.await {
        // As by a quota, a policy or a broken webhook, or because the namespace is gone.
        Err(kube::Error::Api(refusal))
            if matches!(refusal.code, 400 | 403 | 404 | 413 | 422)
                || refusal.message.contains("failed calling webhook") =>
        {
            let message = format!("Store {name}, this namespace's copy, is refused: {}", refusal.message);
            return Err(Error::Stalled(Standing::waiting(Obstacle::StoreRefused, message)));
        }
        copy => copy?,
    };
    let mut status =
        StoreStatus { observed_generation: copy.generation(), cluster_generation: None, ..status.clone() };
    status.conditions.0.iter_mut().for_each(|condition| condition.observed_generation = copy.generation());
    context.report(&copy, status).await
}

/// An owner reference cannot lead to another namespace, so Kubernetes does not do this.
pub(super) async fn delete_if_stray(context: &Context, copy: &SeenStore) -> Result<(), Error> {
    let (key, kind) = (copy.key(), &context.stores.kind);
    let is_unknown = copy.spec.is_err() || !context.watches(&key.cluster.namespace);
    if is_unknown || copy.is_leaving() || context.is_held_by(&key, copy.namespace()) {
        return Ok(());
    }
    // The cache may have a new copy before it has the original.
    let original: Option<SeenStore> =
        context.api(kind, &key.cluster.namespace).get_opt(&key.object_name()).await?.map(Seen::read);
    if original.is_none_or(|original| original.holder() != copy.namespace()) {
        let as_seen = Preconditions { resource_version: copy.meta.resource_version.clone(), uid: None };
        let parameters = DeleteParams::default().preconditions(as_seen);
        context.api(kind, copy.namespace()).delete(copy.name(), &parameters).await?;
    }
    Ok(())
}
