//! How many pods must run: one goes only once its data is served elsewhere.

use std::sync::Arc;

use futures::future::join_all;
use kube::api::ListParams;
use lockstep_control::Control;
use lockstep_rollout::{Nodes, Record, Shrink};

use crate::Error;
use crate::context::Context;
use crate::owned::disruption_budget::Margin;
use crate::resources::ConditionType;
use crate::seen::{SeenCluster, SeenStore};
use crate::status::{Obstacle, Standing, State};

/// One of the cluster's stores. It has no record while its `Store` is missing or unreadable.
pub(super) struct Resident {
    pub name: String,
    pub store: Option<Arc<SeenStore>>,
    pub record: Option<Record>,
}

impl Resident {
    pub fn all(context: &Context, cluster: &SeenCluster) -> Vec<Self> {
        let resident = |key: crate::seen::StoreKey| {
            let store = context.stores.get(cluster.namespace(), &key.object_name());
            Self { record: store.as_ref().and_then(|store| store.record().ok()), name: key.store, store }
        };
        let mut residents: Vec<Self> = context.stores_of(&cluster.key()).into_iter().map(resident).collect();
        residents.sort_by(|one, other| one.name.cmp(&other.name));
        residents
    }

    /// `None` until the store serves.
    pub fn margin(&self) -> Option<Margin> {
        let serving = self.record.as_ref()?.plan.serving.as_ref()?;
        // Copies that were made for speed are no leave to drain all nodes but one.
        let most = if serving.replicas == Some(lockstep_rollout::EVERY_NODE) { 2 } else { u8::MAX };
        let replicas = serving.placement.replicas().min(most);
        Some(Margin { replicas, missing: self.store.as_ref()?.status.missing_replicas.unwrap_or(0) })
    }

    /// Why the store does not yet fit a cluster of `nodes`.
    pub fn misfit(&self, cluster: &SeenCluster, nodes: u16) -> Option<Standing> {
        let name = &self.name;
        let scaling = |why: &str| Standing::waiting(Obstacle::Scaling, format!("store {name}: {why}"));
        let Some((store, record)) = self.store.as_ref().zip(self.record.as_ref()) else {
            return Some(scaling("it has no readable Store yet"));
        };
        if record.fits(nodes) {
            return None;
        }
        let conditions = &store.status.conditions;
        let is_current = store.status.cluster_generation == Some(cluster.generation());
        Some(
            match (conditions.holding(ConditionType::Stalled), conditions.holding(ConditionType::Reconciling))
            {
                (Some(stall), _) if is_current => Standing {
                    state: State::Stalled,
                    reason: stall.reason.clone(),
                    ..scaling(&stall.message)
                },
                (_, Some(wait)) if is_current => scaling(&wait.message),
                _ => scaling(&format!("its partitions are about to move to {nodes} nodes")),
            },
        )
    }
}

/// Why the pods from `nodes` up to `running` must stay, if they must.
///
/// Removing a pod deletes its volume, so this trusts no cache, and no `Store` that was lost or restored.
pub(super) async fn keeps_pods(
    context: &Context,
    cluster: &SeenCluster,
    control: &Control,
    (nodes, running): (u16, u16),
) -> Result<Option<String>, Error> {
    let listings = join_all((0..running).map(|node| control.stores(node))).await;
    let known = context.stores_of(&cluster.key()).into_iter().map(|key| key.store);
    let shrink = Shrink { nodes };
    let names = match shrink.stores_to_ask(&listings, known) {
        Ok(names) => names,
        Err(why) => return Ok(Some(why)),
    };
    let api = context.api(&context.stores.kind, cluster.namespace());
    let stores: Vec<SeenStore> =
        api.list(&ListParams::default()).await?.into_iter().map(SeenStore::read).collect();
    for name in names {
        let store = stores.iter().find(|store| store.key() == cluster.key().store(&name));
        let record = store.and_then(|store| store.record().ok());
        let is_current =
            store.is_some_and(|store| store.status.cluster_generation == Some(cluster.generation()));
        let reports = join_all((0..running).map(|node| control.report(node, &name))).await;
        if let Err(why) =
            shrink.check_store(&name, record.as_ref().map(|record| (record, is_current)), &reports)
        {
            return Ok(Some(why));
        }
    }
    Ok(None)
}
