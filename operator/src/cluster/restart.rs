//! Replaces the pods of an outdated template, when and in the order that `rollout` says.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::future::join_all;
use k8s_openapi::api::core::v1 as core;
use kube::api::{Api, ApiResource, DeleteParams, EvictParams, Preconditions};
use lockstep_control::Control;
use lockstep_rollout::{Pod, PodState, Restart, restart};

use super::Pass;
use crate::Error;
use crate::member::Member;
use crate::owned::Existing;

/// The client repeats a refused eviction for minutes, by when the nodes' word would be stale.
const EVICTION_PATIENCE: Duration = Duration::from_secs(5);

impl Pass<'_> {
    /// Takes one step, and says what the next one waits for.
    ///
    /// `allows_drains` is whether the disruption budget ever lets a ready pod be evicted.
    pub async fn advance_restart(
        &self,
        control: &Control,
        set: &Existing,
        allows_drains: bool,
    ) -> Result<Option<String>, Error> {
        let Self { context, cluster, .. } = *self;
        let Some(revision) = set.revision() else { return Ok(None) };
        let is_latest = |member: &Member| member.revision.as_deref() == Some(revision);
        if context.members(&cluster.key()).iter().all(is_latest) {
            return Ok(None);
        }
        let stores = async {
            let listings = join_all((0..set.replicas()).map(|node| control.stores(node))).await;
            let known = context.stores_of(&cluster.key()).into_iter().map(|key| key.store);
            Vec::from_iter(listings.into_iter().flatten().flatten().chain(known).collect::<BTreeSet<_>>())
        };

        let api = self.api(&ApiResource::erase::<core::Pod>(&()));
        let mut members: Vec<Member> = self.list(&api).await?.into_iter().filter_map(Member::read).collect();
        members.sort_by_key(|member| member.node);
        let pod =
            |member: &Member| Pod { node: member.node, is_latest: is_latest(member), state: state(member) };
        let pods: Vec<Pod> = members.iter().map(pod).collect();

        let nodes = match restart(control, &pods, set.replicas(), stores).await {
            Restart::Done => return Ok(None),
            Restart::Wait(why) => return Ok(Some(why)),
            Restart::Replace(nodes) => nodes,
        };
        for member in members.iter().filter(|member| nodes.contains(&member.node)) {
            tracing::info!(namespace = cluster.namespace(), pod = member.name, "replacing an outdated pod");
            let as_seen = Preconditions { uid: Some(member.uid.clone()), resource_version: None };
            let parameters = DeleteParams::default().preconditions(as_seen);
            if !allows_drains || state(member) != PodState::Ready {
                api.delete_opt(&member.name, &parameters).await?;
            } else if let Some(why) = self.evict(&member.name, parameters).await? {
                return Ok(Some(format!("pod {} cannot be evicted: {why}", member.name)));
            }
        }
        Ok(None)
    }

    /// An eviction counts against the budget at once, so a drain at the same moment cannot take the other replica.
    async fn evict(&self, pod: &str, parameters: DeleteParams) -> Result<Option<String>, Error> {
        let api = Api::<core::Pod>::namespaced(self.context.client.clone(), self.cluster.namespace());
        let parameters = EvictParams { delete_options: Some(parameters), ..EvictParams::default() };
        match tokio::time::timeout(EVICTION_PATIENCE, api.evict(pod, &parameters)).await {
            Ok(Ok(_)) => Ok(None),
            // It has gone, or been replaced.
            Ok(Err(kube::Error::Api(status))) if matches!(status.code, 404 | 409) => Ok(None),
            Ok(Err(kube::Error::Api(status))) if !status.is_forbidden() => Ok(Some(status.message)),
            Ok(Err(error)) => Err(error.into()),
            Err(_) => {
                Ok(Some("it was not granted in time, as when the disruption budget allows no more".into()))
            }
        }
    }
}

fn state(member: &Member) -> PodState {
    match member {
        Member { leaving: true, .. } => PodState::Leaving,
        Member { ready: true, .. } => PodState::Ready,
        Member { running: true, .. } => PodState::Unready,
        _ => PodState::Down,
    }
}
