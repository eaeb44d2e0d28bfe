//! Where warm nodes' time goes under each load, by `perf`. It adds no row.

use std::process::Command;

use anyhow::Result;
use serde_json::json;

use super::cluster::warm_cluster;
use super::serving::warm_node;
use crate::data::{LARGE_VALUES, SMALL_VALUES};
use crate::load::{Load, Wire};
use crate::machine::{self, LOAD_CORE, Process, keep_to};
use crate::nodes::Nodes;
use crate::peers::redis::{self, GET, MGET};
use crate::race::{UNIT, from_memory, per_cpu_second};

const SYMBOLS: usize = 30;

/// Of the set-ups `small`, `large` and `cluster`; by default all.
pub fn run(wanted: &[&str]) -> Result<()> {
    keep_to(LOAD_CORE)?;
    for set_up in if wanted.is_empty() { &["small", "large", "cluster"] } else { wanted } {
        let (nodes, batches) = match *set_up {
            "cluster" => warm_cluster(),
            "large" => warm_node(LARGE_VALUES, json!({})),
            _ => warm_node(SMALL_VALUES, json!({})),
        }?;
        for commands in [GET, MGET] {
            let read = || redis::benchmark(nodes.port + 2, batches.dataset, commands);
            profile(&format!("{}, {set_up}", commands.name), &nodes, read)?;
        }
        let client = Load { wire: Wire::Client, ..batches };
        profile(&format!("our client, {set_up}"), &nodes, || client.keys_of_a_round())?;
    }
    Ok(())
}

fn profile(name: &str, nodes: &Nodes, read: impl Fn() -> Result<f64>) -> Result<()> {
    println!("== {name}: {:.0} {UNIT}", from_memory(nodes, || per_cpu_second(&nodes.processes, &read))?);
    let samples = nodes.folder.0.join("perf.data");
    let ids: Vec<_> = nodes.processes.iter().map(|process| process.id().to_string()).collect();
    let mut record = Command::new("perf");
    record.args(["record", "--quiet", "-e", "cpu-clock", "-p", &ids.join(","), "-o"]).arg(&samples);
    let mut recording = Process::start(record.args(["sleep", "2"]))?;
    while !recording.has_ended()? {
        read()?;
    }
    for (column, lines) in [("dso", 3), ("symbol", SYMBOLS)] {
        let mut report = Command::new("perf");
        let table = machine::run(
            report.args(["report", "--quiet", "--stdio", "--sort", column, "-i"]).arg(&samples),
        )?;
        table.lines().take(lines).for_each(|line| println!("{:.130}", line.trim_end()));
    }
    Ok(())
}
