//! Where the time goes under each load, by `perf`. It adds no row.

use std::process::Command;

use anyhow::{Result, bail, ensure};
use serde_json::json;

use super::cluster::warm_cluster;
use super::fetch::throttled_node;
use super::serving::warm_node;
use crate::data::{LARGE_VALUES, ONE_VALUE, SMALL_VALUES, build};
use crate::load::{Load, Wire};
use crate::machine::{self, BOTH_CORES, LOAD_CORE, Process, SERVER_CORE, Scratch, keep_to, wait_for};
use crate::nodes::Nodes;
use crate::peers::redis::{self, GET, MGET, PIPELINED_GET};
use crate::race::{UNIT, from_memory, per_cpu_second};

const SET_UPS: [&str; 6] = ["small", "large", "cluster", "fetch", "throttled", "build"];
const SYMBOLS: usize = 45;

/// By default of all set-ups.
pub fn run(wanted: &[&str]) -> Result<()> {
    for &set_up in if wanted.is_empty() { &SET_UPS } else { wanted } {
        keep_to(if matches!(set_up, "fetch" | "build") { BOTH_CORES.cores } else { LOAD_CORE })?;
        match set_up {
            "small" => reads(set_up, warm_node(SMALL_VALUES, json!({}))?),
            "large" => reads(set_up, warm_node(LARGE_VALUES, json!({}))?),
            "cluster" => reads(set_up, warm_cluster()?),
            "fetch" => fetch(),
            "throttled" => reads_during_a_fetch(),
            "build" => builds(),
            _ => bail!("unknown set-up {set_up}; choose from {SET_UPS:?}"),
        }?;
    }
    Ok(())
}

fn reads(set_up: &str, (nodes, batches): (Nodes, Load)) -> Result<()> {
    let profile_of = |name: &str, read: &dyn Fn() -> Result<f64>| {
        let rate = from_memory(&nodes, || per_cpu_second(&nodes.processes, read))?;
        profile(&format!("{name}, {set_up}: {rate:.0} {UNIT}"), SERVER_CORE, || read().map(drop))
    };
    for commands in [GET, PIPELINED_GET, MGET] {
        profile_of(commands.name, &|| redis::benchmark(nodes.port + 2, batches.dataset, commands))?;
    }
    for (name, wire) in [("a generated gRPC client", Wire::Grpc), ("our client", Wire::Client)] {
        profile_of(name, &|| Load { wire, ..batches }.keys_of_a_round())?;
    }
    Ok(())
}

fn fetch() -> Result<()> {
    let (version, nodes) = (SMALL_VALUES.version(0)?, Nodes::start(1, BOTH_CORES, json!({}))?);
    profile("fetch and verify", BOTH_CORES.cores, || nodes.serve(1, &version))
}

fn reads_during_a_fetch() -> Result<()> {
    let (next, (nodes, reads)) = (SMALL_VALUES.version(1)?, throttled_node()?);
    nodes.apply(2, &next, true)?;
    profile("reads during a throttled fetch", SERVER_CORE, || reads.run_for(9.0).map(drop))
}

fn builds() -> Result<()> {
    for dataset in [SMALL_VALUES, LARGE_VALUES] {
        let (csv, output) = (dataset.csv(0)?, Scratch::new("build")?);
        machine::cache(&csv)?;
        let work = || build(&csv, &output.0, ONE_VALUE).map(drop);
        profile(&format!("build of {}", dataset.name), BOTH_CORES.cores, work)?;
    }
    Ok(())
}

/// Samples whole cores, so that idle time and the kernel's own threads show too.
fn profile(name: &str, cores: &str, work: impl FnOnce() -> Result<()>) -> Result<()> {
    println!("== {name}");
    let folder = Scratch::new("profile")?;
    let (samples, started) = (folder.0.join("perf.data"), folder.0.join("started"));
    let mut record = Command::new("perf");
    record.args(["record", "--quiet", "-e", "cpu-clock", "-C", cores, "-o"]).arg(&samples);
    // It records for as long as this runs.
    let script = r#"touch "$0"; while [ -e "$0" ]; do sleep 0.1; done"#;
    let mut recording = Process::start(record.args(["sh", "-c", script]).arg(&started))?;
    wait_for("perf to start", || started.exists())?;
    work()?;
    std::fs::remove_file(started)?;
    wait_for("perf to end", || recording.has_ended().unwrap_or(true))?;
    for (column, lines) in [("dso", 3), ("symbol", SYMBOLS)] {
        let mut report = Command::new("perf");
        let table = machine::run(
            report.args(["report", "--quiet", "--stdio", "--sort", column, "-i"]).arg(&samples),
        )?;
        ensure!(!table.trim().is_empty(), "perf took no samples");
        table.lines().take(lines).for_each(|line| println!("{:.130}", line.trim_end()));
    }
    Ok(())
}
