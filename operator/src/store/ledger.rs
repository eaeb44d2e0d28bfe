//! Keeps a store's record in its `Store`.

use kube::api::{DynamicObject, ObjectMeta, PostParams};
use lockstep_rollout::{Ledger, Record};
use serde_json::json;

use crate::Error;
use crate::context::Context;
use crate::owned::{labels, owner};
use crate::resources::{DeletionPolicy, StoreSpec};
use crate::seen::{Seen, SeenCluster, SeenStore, StoreKey};

pub(super) struct StoreLedger<'a> {
    context: &'a Context,
    key: &'a StoreKey,
    policy: DeletionPolicy,
    /// As last read or written.
    pub store: SeenStore,
}

impl<'a> StoreLedger<'a> {
    /// Creates the `Store` if there is none, and brings its owner and deletion policy up to date.
    pub async fn open(
        context: &'a Context,
        key: &'a StoreKey,
        cluster: &SeenCluster,
        store: Option<SeenStore>,
        record: &Record,
        policy: Option<DeletionPolicy>,
    ) -> Result<Self, Error> {
        let kept = store.as_ref().and_then(|store| store.spec.as_ref().ok()).map(|spec| spec.deletion_policy);
        let policy = policy.or(kept).unwrap_or_default();
        let owners = Some(vec![owner(cluster)]);
        let meta = match store {
            Some(store) if kept == Some(policy) && store.meta.owner_references == owners => {
                return Ok(Self { context, key, policy, store });
            }
            Some(store) => store.meta,
            None => ObjectMeta { labels: Some(labels(cluster.name())), ..Default::default() },
        };
        let meta = ObjectMeta { name: Some(key.object_name()), owner_references: owners, ..meta };
        let spec = StoreSpec::new(&key.cluster.name, &key.store, policy, record);
        Ok(Self { context, key, policy, store: write(context, key, meta, spec).await? })
    }
}

impl Ledger for StoreLedger<'_> {
    type Error = Error;

    async fn save(&mut self, record: &Record) -> Result<(), Error> {
        let spec = StoreSpec::new(&self.key.cluster.name, &self.key.store, self.policy, record);
        self.store = write(self.context, self.key, self.store.meta.clone(), spec).await?;
        Ok(())
    }
}

/// The metadata of a `Store` that exists carries its resource version, which makes this a compare and swap.
async fn write(
    context: &Context,
    key: &StoreKey,
    meta: ObjectMeta,
    spec: StoreSpec,
) -> kube::Result<SeenStore> {
    let kind = &context.stores.kind;
    let api = context.api(kind, &key.cluster.namespace);
    let object = DynamicObject { metadata: meta, ..DynamicObject::new("", kind).data(json!({"spec": spec})) };
    Ok(Seen::read(match object.metadata.resource_version {
        Some(_) => api.replace(&key.object_name(), &PostParams::default(), &object).await?,
        None => api.create(&PostParams::default(), &object).await?,
    }))
}
