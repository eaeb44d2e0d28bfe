//! `lockstep history`

use std::io::{Write, stdout};

use jiff::Timestamp;
use lockstep_rollout::{Change, HistoryEntry, Record, Served, Swap};
use serde::Serialize;

use super::Target;
use super::table::table;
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
    change: Change,
    swap: Swap,
    time: Timestamp,
    /// Whether going back to the version needs no fetch.
    on_nodes: bool,
    /// Whether a rollback has barred its data.
    barred: bool,
    url: &'a str,
    digest: &'a str,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<()> {
    let record = arguments.target.connect().await?.store(&arguments.store).await?.spec.record()?;
    let epochs = epochs(&record);
    let row = |it: &Epoch| {
        [
            it.epoch.to_string(),
            it.version.to_string(),
            format!("{:?}", it.change),
            format!("{:?}", it.swap),
            it.time.to_string(),
            if it.on_nodes { "yes" } else { "no" }.into(),
            if it.barred { "yes" } else { "no" }.into(),
            it.digest.trim_start_matches("sha256:").chars().take(SHOWN_DIGITS).collect(),
            it.url.into(),
        ]
    };
    let text = match arguments.output {
        Output::Json => serde_json::to_string(&epochs)? + "\n",
        Output::Text => table(
            ["EPOCH", "VERSION", "CHANGE", "SWAP", "TIME", "ON NODES", "BARRED", "DIGEST", "URL"],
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
        change: entry.change,
        swap: entry.swap,
        time: Timestamp::from_second((entry.at_ms / 1000) as i64).unwrap_or_default(),
        on_nodes: record.is_on_nodes(&entry.digest),
        barred: record.bar_on(&Served::from(entry).into()).is_some(),
        url: &entry.url,
        digest: &entry.digest,
    }
}
