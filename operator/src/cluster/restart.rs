//! Replaces the pods of an outdated template, when and in the order that `rollout` says.

use std::collections::BTreeSet;

use futures::future::join_all;
use k8s_openapi::api::core::v1 as core;
use kube::api::{ApiResource, DeleteParams, Preconditions};
use lockstep_control::Control;
use lockstep_rollout::{Pod, PodState, Restart, restart};

use super::Pass;
use crate::Error;
use crate::member::Member;
use crate::owned::Existing;

impl Pass<'_> {
    /// Takes one step, and says what the next one waits for.
    pub async fn advance_restart(&self, control: &Control, set: &Existing) -> Result<Option<String>, Error> {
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
            api.delete_opt(&member.name, &DeleteParams::default().preconditions(as_seen)).await?;
        }
        Ok(None)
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
