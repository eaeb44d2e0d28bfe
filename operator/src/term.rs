//! One term as leader: the watches, and the controllers on top of them.

use std::collections::HashSet;
use std::sync::Arc;

use futures::FutureExt;

use crate::context::Context;
use crate::{cluster, feed, store};

pub(crate) async fn run(context: &Arc<Context>) {
    let scopes = match context.options.watch.iter().cloned().map(Some).collect::<HashSet<_>>() {
        all if all.is_empty() => vec![None],
        some => some.into_iter().collect(),
    };
    let passes = async {
        context.filled(&scopes).await;
        let (for_clusters, for_stores) = (context.clone(), context.clone());
        let memories = Arc::new(cluster::Memories::default());
        let cluster_pass = move |key| cluster::reconcile(for_clusters.clone(), memories.clone(), key).boxed();
        let store_pass = move |key| store::reconcile(for_stores.clone(), key).boxed();
        let for_namespaces = context.clone();
        let namespace_pass = move |name| store::strays::reconcile(for_namespaces.clone(), name).boxed();
        // Apart, so that stores swap even while the CRD of feeds, or a right for them, is missing.
        let feeds = async {
            tokio::join!(context.feeds.filled(&scopes), context.jobs.filled(&scopes));
            let for_feeds = context.clone();
            context
                .feed_queue
                .run(Arc::new(move |key| feed::reconcile(for_feeds.clone(), key).boxed()))
                .await;
        };
        tokio::join!(
            feeds,
            context.cluster_queue.run(Arc::new(cluster_pass)),
            context.store_queue.run(Arc::new(store_pass)),
            context.namespace_queue.run(Arc::new(namespace_pass)),
            cluster::sweep_authorities(context),
        );
    };
    tokio::join!(context.watch(&scopes), passes);
}
