//! `lockstep diff`.

use std::io::{self, Write};

use indicatif::HumanCount;
use lockstep_builder::{Change, show_key};
use serde_json::json;

use crate::output::Output;

#[derive(clap::Args)]
pub struct Arguments {
    /// The earlier version's folder
    old: String,

    /// The later version's folder
    new: String,

    /// How many keys to show of each kind
    #[arg(long, value_name = "N", default_value_t = 5)]
    samples: usize,

    #[arg(short, long, default_value = "text")]
    output: Output,
}

struct Tally {
    name: &'static str,
    count: u64,
    /// The first keys in hash order, which is as good as a random sample.
    samples: Vec<Vec<u8>>,
}

pub fn run(arguments: Arguments) -> anyhow::Result<()> {
    let mut tallies = ["added", "removed", "changed", "unchanged"].map(|name| Tally {
        name,
        count: 0,
        samples: Vec::new(),
    });
    super::open(&arguments.old)?.diff(&super::open(&arguments.new)?, |change, key| {
        let [added, removed, changed, unchanged] = &mut tallies;
        let tally = match change {
            Change::Added => added,
            Change::Removed => removed,
            Change::Changed => changed,
            Change::Same => unchanged,
        };
        tally.count += 1;
        if change != Change::Same && tally.samples.len() < arguments.samples {
            tally.samples.push(key.to_vec());
        }
    })?;

    let mut out = io::stdout().lock();
    if arguments.output == Output::Json {
        let entry = |Tally { name, count, samples }| {
            let samples: Vec<_> = samples.iter().map(|key| String::from_utf8_lossy(key)).collect();
            (name, json!({"count": count, "samples": samples}))
        };
        writeln!(out, "{:#}", serde_json::Value::from_iter(tallies.map(entry)))?;
        return Ok(());
    }
    for Tally { name, count, samples } in tallies {
        let samples: Vec<_> = samples.iter().map(|key| show_key(key)).collect();
        let line = format!("{name:10}{:>13}   {}", HumanCount(count).to_string(), samples.join(" "));
        writeln!(out, "{}", line.trim_end())?;
    }
    Ok(())
}
