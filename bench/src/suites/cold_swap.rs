//! What a push does to the hot keys of a store that is larger than memory. Part of the suite `cold`.

use std::path::Path;

use anyhow::Result;
use serde_json::json;

use crate::data::{Dataset, Pattern, SMALL_VALUES};
use crate::load::Load;
use crate::machine::{Confinement, disk_reads, seconds};
use crate::nodes::{Nodes, STORE};
use crate::results::Row;
use crate::results::Target::AtMost;

pub const DATASET: Dataset = SMALL_VALUES;
/// Each has a page to itself, so these fill about a quarter of the limit.
const HOT_KEYS: u64 = 20_000;
pub const HOT: Pattern = Pattern::Hot(HOT_KEYS);
const RUNS: usize = 5;
/// In the order in which a run measures them.
const MEASURES: [(&str, &str, f64); 6] = [
    ("misses that read the disk", "%", 5.0),
    ("hot keys evicted by a fetch", "%", 5.0),
    ("hot keys evicted by warming the next version", "%", 10.0),
    ("hot keys that wait for the disk just after a swap", "%", 10.0),
    ("a batch of hot keys just after a swap, against before", "×", 1.5),
    ("time to roll back under reads", " s", 1.0),
];

pub fn disk_reads_per_key(load: Load) -> Result<f64> {
    let before = disk_reads()?;
    let keys = load.run_for(2.0)?.count() * load.batch_keys as f64;
    Ok((disk_reads()? - before) / keys)
}

pub fn start(confinement: Confinement<'_>, version: &Path) -> Result<Nodes> {
    // The scrubber's reads would count as the readers'.
    let nodes =
        Nodes::start(1, confinement, json!({"scrubBytesPerSecond": 0, "fetchBytesPerSecond": 200 << 20}))?;
    nodes.serve(1, version).map(|()| nodes)
}

/// Each row has the worst of the runs.
pub fn run(confinement: Confinement<'_>, version: &Path, next: &Path) -> Result<Vec<Row>> {
    let runs: Vec<_> = (0..RUNS).map(|_| measure(confinement, version, next)).collect::<Result<_>>()?;
    let row = |(at, (what, unit, most)): (usize, (&str, &str, f64))| {
        let figures: Vec<_> = runs.iter().map(|run| format!("{:.2}", run[at])).collect();
        let worst = runs.iter().map(|run| run[at]).fold(0.0, f64::max);
        Row::new(format!("memory limit: {what}"), figures.join(", "), worst, unit, AtMost(most))
    };
    Ok(MEASURES.into_iter().enumerate().map(row).collect())
}

fn measure(confinement: Confinement<'_>, version: &Path, next: &Path) -> Result<[f64; MEASURES.len()]> {
    let nodes = start(confinement, version)?;
    let single = Load::new(nodes.port, DATASET);
    let hot = Load { pattern: HOT, batch_keys: 100, ..single };
    Load { batch_keys: 100, readers: 8, ..single }.run_for(4.0)?;
    let misses = 100.0 * disk_reads_per_key(Load { pattern: Pattern::Absent, ..single })?;

    // The node's own reads would count as the readers', so its count of cold keys is used.
    let cold_percent = |before: f64| {
        Load { readers: 4, ..hot }.run_for(2.0)?;
        Ok::<_, anyhow::Error>(100.0 * (nodes.cold_keys()? - before) / HOT_KEYS as f64)
    };
    let read_until = |is_done: &dyn Fn() -> bool| {
        while !is_done() {
            hot.run_for(0.05)?;
        }
        Ok::<_, anyhow::Error>(())
    };
    cold_percent(0.0)?;
    let (usual, before) = (hot.run_for(1.0)?.milliseconds_at(0.5), nodes.cold_keys()?);
    nodes.apply(2, next, true)?;
    read_until(&|| nodes.held_version_is_staged())?;
    let evicted = cold_percent(before)?;

    let before = nodes.cold_keys()?;
    nodes.apply(2, next, false)?;
    let mut at_swap = before;
    // The count is taken first, so that no read of the new version is put down to the old.
    while let cold_keys = nodes.cold_keys()?
        && nodes.version()? == 1.0
    {
        at_swap = cold_keys;
        hot.run_for(0.02)?;
    }
    let displaced = 100.0 * (at_swap - before) / HOT_KEYS as f64;
    let just_after = hot.run_for(0.1)?.milliseconds_at(0.5);
    let waited = cold_percent(at_swap)?;

    let rollback =
        seconds(|| nodes.apply(1, version, false).and_then(|()| read_until(&|| nodes.serves(STORE, 1))))?;
    let figures = [misses, evicted, displaced, waited, just_after / usual, rollback];
    eprintln!("{figures:.2?}");
    Ok(figures)
}
