//! One pass over one store: look up, roll out, report.

mod claims;
mod copy;
mod ledger;
mod report;
mod retire;
mod sources;
pub(crate) mod strays;
mod terms;
pub(crate) mod verdicts;

use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use lockstep_control::Control;
use lockstep_rollout::{Input, Topology, Wish};

use self::ledger::StoreLedger;
use crate::Error;
use crate::context::Context;
use crate::owned::Kind;
use crate::queue::Next;
use crate::resources::{ConditionType, DeletionPolicy, StoreVersionSpec};
use crate::seen::{Seen, SeenCluster, SeenStore, SeenVersion, StoreKey};
use crate::status::{Obstacle, Standing};
use crate::tenure::Tenure;

const BLOCKED_POLL: Duration = Duration::from_secs(5);

pub(crate) async fn reconcile(context: Arc<Context>, key: StoreKey) -> Next {
    let context = &*context;
    let api = context.api(&context.stores.kind, &key.cluster.namespace);
    let store: Option<SeenStore> = api.get_opt(&key.object_name()).await?.map(Seen::read);
    let tenure = context.tenure(&key, store.as_ref());
    let is_for_it = |it: &SeenVersion| it.key() == key && !it.is_leaving();
    let versions = tenure.speaker().map(|it| context.versions.filter(it, is_for_it)).unwrap_or_default();
    let (left_out, versions): (Vec<_>, Vec<_>) = versions.into_iter().partition(|it| it.status.is_left_out());
    report::taken(context, &left_out).await;
    let is_gone = store.is_none() && versions.is_empty();
    // What the nodes have under this name is then another namespace's, and must go before this tenant starts.
    let follows_another =
        store.is_none() && tenure.guest().is_some() && versions.iter().any(|it| was_kept_out(it));

    let site = match Site::find(context, &tenure).await {
        Ok(Some(site)) => site,
        Ok(None) => return Ok(Some(BLOCKED_POLL)),
        Err(_) if is_gone => return Ok(None),
        // Their status is all that tells of the namespace before them.
        Err(_) if follows_another => return Ok(Some(BLOCKED_POLL)),
        Err(standing) => return report::blocked(context, store.as_ref(), &versions, standing).await,
    };
    if is_gone {
        // With its `Store` lost, a store of the cluster's own namespace may look like a tenant's.
        let at_home = context.versions.filter(&key.cluster.namespace, is_for_it);
        return retire::from_nodes(context, &tenure, &site, &at_home, retire::is_wished(context, &tenure))
            .await;
    }
    if follows_another
        && let Some(again) = retire::from_nodes(context, &tenure, &site, &[], ready(Ok(false))).await?
    {
        report::after_another(context, &versions).await;
        return Ok(Some(again));
    }
    // Deleting a StoreVersion and its Store together must not bring the Store back.
    if store.is_none() && !retire::is_wished(context, &tenure).await? {
        return Ok(Some(BLOCKED_POLL));
    }
    let record = match store.as_ref().map(SeenStore::record).transpose() {
        Ok(record) => record.unwrap_or_default(),
        Err(message) => {
            let message = format!("Store {}: {message}", key.object_name());
            let standing = Standing::stalled(Obstacle::InvalidSpec, message);
            return report::blocked(context, store.as_ref(), &versions, standing).await;
        }
    };

    let (versions, taking) = claims::sort(versions, &record);
    report::taken(context, &taking).await;

    let now = Timestamp::now();
    let counted = counted(&versions);
    let defaults = site.cluster.spec.as_ref().ok().and_then(|spec| spec.default_checks.as_ref());
    let quota = terms::quota(context, &tenure);
    let wish = |(version, spec): &Counted<'_>| {
        let wish = spec.wish(&version.meta, defaults);
        Wish { terms: terms::of(&tenure, &wish, quota), ..wish }
    };
    let wishes: Vec<Wish> = counted.iter().map(wish).collect();
    let policy = DeletionPolicy::of_store(counted.iter().map(|(_, spec)| *spec), now);
    let now_ms = now.as_millisecond().unsigned_abs();
    let roll_out = async {
        let mut ledger =
            StoreLedger::open(context, &tenure, &site.cluster, store, &record, policy, quota).await?;
        let input = Input { store: &key.store, record, wishes: &wishes, topology: &site.topology, now_ms };
        let outcome = lockstep_rollout::reconcile(&site.control, &mut ledger, input).await?;
        Ok((ledger.store, outcome))
    };
    let (store, mut outcome) = match roll_out.await {
        // As by a quota or an admission policy.
        Err(Error::Kubernetes(kube::Error::Api(refusal))) if matches!(refusal.code, 403 | 413 | 422) => {
            let message = format!("Store {} is refused: {}", key.object_name(), refusal.message);
            let standing = Standing::waiting(Obstacle::StoreRefused, message);
            return report::blocked(context, None, &versions, standing).await;
        }
        result => result?,
    };
    sources::allow_for_change(context, &site.cluster, &wishes, &mut outcome);

    if versions.is_empty()
        && retire::is_due(&store, &outcome.record)
        && retire::record(context, &tenure, &site, &store).await?
    {
        return Ok(Some(Duration::from_secs(1)));
    }
    report::outcome(context, &site.cluster, &store, &versions, &counted, &outcome).await
}

fn was_kept_out(version: &SeenVersion) -> bool {
    version.status.store.is_none() && version.status.conditions.is_stalled_for(Obstacle::StoreOwnedElsewhere)
}

/// The cluster that a store lives on.
struct Site {
    cluster: Arc<SeenCluster>,
    control: Control,
    topology: Topology,
}

impl Site {
    /// `None` until the cluster's own first pass is done, which wakes its stores.
    async fn find(context: &Context, tenure: &Tenure) -> Result<Option<Self>, Standing> {
        let Tenure { key, cluster, .. } = tenure;
        let (namespace, name) = (&key.cluster.namespace, &key.cluster.name);
        let unavailable =
            |why: &str| Standing::waiting(Obstacle::ClusterUnavailable, format!("StoreCluster {name} {why}"));
        let cluster = cluster
            .clone()
            .ok_or_else(|| unavailable(&format!("does not exist in namespace {namespace}")))?;
        if cluster.spec.as_ref().is_ok_and(|spec| spec.parked) {
            return Err(Standing::waiting(Obstacle::Parked, format!("StoreCluster {name} is parked")));
        }
        let control = context.controls.lock().get(&key.cluster).cloned();
        let (Some(control), Ok(spec)) = (control, &cluster.spec) else {
            // One tenant that is not watched is no trouble of the others.
            let conditions = &cluster.status.conditions;
            return conditions
                .holding(ConditionType::Stalled)
                .filter(|_| !conditions.is_stalled_for(Obstacle::TenantNotWatched))
                .map_or(Ok(None), |stall| Err(unavailable(&format!("is stalled: {}", stall.message))));
        };

        let members = context.members(&key.cluster);
        control.set_addresses(context.addresses(&members).await);
        let mut zones = vec![None; spec.nodes.into()];
        for member in members.iter().filter(|member| member.node < spec.nodes) {
            zones[usize::from(member.node)] = context.zone(member).await;
        }
        let pods = context.existing(Kind::StatefulSet, namespace, name).map_or(0, |set| set.replicas());
        let topology = Topology { zones, running: pods.max(spec.nodes) };
        Ok(Some(Self { cluster, control, topology }))
    }
}

type Counted<'a> = (&'a SeenVersion, &'a StoreVersionSpec);

/// The StoreVersions that have a say. One that cannot be read fails like any other bad version: it must
/// not count as deleted, which would send the store, or its channel, back to a lower one.
fn counted(versions: &[Arc<SeenVersion>]) -> Vec<Counted<'_>> {
    let floor = |channel: Option<&str>| {
        let rivals = versions.iter().filter(|version| version.channel() == channel);
        let unreadable = rivals.filter_map(|version| version.spec.as_ref().err());
        unreadable.map(|spec| spec.raw["version"].as_i64().unwrap_or(i64::MAX)).max()
    };
    let readable = versions.iter().filter_map(|version| Some((&**version, version.spec.as_ref().ok()?)));
    readable.filter(|(version, spec)| Some(spec.version) >= floor(version.channel())).collect()
}
