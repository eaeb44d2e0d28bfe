//! One pass over one StoreCluster: secure, size, apply, tend the pods, report.

mod apply;
mod authority;
mod pods;
mod restart;
mod rounds;
mod size;
mod volumes;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use kube::api::{Api, ApiResource, DynamicObject, ListParams};
use lockstep_control::Control;
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;

use self::apply::Applied;
pub(crate) use self::authority::sweep as sweep_authorities;
use self::rounds::Rounds;
use self::size::{Resident, Size};
use crate::Error;
use crate::context::Context;
use crate::member::Member;
use crate::owned::pod_template::pod_template;
use crate::owned::{
    self, Kind, config_map, disruption_budget, network, nodes_name, selector_text, stateful_set,
};
use crate::queue::Next;
use crate::resources::{StoreClusterSpec, StoreClusterStatus};
use crate::seen::{ClusterKey, SeenCluster};
use crate::status::{Obstacle, Standing, State, conditions};

const BUSY_POLL: Duration = Duration::from_secs(1);
const IDLE_POLL: Duration = Duration::from_secs(30);
/// How often the nodes' Secret is written again while a pod is not ready, in case it was deleted.
const REPUBLISH: Duration = Duration::from_secs(15);

pub(crate) type Memories = Mutex<HashMap<ClusterKey, Memory>>;

/// Saves repeating writes and calls. Losing it costs one more of each.
#[derive(Default)]
pub(crate) struct Memory {
    applied: Applied,
    rounds: Rounds,
    /// The certificate in the nodes' Secret, and when it was written.
    published: Option<(String, Instant)>,
}

pub(crate) async fn reconcile(context: Arc<Context>, memories: Arc<Memories>, key: ClusterKey) -> Next {
    let context = &*context;
    let memory = memories.lock().remove(&key).unwrap_or_default();
    let Some(cluster) = context.clusters.get(&key.namespace, &key.name).filter(|it| !it.is_leaving()) else {
        context.controls.lock().remove(&key);
        context.sources_changed.lock().remove(&key);
        return Ok(None);
    };
    let (members, residents) = (context.members(&key), Resident::all(context, &cluster));
    let mut pass =
        Pass { context, cluster: &cluster, members, residents, memory, expires: None, is_busy: false };
    let standing = match &cluster.spec {
        Ok(spec) => pass.run(spec).await,
        Err(spec) => Ok(Standing::stalled(Obstacle::InvalidSpec, spec.error.clone())),
    };
    let next = match standing {
        Ok(standing) | Err(Error::Stalled(standing)) => pass.report(&standing).await,
        // As when the operator lacks a right, or its own namespace is out of quota.
        Err(Error::Kubernetes(kube::Error::Api(status))) if status.is_forbidden() => {
            pass.report(&Standing::stalled(Obstacle::OperatorForbidden, status.message)).await
        }
        Err(error) => Err(error),
    };
    memories.lock().insert(key, pass.memory);
    next
}

struct Pass<'a> {
    context: &'a Context,
    cluster: &'a SeenCluster,
    members: Vec<Member>,
    residents: Vec<Resident>,
    memory: Memory,
    expires: Option<Timestamp>,
    /// Whether something is under way that no watch reports the end of.
    is_busy: bool,
}

impl Pass<'_> {
    async fn run(&mut self, spec: &StoreClusterSpec) -> Result<Standing, Error> {
        let Self { context, cluster, .. } = *self;
        let name = cluster.name();
        // Not from the cache, which could bring back pods that the last pass removed.
        let before = self.read(Kind::StatefulSet, name).await?;
        if let Some(before) = &before {
            self.release_volumes(before).await?;
        }
        let control = self.write_files(spec).await?;
        self.is_busy |= !self.memory.rounds.tell_addresses(&control, &self.members).await;
        self.memory.rounds.find_orphans(context, &cluster.key(), &control).await;

        let Size { replicas, removed, resizing } = match spec.parked {
            true => Size::default(),
            false => self.size(spec.nodes, before.as_ref(), &control).await?,
        };
        let margins: Vec<_> = self.residents.iter().filter_map(Resident::margin).collect();
        let budget = disruption_budget::max_unavailable(spec, &margins);
        let held_type = match network::awaits_tokens(spec, before.as_ref(), &self.members) {
            // Not from the cache: a Service that lost its type for a moment would lose its address.
            true => Some(network::type_of(self.read(Kind::Service, name).await?)),
            false => None,
        };
        let around = [
            network::headless_service(name, spec),
            network::service(name, spec, held_type),
            network::policy(name, spec, &context.options.namespace),
            disruption_budget::build(name, budget),
        ];
        for desired in owned::service_account(name, spec).into_iter().chain(around) {
            self.apply(desired).await?;
        }
        let (image, pull_policy) =
            (&context.options.node_image, context.options.node_image_pull_policy.as_deref());
        let template = pod_template(name, spec, image, pull_policy, context.assigns_user_ids().await?);
        let desired = stateful_set::build(name, spec, template, replicas, &removed, before.as_ref());
        let set = self.apply(desired).await?.expect("it has a body");

        let restart_waits = self.advance_restart(&control, &set, budget > 0).await?;
        if let Some(size) = &spec.storage.size {
            self.grow_volumes(size, &set).await?;
        }
        let faults = self.memory.rounds.find_faults(&control, &self.members).await;
        let obstacles = pods::standing(name, &self.members, &set, restart_waits, Timestamp::now())
            .into_iter()
            .chain(resizing)
            .chain(faults)
            .chain(unwatched(context, cluster));
        let gravest = obstacles.min_by_key(|standing| standing.state != State::Stalled);
        Ok(gravest.unwrap_or_else(|| match spec.parked {
            true => Standing::ready("Parked", "no pod runs; set parked to false to wake the cluster".into()),
            false => Standing::ready("Ready", format!("{replicas} of {replicas} pods are ready")),
        }))
    }

    /// Brings the nodes' settings and credentials up to date, and gives the way to the nodes.
    async fn write_files(&mut self, spec: &StoreClusterSpec) -> Result<Control, Error> {
        let Self { context, cluster, .. } = *self;
        // Not from the cache: a renewal must never take a step back.
        let files = self.read(Kind::ConfigMap, &nodes_name(cluster.name())).await?;
        let ready: Vec<Member> = self.members.iter().filter(|member| member.ready).cloned().collect();
        let trusted = files.as_ref().map_or("", config_map::authorities);
        let trust = self.advance_authority(trusted, &context.addresses(&ready).await).await?;
        self.expires = trust.expires;
        self.is_busy |= trust.expires.is_none();

        let desired = config_map::build(cluster.name(), cluster.uid(), spec, &trust.credentials.authorities);
        let mut contents = desired.body.as_ref().map(ToString::to_string).unwrap_or_default();
        self.apply(desired).await?;
        if trust.is_for_nodes {
            let certificate = &trust.credentials.certificate;
            let is_mounted = ready.len() >= spec.nodes.into();
            let is_there = |(was, at): &(String, Instant)| {
                was == certificate && (is_mounted || at.elapsed() < REPUBLISH)
            };
            if !self.memory.published.as_ref().is_some_and(is_there) {
                self.publish(&trust.credentials).await?;
                self.memory.published = Some((certificate.clone(), Instant::now()));
            }
            contents += certificate;
        }
        let fingerprint = format!("{:016x}", xxh3_64(contents.as_bytes()));
        pods::refresh_files(context, cluster.namespace(), &self.members, &fingerprint).await;

        let known = context.controls.lock().get(&cluster.key()).cloned();
        let control = known.clone().unwrap_or_else(|| Control::new(trust.credentials.clone()));
        control.set_credentials(trust.credentials);
        control.set_addresses(context.addresses(&context.members(&cluster.key())).await);
        if known.is_none() {
            context.controls.lock().insert(cluster.key(), control.clone());
            context.wake_stores(&cluster.key());
        }
        Ok(control)
    }

    fn api(&self, kind: &ApiResource) -> Api<DynamicObject> {
        self.context.api(kind, self.cluster.namespace())
    }

    /// The objects that have the cluster's label, from no cache.
    async fn list(&self, api: &Api<DynamicObject>) -> kube::Result<Vec<DynamicObject>> {
        Ok(api.list(&ListParams::default().labels(&selector_text(self.cluster.name()))).await?.items)
    }

    async fn report(&self, standing: &Standing) -> Next {
        let Self { context, cluster, members, .. } = self;
        let expires = self.expires.map(|time| format!("{time:.0}"));
        let status = StoreClusterStatus {
            observed_generation: cluster.generation(),
            conditions: conditions(cluster, standing, None),
            nodes: members.len() as u16,
            ready_nodes: members.iter().filter(|member| member.ready).count() as u16,
            stores: self.residents.len() as u32,
            selector: selector_text(cluster.name()),
            authority_expires: expires.or_else(|| cluster.status.authority_expires.clone()),
        };
        let put_off = context.report(cluster, status).await?;
        Ok(Some(match standing.state {
            State::Reconciling => BUSY_POLL,
            _ if self.is_busy => BUSY_POLL,
            State::Stalled => put_off.unwrap_or(REPUBLISH),
            State::Ready => put_off.unwrap_or(IDLE_POLL),
        }))
    }
}

/// Nothing else would tell of such a tenant: its StoreVersions get no status at all.
fn unwatched(context: &Context, cluster: &SeenCluster) -> Option<Standing> {
    let namespace = cluster.tenants().iter().map(|it| &it.namespace).find(|it| !context.watches(it))?;
    let message = format!(
        "the operator does not watch namespace {namespace}; add it to the chart's watchNamespaces, or take it out of \
         spec.tenants"
    );
    Some(Standing::stalled(Obstacle::TenantNotWatched, message))
}
