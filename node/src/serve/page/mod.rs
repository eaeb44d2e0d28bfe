//! The read-only web page: its files, and what it shows of one store.

use futures::future::join_all;
use lockstep_rollout::{HistoryEntry, Kept, NodeId, Nodes, Placement, Report, ShareId};
use serde_json::{Value, json};
use tonic::Status;

use super::Site;
use crate::tokens::Token;

/// The page runs its own script alone, and talks to this node alone.
pub const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
                          img-src data:; form-action 'none'; frame-ancestors 'none'";

/// The content type and text of one of the page's files. They hold no data, so they need no token.
pub fn file(path: &str) -> Option<(&'static str, &'static str)> {
    match path {
        "/" => Some(("text/html; charset=utf-8", include_str!("index.html"))),
        "/page/page.css" => Some(("text/css; charset=utf-8", include_str!("page.css"))),
        "/page/page.js" => Some(("text/javascript; charset=utf-8", include_str!("page.js"))),
        _ => None,
    }
}

impl Site {
    /// Every store that the token may read, also those whose first version is still being fetched.
    pub(super) fn page_of_stores(&self, token: Option<Token>) -> Result<Value, Status> {
        self.reader.authorize(token, None)?;
        let mut stores = self.stores.names_with_versions();
        stores.retain(|store| self.reader.settings.authorize(token, Some(store)).is_ok());
        Ok(json!({"node": self.stores.node, "stores": stores}))
    }

    pub(super) async fn page_of_store(&self, token: Option<Token>, store: &str) -> Result<Value, Status> {
        self.reader.authorize(token, Some(store))?;
        let follower = self.stores.follower(store);
        let plan = &follower.instruction().plan;
        let size = plan.kept().flat_map(Kept::placements).map(Placement::nodes).max().unwrap_or(0);
        let ask = |node: NodeId| async move {
            if node == self.stores.node {
                Some(self.status.report(store))
            } else {
                self.peers.control.report(node, store).await
            }
        };
        let reports = join_all((0..size).map(ask)).await;

        let book = self.peers.book();
        let node = |(node, report): (NodeId, &Option<Report>)| {
            let zone = book.get(&node).map(|line| &line.zone);
            json!({"zone": zone, "epoch": report.as_ref().map(|report| report.epoch)})
        };
        let roles = (plan.serving.iter().map(|kept| ("serving", kept)))
            .chain(plan.target.iter().map(|kept| ("next", kept)))
            .chain(plan.held.iter().map(|kept| ("held", kept)))
            .chain(plan.retained.iter().map(|kept| ("retained", kept)));
        Ok(json!({
            "epoch": plan.epoch,
            "nodes": (0..).zip(&reports).map(node).collect::<Value>(),
            "versions": roles.map(|(role, kept)| version(role, kept, &reports)).collect::<Value>(),
            "placement": plan.kept().next().map(|kept| kept.placement.rows().collect::<Vec<_>>()),
            "history": follower.instruction().history.iter().map(event).collect::<Value>(),
        }))
    }
}

fn event(HistoryEntry { epoch, version, change, at_ms, .. }: &HistoryEntry) -> Value {
    json!({"epoch": epoch, "version": version.to_string(), "change": change, "atMs": at_ms})
}

fn version(role: &str, kept: &Kept, reports: &[Option<Report>]) -> Value {
    let Kept { version, placement, moving_to, .. } = kept;
    let share = ShareId::new(version, moving_to.as_ref().unwrap_or(placement));
    json!({
        // As text, since JavaScript rounds numbers as large as a timestamp in nanoseconds.
        "number": version.number.to_string(),
        "role": role,
        "moving": moving_to.is_some(),
        "url": lockstep_storage::redact(&version.url),
        "digest": version.digest,
        "records": version.records,
        "bytes": version.bytes,
        "comparison": kept.comparison.as_ref().map(ToString::to_string),
        "replicas": placement.replicas(),
        "progress": reports.iter().map(|report| report.as_ref()?.progress(&share)).collect::<Vec<_>>(),
    })
}
