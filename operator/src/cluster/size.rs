//! How many pods must run: one goes only once its data is served elsewhere.

use std::sync::Arc;

use futures::future::join_all;
use kube::api::ListParams;
use lockstep_control::Control;
use lockstep_rollout::{EVERY_NODE, Nodes, Placed, Record, Shrink};

use super::Pass;
use crate::Error;
use crate::context::Context;
use crate::owned::Existing;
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

    /// `None` until the store serves. Its weakest table decides, also one on a channel.
    pub fn margin(&self) -> Option<Margin> {
        let replicas = |placed: &Placed| {
            // Copies that were made for speed are no leave to drain all nodes but one.
            let most = if placed.replicas == Some(EVERY_NODE) { 2 } else { u8::MAX };
            placed.placement.replicas().min(most)
        };
        let replicas = self.record.as_ref()?.plan.live_tables().map(replicas).min()?;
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
        let is_current = store.status.cluster_generation == Some(cluster.generation());
        let holding = |kind| store.status.conditions.holding(kind).filter(|_| is_current);
        if let Some(stall) = holding(ConditionType::Stalled) {
            let reason = stall.reason.clone();
            return Some(Standing { state: State::Stalled, reason, ..scaling(&stall.message) });
        }
        Some(match holding(ConditionType::Reconciling) {
            Some(wait) => scaling(&wait.message),
            None => scaling(&format!("its partitions are about to move to {nodes} nodes")),
        })
    }
}

#[derive(Default)]
pub(super) struct Size {
    /// How many pods to run.
    pub replicas: u16,
    /// The nodes that now go for good.
    pub removed: Vec<u16>,
    /// Why the cluster is not yet of the size that the spec asks for.
    pub resizing: Option<Standing>,
}

impl Pass<'_> {
    pub async fn size(&self, nodes: u16, set: Option<&Existing>, control: &Control) -> Result<Size, Error> {
        let records = self.residents.iter().filter_map(|resident| resident.record.as_ref());
        // A StatefulSet that was deleted, parked or scaled by hand comes back with every pod that holds data.
        let needed = || records.map(Record::nodes_needed).fold(nodes, u16::max);
        let running = set.map(Existing::replicas).filter(|&pods| pods >= nodes).unwrap_or_else(needed);
        let is_shrinking = running > nodes;
        let staying = |why| Ok(Size { replicas: running, removed: Vec::new(), resizing: Some(why) });
        let misfits = self.residents.iter().filter(|resident| is_shrinking || resident.record.is_some());
        let misfits = misfits.filter_map(|resident| resident.misfit(self.cluster, nodes));
        if let Some(misfit) = misfits.min_by_key(|standing| standing.state != State::Stalled) {
            return staying(misfit);
        }
        if is_shrinking && let Some(why) = self.keeps_pods(control, nodes, running).await? {
            return staying(Standing::waiting(Obstacle::Scaling, format!("{running} pods stay: {why}")));
        }
        Ok(Size { replicas: nodes, removed: (nodes..running).collect(), resizing: None })
    }

    /// Why the pods from `nodes` up to `running` must stay, if they must.
    ///
    /// Removing a pod deletes its volume, so this trusts no cache, and no `Store` that was lost or restored.
    async fn keeps_pods(&self, control: &Control, nodes: u16, running: u16) -> Result<Option<String>, Error> {
        let Self { context, cluster, .. } = *self;
        let listings = join_all((0..running).map(|node| control.stores(node))).await;
        let known = context.stores_of(&cluster.key()).into_iter().map(|key| key.store);
        let shrink = Shrink { nodes };
        let names = match shrink.stores_to_ask(&listings, known) {
            Ok(names) => names,
            Err(why) => return Ok(Some(why)),
        };
        let listed = self.api(&context.stores.kind).list(&ListParams::default()).await?;
        let stores: Vec<SeenStore> = listed.into_iter().map(SeenStore::read).collect();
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
}
