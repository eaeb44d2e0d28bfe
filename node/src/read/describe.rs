//! What readers may learn about stores.

use std::sync::Arc;

use futures::StreamExt;
use futures::stream::{self, BoxStream};
use lockstep_format::{join_name, split_name};
use lockstep_proto::v1::{self, DescribeStoreResponse, KeptVersion, WatchPlacementResponse};
use lockstep_rollout::{Kept, Pin, Plan};
use tonic::Status;

use super::choosing::kept_versions;
use super::limits::check_channel;
use super::view::{lacks_manifest, tables_of};
use super::{Query, Reader, View};
use crate::tokens::{Token, denied};

impl Reader {
    /// The tables that a reader gets on a channel, or on none with the empty name, unless it has `pinned` their store.
    pub fn list_stores(
        &self,
        token: Option<Token>,
        channel: &str,
        pinned: impl Fn(&str) -> Option<i64>,
    ) -> Result<Vec<String>, Status> {
        self.authorize(token, None)?;
        check_channel(channel)?;
        let mut names = Vec::new();
        for follower in self.views.stores.followers() {
            let instruction = follower.instruction();
            let number = pinned(&instruction.store);
            let kept = follower.readable().find(|kept| Some(kept.version.number) == number);
            let tables =
                kept.or(instruction.plan.on_channel(channel)).into_iter().flat_map(|kept| &kept.tables);
            names.extend(tables.map(|placed| join_name(&instruction.store, &placed.table.name)));
        }
        names.retain(|name| self.settings.authorize(token, Some(name)).is_ok());
        Ok(names)
    }

    /// Tells only of the tables that the token may read.
    pub async fn describe(&self, query: &Query<'_>) -> Result<DescribeStoreResponse, Status> {
        let (choice, table) = (self.admit_version(query).await?, split_name(query.store).1);
        let visible: Vec<_> = self.visible(query.token, &choice).map(|(_, table)| table).collect();
        let own = if table.is_empty() && choice.kept().has_named_tables() {
            let (records, bytes) = visible.iter().map(|it| (it.records, it.bytes)).fold((0, 0), add_both);
            DescribeStoreResponse { records, bytes, ..DescribeStoreResponse::default() }
        } else {
            let view = self.table_in(choice.clone(), query.token, table);
            let view = view.inspect_err(|status| self.note_failure(query.token, status))?;
            let manifest = &view.local.as_ref().ok_or_else(lacks_manifest)?.manifest;
            let replicas = view.placed().placement.replicas().into();
            DescribeStoreResponse { replicas, ..lockstep_read::describe(manifest) }
        };
        let (mut tables, versions) = (tables_of(choice.kept()), kept_versions(choice.follower()));
        tables.retain(|table| visible.iter().any(|it| it.name == table.name));
        let kept =
            versions.iter().map(|&number| standing(&choice.follower().instruction().plan, number)).collect();
        Ok(DescribeStoreResponse { origin: Some(choice.origin), versions, tables, kept, ..own })
    }

    pub fn watch_placement(
        self: Arc<Self>,
        token: Option<Token>,
        request: v1::WatchPlacementRequest,
    ) -> BoxStream<'static, Result<WatchPlacementResponse, Status>> {
        let placements = stream::try_unfold((self, request, None), move |(node, request, last)| async move {
            let query =
                Query::new(token, &request.store, Pin::Serving { min_epoch: 0, channel: &request.channel });
            let next = node.next_placement(&query, last.as_ref()).await?;
            Ok(Some((next.clone(), (node, request, Some(next)))))
        });
        placements.boxed()
    }

    /// Where the query names no table: the first that its token may read.
    async fn admit_any(&self, query: &Query<'_>) -> Result<View, Status> {
        if !split_name(query.store).1.is_empty() {
            return self.admit(query).await;
        }
        let choice = self.admit_version(query).await?;
        let first = self.visible(query.token, &choice).next().map(|(position, _)| position);
        Ok(choice.into_view(first.ok_or_else(|| denied(query.store))?, &self.views.shelf))
    }

    async fn next_placement(
        &self,
        query: &Query<'_>,
        last: Option<&WatchPlacementResponse>,
    ) -> Result<WatchPlacementResponse, Status> {
        loop {
            let changed = self.views.next_change(query.store);
            let view = self.admit_any(query).await?;
            let placement = &view.placed().placement;
            let book = self.views.peers.book();
            let nodes = book.range(..placement.nodes()).map(|(&ordinal, line)| v1::Node {
                ordinal: ordinal.into(),
                address: line.client.clone(),
                zone: line.zone.clone(),
            });
            let next = WatchPlacementResponse {
                origin: Some(view.choice.origin.clone()),
                partitions: placement.partitions(),
                replicas: placement.replicas().into(),
                holders: placement.rows().flatten().map(|&holder| holder.into()).collect(),
                nodes: nodes.collect(),
            };
            if last != Some(&next) {
                return Ok(next);
            }
            // The view holds mappings, which must not outlive their files for as long as a watch may wait.
            drop(view);
            if self.closing.run_until_cancelled(changed).await.is_none() {
                return Err(Status::unavailable("the node is stopping"));
            }
        }
    }
}

fn add_both(sums: (u64, u64), more: (u64, u64)) -> (u64, u64) {
    (sums.0.saturating_add(more.0), sums.1.saturating_add(more.1))
}

/// What a version that can be read is kept for.
pub fn standing(plan: &Plan, version: i64) -> KeptVersion {
    let is_it = |kept: &Kept| kept.version.number == version;
    let channels = plan.channels.iter().filter(|(_, kept)| is_it(kept));
    let channels: Vec<_> = channels.map(|(name, _)| name.clone()).collect();
    let states = [
        ("serving", plan.serving.iter().any(is_it)),
        ("channel", !channels.is_empty()),
        ("refused", plan.refused.contains(&version)),
        ("coming", plan.target.iter().any(is_it)),
        ("held", plan.held.iter().any(is_it)),
    ];
    let state = states.into_iter().find(|&(_, applies)| applies).map_or("retained", |(state, _)| state);
    KeptVersion { version, state: state.into(), channels }
}
