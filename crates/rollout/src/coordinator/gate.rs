//! What tables and channels need of the cluster before any node hears of them.

use crate::coordinator::staging::Reports;
use crate::{Cause, Reason, Record, Report, Wish};

/// A node of an earlier release drops from a plan what it does not know, and passes on the rest.
pub(crate) fn wait_for_cluster(wish: &Wish, record: &Record, reports: &Reports) -> Result<(), Cause> {
    let needed = wish.plan_format();
    if needed > record.nodes_understand.unwrap_or(1) {
        let what = if wish.channel.is_some() { "channels" } else { "tables" };
        let is_outdated = |report: &Option<Report>| report.as_ref().is_some_and(|it| it.understands < needed);
        if let Some(node) = reports.iter().position(is_outdated) {
            let message = format!(
                "node {node} runs a release without {what}; the version goes on once every node is upgraded"
            );
            return Err(Cause::new(Reason::WaitingForUpgrade, message));
        }
        let silent = reports.iter().position(Option::is_none).unwrap_or(0);
        let message =
            format!("no answer from node {silent}, which has yet to say that its release has {what}");
        return Err(Cause::new(Reason::WaitingForNode, message));
    }
    if wish.channel.is_some() && record.plan.serving.is_none() {
        let message = "a channel's version is checked against the serving one, and none serves; \
                       apply one without a channel first";
        return Err(Cause::new(Reason::NothingServes, message));
    }
    Ok(())
}
