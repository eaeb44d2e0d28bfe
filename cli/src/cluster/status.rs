//! `lockstep status`

use std::io::{IsTerminal, Write, stdout};
use std::time::Duration;

use anyhow::bail;
use kube::ResourceExt;
use lockstep_operator::resources::{
    ConditionType, Conditions, StoreClusterStatus, StoreStatus, StoreVersion, StoreVersionStatus,
};
use lockstep_rollout::Phase;
use serde::Serialize;

use super::table::{or_dash, table};
use super::{Home, Session, Target, home_of_store, home_of_version, spelt};
use crate::output::Output;

const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(clap::Args)]
pub struct Arguments {
    /// Only this store
    store: Option<String>,

    /// Print again after each change, until interrupted
    #[arg(short, long)]
    watch: bool,

    /// JSON is one line for each report
    #[arg(short, long, default_value = "text")]
    output: Output,

    #[command(flatten)]
    target: Target,
}

#[derive(Serialize)]
pub(super) struct Report {
    clusters: Vec<Cluster>,
    stores: Vec<Entry<StoreStatus>>,
    versions: Vec<Version>,
}

#[derive(Serialize)]
struct Cluster {
    name: String,
    nodes: u16,
    status: StoreClusterStatus,
}

#[derive(Serialize)]
struct Entry<Status> {
    cluster: String,
    store: String,
    status: Status,
}

#[derive(Serialize)]
pub(super) struct Version {
    name: String,
    version: i64,
    #[serde(flatten)]
    entry: Entry<StoreVersionStatus>,
}

impl<Status> Entry<Status> {
    fn new(home: Home<'_>, store: String, status: Status) -> Self {
        Self { cluster: spelt(home), store, status }
    }
}

impl Version {
    pub(super) fn of(version: &StoreVersion) -> Self {
        let status = version.current_status().cloned().unwrap_or_default();
        let entry = Entry::new(home_of_version(version), version.store(), status);
        Self { name: version.name_any(), version: version.spec.version, entry }
    }
}

pub async fn run(arguments: Arguments) -> anyhow::Result<()> {
    let session = arguments.target.connect().await?;
    let mut shown = String::new();
    loop {
        let text = match (Report::gather(&session, arguments.store.as_deref()).await, arguments.output) {
            (Ok(report), Output::Text) => report.text(&session.place()),
            (Ok(report), Output::Json) => serde_json::to_string(&report)? + "\n",
            (Err(error), _) if shown.is_empty() => return Err(error),
            (Err(error), _) => {
                eprintln!("warning: {error:#}");
                shown.clone()
            }
        };
        if text != shown {
            let before = match (arguments.watch && arguments.output == Output::Text, stdout().is_terminal()) {
                (true, true) => CLEAR_SCREEN,
                (true, false) if !shown.is_empty() => "\n",
                _ => "",
            };
            write!(stdout(), "{before}{text}")?;
            shown = text;
        }
        if !arguments.watch {
            return Ok(());
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

impl Report {
    pub(super) async fn gather(session: &Session, only: Option<&str>) -> anyhow::Result<Self> {
        let (clusters, stores, versions) =
            tokio::try_join!(session.clusters(None), session.stores(), session.versions())?;
        let clusters = clusters.into_iter().flatten().map(|cluster| Cluster {
            name: cluster.name_any(),
            nodes: cluster.spec.nodes,
            status: cluster.status.unwrap_or_default(),
        });
        let stores = stores.iter().map(|store| {
            Entry::new(
                home_of_store(store),
                store.spec.store.clone(),
                store.status.clone().unwrap_or_default(),
            )
        });
        let is_shown = |store: &str| only.is_none_or(|only| only == store);
        let report = Self {
            clusters: clusters.filter(|it| session.covers((&it.name, None))).collect(),
            stores: stores.filter(|it| is_shown(&it.store)).collect(),
            versions: versions.iter().map(Version::of).filter(|it| is_shown(&it.entry.store)).collect(),
        };
        if let Some(store) = only.filter(|_| report.stores.is_empty() && report.versions.is_empty()) {
            bail!("there is no store {store} in {}; `lockstep status` lists them", session.place());
        }
        Ok(report)
    }

    fn text(&self, place: &str) -> String {
        let clusters = self.clusters.iter().map(|Cluster { name, nodes, status }| {
            [name.clone(), format!("{}/{nodes}", status.ready_nodes), summary(&status.conditions)]
        });
        let stores = self.stores.iter().map(|Entry { cluster, store, status }| {
            let retained: Vec<_> = status.retained.iter().flatten().map(i64::to_string).collect();
            [
                store.clone(),
                cluster.clone(),
                or_dash(status.version),
                or_dash(status.epoch),
                or_dash(status.swap.as_ref()),
                or_dash(status.records),
                or_dash(status.size.as_ref()),
                or_dash((!retained.is_empty()).then(|| retained.join(","))),
                summary(&status.conditions),
            ]
        });
        let versions =
            self.versions.iter().map(|Version { name, version, entry: Entry { store, status, .. } }| {
                let percent =
                    status.fetched_percent.map(|percent| format!(" {percent}%")).unwrap_or_default();
                [
                    name.clone(),
                    store.clone(),
                    version.to_string(),
                    or_dash(status.phase.map(|phase| format!("{phase:?}{percent}"))),
                    or_dash(status.staged.as_ref()),
                    summary(&status.conditions),
                ]
            });
        let comparisons = self.versions.iter().filter_map(|Version { name, entry, .. }| {
            let it =
                entry.status.comparison.as_ref().filter(|_| entry.status.phase != Some(Phase::Superseded))?;
            let sample = if it.key_sample.as_deref() == Some("Traffic") { "hits" } else { "keys" };
            let field = it.null_rise_field.as_ref().map(|field| format!(" in {field:?}")).unwrap_or_default();
            let lost = it.lost_keys_percent.zip(it.sampled_keys);
            Some([
                name.clone(),
                it.version.to_string(),
                or_dash(lost.map(|(lost, of)| format!("{lost}% of {of} {sample}"))),
                format!("{:+}%", it.records_growth_percent),
                format!("{:+}%", it.bytes_growth_percent),
                or_dash(it.null_rise_percent.map(|points| format!("{points:+} points{field}"))),
            ])
        });
        let store_header =
            ["STORE", "CLUSTER", "SERVING", "EPOCH", "SWAP", "RECORDS", "SIZE", "RETAINED", "STATUS"];
        let tables = [
            table(["CLUSTER", "READY", "STATUS"], clusters),
            table(store_header, stores),
            table(["STOREVERSION", "STORE", "VERSION", "PHASE", "STAGED", "STATUS"], versions),
            table(["STOREVERSION", "AGAINST", "LOST", "RECORDS", "BYTES", "NULLS"], comparisons),
        ];
        let tables: Vec<String> = tables.into_iter().filter(|table| table.lines().count() > 1).collect();
        if tables.is_empty() { format!("Nothing of Lockstep's in {place}.\n") } else { tables.join("\n") }
    }
}

fn summary(conditions: &Conditions) -> String {
    let stalled = if conditions.holding(ConditionType::Stalled).is_some() { "Stalled, " } else { "" };
    match (conditions.holding(ConditionType::Ready), conditions.get(ConditionType::Ready)) {
        (Some(_), _) => "Ready".into(),
        (None, Some(unready)) => format!("{stalled}{}: {}", unready.reason, unready.message),
        (None, None) => "not seen by the operator yet".into(),
    }
}
