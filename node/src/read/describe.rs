//! What readers may learn about stores.

use std::sync::Arc;

use futures::StreamExt;
use futures::stream::{self, BoxStream};
use lockstep_proto::v1::{self, DescribeStoreResponse, WatchPlacementResponse};
use lockstep_rollout::Pin;
use tonic::Status;

use super::view::{kept_versions, lacks_manifest};
use super::{Query, Reader, Wanted};
use crate::tokens::Token;

impl Reader {
    pub fn list_stores(&self, token: Option<Token>) -> Result<Vec<String>, Status> {
        self.authorize(token, None)?;
        let followers = self.views.stores.followers();
        let serving =
            followers.iter().map(|follower| follower.instruction()).filter(|one| one.plan.serving.is_some());
        Ok(serving
            .map(|one| one.store.clone())
            .filter(|store| self.settings.authorize(token, Some(store)).is_ok())
            .collect())
    }

    pub async fn describe(&self, query: &Query<'_>) -> Result<DescribeStoreResponse, Status> {
        let view = self.admit(query).await?;
        let local = view.local.ok_or_else(lacks_manifest)?;
        Ok(DescribeStoreResponse {
            origin: Some(view.origin),
            replicas: view.placement.replicas().into(),
            versions: kept_versions(&view.store.follower.load()),
            ..lockstep_read::describe(&local.manifest)
        })
    }

    pub fn watch_placement(
        self: Arc<Self>,
        token: Option<Token>,
        store: String,
    ) -> BoxStream<'static, Result<WatchPlacementResponse, Status>> {
        let placements = stream::try_unfold((self, store, None), move |(node, store, last)| async move {
            let next = node.next_placement(token, &store, last.as_ref()).await?;
            Ok(Some((next.clone(), (node, store, Some(next)))))
        });
        placements.boxed()
    }

    async fn next_placement(
        &self,
        token: Option<Token>,
        store: &str,
        last: Option<&WatchPlacementResponse>,
    ) -> Result<WatchPlacementResponse, Status> {
        loop {
            let changed = self.views.next_change(store);
            let view = self
                .admit(&Query { token, store, pin: Pin::Serving { min_epoch: 0 }, wanted: Wanted::WHOLE })
                .await?;
            let book = self.views.peers.book();
            let nodes = book.range(..view.placement.nodes()).map(|(&ordinal, line)| v1::Node {
                ordinal: ordinal.into(),
                address: line.client.clone(),
                zone: line.zone.clone(),
            });
            let next = WatchPlacementResponse {
                origin: Some(view.origin),
                partitions: view.placement.partitions(),
                replicas: view.placement.replicas().into(),
                holders: view.placement.rows().flatten().map(|&holder| holder.into()).collect(),
                nodes: nodes.collect(),
            };
            if last != Some(&next) {
                return Ok(next);
            }
            // The view holds mappings, which must not outlive their files for as long as a watch may wait.
            drop(view.local);
            if self.closing.run_until_cancelled(changed).await.is_none() {
                return Err(Status::unavailable("the node is stopping"));
            }
        }
    }
}
