//! What many small stores cost, on three nodes that share two cores with their coordinator.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use serde_json::json;

use crate::data::{ONE_VALUE, build};
use crate::machine::{BOTH_CORES, Process, cached, seconds, wait_for};
use crate::nodes::Nodes;
use crate::results::Row;
use crate::results::Target::AtMost;
use crate::runs::contest;

const COUNTS: [usize; 2] = [50, 500];
const IDLE_SECONDS: u64 = 30;

/// Each has values of its own, since nodes share files of equal content.
fn version(store: usize) -> Result<PathBuf> {
    cached(&format!("small-store-{store}"), |output| {
        let csv = output.with_extension("csv");
        let rows: String = (0..100).map(|key| format!("{key},{store} has {key}\n")).collect();
        fs::write(&csv, format!("k,v\n{rows}"))?;
        build(&csv, output, ONE_VALUE).map(drop)
    })
}

/// Applies the versions at once, and gives the seconds until all serve, and the most threads in any node.
fn push(nodes: &Nodes, versions: &[PathBuf]) -> Result<(f64, f64)> {
    let (mut waiting, mut threads): (Vec<_>, _) =
        ((0..versions.len()).map(|store| format!("s{store}")).collect(), 0.0);
    let took = seconds(|| {
        nodes.apply_all(waiting.iter().zip(versions))?;
        wait_for("all stores", || {
            threads = nodes.processes.iter().flat_map(Process::threads).fold(threads, f64::max);
            while waiting.pop_if(|store| nodes.serves(store, 1)).is_some() {}
            waiting.is_empty()
        })
    })?;
    Ok((took, threads))
}

pub fn run() -> Result<Vec<Row>> {
    let versions = (0..COUNTS[1]).map(version).collect::<Result<Vec<_>>>()?;
    let (mut most_threads, mut last) = (0.0, None);
    let [few, many] = contest(5, |contender| {
        last = None;
        let nodes = last.insert(Nodes::start(3, BOTH_CORES, json!({}))?);
        nodes.serve(1, &versions[0])?;
        let (took, threads) = push(nodes, &versions[..COUNTS[contender]])?;
        most_threads = threads.max(most_threads);
        Ok(took)
    })?
    .map(|runs| runs.median());

    let nodes = last.expect("the contest ends with the many stores");
    let cpu_seconds = || nodes.processes.iter().map(Process::cpu_seconds).collect::<Result<Vec<_>>>();
    std::thread::sleep(Duration::from_secs(15));
    let before = cpu_seconds()?;
    std::thread::sleep(Duration::from_secs(IDLE_SECONDS));
    let idle = cpu_seconds()?.iter().zip(before).map(|(after, before)| after - before).fold(0.0, f64::max);
    Ok(vec![
        Row::new(
            "500 small stores at once against 50",
            format!("{many:.2} s; {few:.2} s"),
            many / few,
            "×",
            AtMost(12.0),
        ),
        Row::new("threads in a node meanwhile", "the most in any run".into(), most_threads, "", AtMost(64.0)),
        Row::new(
            "idle node with 500 stores",
            format!("the busiest, over {IDLE_SECONDS} s"),
            100.0 * idle / IDLE_SECONDS as f64,
            "% of a core",
            AtMost(1.0),
        ),
    ])
}
