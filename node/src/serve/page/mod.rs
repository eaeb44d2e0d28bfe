//! The read-only web page: its files, and what it shows of one store.

use std::collections::BTreeSet;

use futures::future::join_all;
use lockstep_format::join_name;
use lockstep_proto::v1::KeptVersion;
use lockstep_rollout::{HistoryEntry, Kept, NodeId, Nodes, Placed, Placement, Report, ShareId};
use serde_json::{Value, json};
use tonic::Status;

use super::Site;
use crate::read::standing;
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
        stores.retain(|store| self.reader.settings.authorize_in_part(token, store).is_ok());
        Ok(json!({"node": self.stores.node, "stores": stores}))
    }

    pub(super) async fn page_of_store(&self, token: Option<Token>, store: &str) -> Result<Value, Status> {
        let settings = &self.reader.settings;
        settings
            .authorize_in_part(token, store)
            .inspect_err(|status| self.reader.note_failure(token, status))?;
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
        let is_visible =
            |placed: &&Placed| settings.authorize(token, Some(&join_name(store, &placed.table.name))).is_ok();
        let (mut shown, mut versions, mut maps) = (BTreeSet::new(), Vec::new(), Vec::new());
        for kept in plan.kept().filter(|kept| shown.insert(kept.version.number)) {
            let standing = standing(plan, kept.version.number);
            for placed in kept.tables.iter().filter(is_visible) {
                versions.push(version(&standing, placed, &reports));
                if maps.iter().all(|(_, other): &(i64, &Placed)| other.table.name != placed.table.name) {
                    maps.push((standing.version, placed));
                }
            }
        }
        Ok(json!({
            "epoch": plan.epoch,
            "nodes": (0..).zip(&reports).map(node).collect::<Value>(),
            "versions": versions,
            "maps": maps.into_iter().map(map).collect::<Value>(),
            "history": follower.instruction().history.iter().map(event).collect::<Value>(),
        }))
    }
}

fn event(HistoryEntry { epoch, version, change, at_ms, channel, .. }: &HistoryEntry) -> Value {
    json!({"epoch": epoch, "version": version.to_string(), "change": change, "channel": channel, "atMs": at_ms})
}

fn map((version, Placed { table, placement, .. }): (i64, &Placed)) -> Value {
    json!({"table": table.name, "version": version.to_string(), "placement": placement.rows().collect::<Vec<_>>()})
}

/// One table of one version.
fn version(standing: &KeptVersion, placed: &Placed, reports: &[Option<Report>]) -> Value {
    let Placed { table, placement, moving_to, comparison, .. } = placed;
    let share = ShareId::new(table, placed.destination());
    json!({
        // As text, since JavaScript rounds numbers as large as a timestamp in nanoseconds.
        "number": standing.version.to_string(),
        "table": table.name,
        "role": if standing.state == "coming" { "next" } else { &standing.state },
        "channels": standing.channels,
        "moving": moving_to.is_some(),
        "url": lockstep_storage::redact(&table.url),
        "digest": table.digest,
        "records": table.records,
        "bytes": table.bytes,
        "comparison": comparison.as_ref().map(ToString::to_string),
        "replicas": placement.replicas(),
        "progress": reports.iter().map(|report| report.as_ref()?.progress(&share)).collect::<Vec<_>>(),
    })
}
