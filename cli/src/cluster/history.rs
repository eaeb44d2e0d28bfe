//! `lockstep history`

use std::io::{Write, stdout};

use jiff::Timestamp;
use lockstep_rollout::{Change, HistoryEntry, Record, Served, Swap};
use serde::Serialize;

use super::table::{heading_if, or_dash, table};
use super::{Folders, Target, folders_in, listed};
use crate::output::Output;

const SHOWN_DIGITS: usize = 12;

#[derive(clap::Args)]
pub struct Arguments {
    /// The store
    store: String,

    /// JSON has each digest in full
    #[arg(short, long, default_value = "text")]
    output: Output,

    #[command(flatten)]
    target: Target,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Epoch<'a> {
    epoch: u64,
    version: i64,
    /// Present if only this channel changed.
    channel: Option<&'a str>,
    change: Change,
    swap: Swap,
    time: Timestamp,
    /// Whether going back to the version needs no fetch.
    on_nodes: bool,
    /// Whether a rollback has barred its data.
    barred: bool,
    /// Absent for a version with tables.
    url: Option<&'a str>,
    tables: Folders,
    /// Of what it was built from, if its StoreVersion said so.
    snapshot: Option<&'a str>,
    digest: &'a str,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<()> {
    let record = arguments.target.connect().await?.store(&arguments.store).await?.spec.record()?;
    let epochs = epochs(&record);
    let row = |it: &Epoch| {
        [
            it.epoch.to_string(),
            it.version.to_string(),
            or_dash(it.channel),
            format!("{:?}", it.change),
            format!("{:?}", it.swap),
            it.time.to_string(),
            if it.on_nodes { "yes" } else { "no" }.into(),
            if it.barred { "yes" } else { "no" }.into(),
            or_dash(it.snapshot),
            it.digest.trim_start_matches("sha256:").chars().take(SHOWN_DIGITS).collect(),
            it.url.map_or_else(|| listed(&it.tables), String::from),
        ]
    };
    let channel = heading_if(epochs.iter().any(|it| it.channel.is_some()), "CHANNEL");
    let snapshot = heading_if(epochs.iter().any(|it| it.snapshot.is_some()), "SNAPSHOT");
    let text = match arguments.output {
        Output::Json => serde_json::to_string(&epochs)? + "\n",
        Output::Text => table(
            [
                "EPOCH", "VERSION", channel, "CHANGE", "SWAP", "TIME", "ON NODES", "BARRED", snapshot,
                "DIGEST", "URL",
            ],
            epochs.iter().map(row),
        ),
    };
    stdout().write_all(text.as_bytes())?;
    Ok(())
}

pub(super) fn epochs(record: &Record) -> Vec<Epoch<'_>> {
    record.history.iter().map(|entry| epoch(entry, record)).collect()
}

fn epoch<'a>(entry: &'a HistoryEntry, record: &Record) -> Epoch<'a> {
    Epoch {
        epoch: entry.epoch,
        version: entry.version,
        channel: entry.channel.as_deref(),
        change: entry.change,
        swap: entry.swap,
        time: Timestamp::from_second((entry.at_ms / 1000) as i64).unwrap_or_default(),
        on_nodes: record.is_on_nodes(&entry.digest),
        barred: record.bar_on(&Served::from(entry).into()).is_some(),
        url: entry.tables.is_empty().then_some(&entry.url),
        tables: folders_in(entry.tables.clone()),
        snapshot: entry.snapshot.as_deref(),
        digest: &entry.digest,
    }
}
