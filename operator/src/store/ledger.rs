//! Keeps a store's record in its `Store`.

use kube::ResourceExt;
use kube::api::{DynamicObject, ObjectMeta, PostParams};
use lockstep_rollout::{Ledger, Quota, Record};
use serde_json::json;

use super::terms;
use crate::Error;
use crate::context::Context;
use crate::owned::{labels, owner};
use crate::resources::{DeletionPolicy, StoreSpec};
use crate::seen::{Seen, SeenCluster, SeenStore};
use crate::tenure::Tenure;

pub(super) struct StoreLedger<'a> {
    context: &'a Context,
    tenure: &'a Tenure,
    policy: DeletionPolicy,
    /// What the pass takes to be left for this store.
    quota: Option<Quota>,
    /// As last read or written.
    pub store: SeenStore,
}

impl<'a> StoreLedger<'a> {
    /// Creates the `Store` if there is none, and brings its owner, format and deletion policy up to date.
    pub async fn open(
        context: &'a Context,
        tenure: &'a Tenure,
        cluster: &SeenCluster,
        store: Option<SeenStore>,
        record: &Record,
        policy: Option<DeletionPolicy>,
        quota: Option<Quota>,
    ) -> Result<Self, Error> {
        let kept = store.as_ref().and_then(|store| store.spec.as_ref().ok()).map(|spec| spec.deletion_policy);
        let policy = policy.or(kept).unwrap_or_default();
        let owners = Some(vec![owner(cluster)]);
        let spec = spec(tenure, policy, record);
        let is_current = |it: &StoreSpec| (it.deletion_policy, it.format) == (policy, spec.format);
        let meta = match store {
            Some(store)
                if store.spec.as_ref().is_ok_and(is_current) && store.meta.owner_references == owners =>
            {
                return Ok(Self { context, tenure, policy, quota, store });
            }
            Some(store) => store.meta,
            None => ObjectMeta { labels: Some(labels(cluster.name())), ..Default::default() },
        };
        let meta = ObjectMeta { name: Some(tenure.key.object_name()), owner_references: owners, ..meta };
        let store = write(context, cluster.namespace(), meta, spec).await?;
        Ok(Self { context, tenure, policy, quota, store })
    }
}

impl Ledger for StoreLedger<'_> {
    type Error = Error;

    async fn save(&mut self, record: &Record) -> Result<(), Error> {
        let (context, tenure, bytes) = (self.context, self.tenure, record.plan.disk_bytes());
        let grows = || self.store.record().is_ok_and(|saved| saved.plan.disk_bytes() < bytes);
        let _turn = match self.quota.filter(|_| grows()) {
            Some(quota) => {
                let turn = context.growth_lock(&tenure.key.cluster, &tenure.holder).lock_owned().await;
                terms::confirm(context, tenure, quota, bytes).await?;
                Some(turn)
            }
            None => None,
        };
        let spec = spec(tenure, self.policy, record);
        self.store = write(context, &tenure.key.cluster.namespace, self.store.meta.clone(), spec).await?;
        Ok(())
    }
}

fn spec(tenure: &Tenure, policy: DeletionPolicy, record: &Record) -> StoreSpec {
    let spec = StoreSpec::new(&tenure.key.cluster.name, &tenure.key.store, policy, record);
    tenure.guest().into_iter().fold(spec, StoreSpec::of_tenant)
}

/// The metadata of a `Store` that exists carries its resource version, which makes this a compare and swap.
pub(super) async fn write(
    context: &Context,
    namespace: &str,
    meta: ObjectMeta,
    spec: StoreSpec,
) -> kube::Result<SeenStore> {
    let kind = &context.stores.kind;
    let api = context.api(kind, namespace);
    let object = DynamicObject { metadata: meta, ..DynamicObject::new("", kind).data(json!({"spec": spec})) };
    Ok(Seen::read(match object.metadata.resource_version {
        Some(_) => api.replace(&object.name_any(), &PostParams::default(), &object).await?,
        None => api.create(&PostParams::default(), &object).await?,
    }))
}
