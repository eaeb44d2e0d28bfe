//! `lockstep status`

mod text;

use std::collections::BTreeMap;
use std::io::{IsTerminal, Write, stdout};
use std::time::Duration;

use anyhow::bail;
use kube::ResourceExt;
use lockstep_operator::resources::{
    Store, StoreClusterStatus, StoreStatus, StoreVersion, StoreVersionStatus,
};
use lockstep_rollout::{Kept, Source};
use serde::Serialize;

use super::{Folders, Home, Session, Target, folders_in, folders_of, home_of_store, home_of_version, spelt};
use crate::names::refuse_table;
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
    stores: Vec<StoreEntry>,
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
struct StoreEntry {
    #[serde(flatten)]
    entry: Entry<StoreStatus>,
    serving: Option<Live>,
    channels: BTreeMap<String, Live>,
}

/// A version that readers get.
#[derive(Serialize)]
struct Live {
    version: i64,
    digest: String,
    epoch: u64,
    records: u64,
    /// Only those with names.
    tables: Folders,
}

#[derive(Serialize)]
pub(super) struct Version {
    name: String,
    version: i64,
    channel: Option<String>,
    /// Only those with names.
    tables: Folders,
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
        let (channel, tables) = (version.spec.channel.clone(), named(folders_of(version)));
        Self { name: version.name_any(), version: version.spec.version, channel, tables, entry }
    }
}

impl StoreEntry {
    /// A record that cannot be read is explained by the status.
    fn of(store: &Store) -> Self {
        let plan = store.spec.record().unwrap_or_default().plan;
        let live = |Kept { version, tables }: &Kept| Live {
            version: version.number,
            digest: version.digest.clone(),
            epoch: plan.epoch,
            records: version.records,
            tables: named(folders_in(tables.iter().map(|placed| Source::from(&placed.table)))),
        };
        let status = store.status.clone().unwrap_or_default();
        Self {
            entry: Entry::new(home_of_store(store), store.spec.store.clone(), status),
            serving: plan.serving.as_ref().map(live),
            channels: plan.channels.iter().map(|(name, kept)| (name.clone(), live(kept))).collect(),
        }
    }
}

fn named(mut folders: Folders) -> Folders {
    folders.remove("");
    folders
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
        only.map_or(Ok(()), refuse_table)?;
        let (clusters, stores, versions) =
            tokio::try_join!(session.clusters(None), session.stores(), session.versions())?;
        let clusters = clusters.into_iter().flatten().map(|cluster| Cluster {
            name: cluster.name_any(),
            nodes: cluster.spec.nodes,
            status: cluster.status.unwrap_or_default(),
        });
        let is_shown = |store: &str| only.is_none_or(|only| only == store);
        let report = Self {
            clusters: clusters.filter(|it| session.covers((&it.name, None))).collect(),
            stores: stores.iter().filter(|it| is_shown(&it.spec.store)).map(StoreEntry::of).collect(),
            versions: versions.iter().map(Version::of).filter(|it| is_shown(&it.entry.store)).collect(),
        };
        if let Some(store) = only.filter(|_| report.stores.is_empty() && report.versions.is_empty()) {
            bail!("there is no store {store} in {}; `lockstep status` lists them", session.place());
        }
        Ok(report)
    }
}
