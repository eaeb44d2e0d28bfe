//! Data four times as large as the server's memory limit.

use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::json;

use crate::data::{Dataset, Pattern, SMALL_VALUES, manifest};
use crate::load::Load;
use crate::machine::{
    Confinement, LOAD_CORE, MemoryLimit, ONE_CORE, Process, disk_reads, evict, free_ports, keep_to,
};
use crate::nodes::Nodes;
use crate::peers::rocksdb;
use crate::results::Target::{AtLeast, AtMost};
use crate::results::{Row, contest};

const DATASET: Dataset = SMALL_VALUES;
/// Each hot key has a page to itself, so these fill about a quarter of the limit.
const HOT: Pattern = Pattern::Hot(20_000);

fn disk_reads_per_key(load: Load) -> Result<f64> {
    let before = disk_reads()?;
    let keys = load.run_for(2.0)?.count() * load.batch_keys as f64;
    Ok((disk_reads()? - before) / keys)
}

pub fn run() -> Result<Vec<Row>> {
    let (version, next, rocks_folder) = (DATASET.version(0)?, DATASET.version(1)?, rocksdb::folder(DATASET)?);
    keep_to(LOAD_CORE)?;
    let limit = MemoryLimit::new(manifest(&version)?.bytes() / 4)?;
    let confinement = Confinement { memory: Some(&limit), ..ONE_CORE };
    // The scrubber's reads would count as the readers'.
    let nodes =
        Nodes::start(1, confinement, json!({"scrubBytesPerSecond": 0, "fetchBytesPerSecond": 200 << 20}))?;
    nodes.serve(1, &version)?;
    let single = Load::new(nodes.port, DATASET);
    let batches = Load { batch_keys: 100, ..single };
    let mut rows = Vec::new();
    let mut row = |what: &str, figures, result, unit: &str, target| {
        rows.push(Row::new(format!("memory limit: {what}"), figures, result, unit, target));
    };

    row(
        "disk reads per cold hit",
        "just after the fetch".into(),
        disk_reads_per_key(single)?,
        "",
        AtMost(1.1),
    );
    Load { readers: 8, ..batches }.run_for(4.0)?;
    let per_miss = disk_reads_per_key(Load { pattern: Pattern::Absent, ..single })?;
    row("disk reads per miss", "with the page cache full of data".into(), per_miss, "", AtMost(0.05));

    let [one, hundred] = contest(1, |which| Ok([single, batches][which].run_for(2.0)?.milliseconds_at(0.5)))?;
    let figures = format!("{hundred:.2} ms; 100 × {one:.3} ms");
    row("a batch of 100 against 100 single reads", figures, 100.0 * one / hundred, "×", AtLeast(2.0));

    let hot = Load { pattern: HOT, readers: 2, pause: Duration::from_millis(1), ..single };
    let warm_up = || Load { pattern: HOT, readers: 4, ..batches }.run_for(2.0).map(drop);
    let [alone, beside] = contest(3, |has_company| {
        warm_up()?;
        let cold = (has_company == 1)
            .then(|| std::thread::spawn(move || Load { readers: 4, ..single }.run_for(3.0)));
        let p99 = hot.run_for(3.0)?.milliseconds_at(0.99);
        cold.map(|cold| cold.join().expect("readers do not panic")).transpose()?;
        Ok(p99)
    })?;
    row(
        "p99 of hot keys beside cold traffic",
        format!("{beside:.3} ms; alone {alone:.3} ms"),
        beside / alone,
        "×",
        AtMost(2.0),
    );

    // The fetch's own reads would count as the readers', so the node's count of cold keys is used.
    warm_up()?;
    let before = nodes.cold_keys()?;
    nodes.apply(2, &next, true)?;
    while !nodes.held_version_is_staged() {
        Load { pattern: HOT, ..batches }.run_for(0.5)?;
    }
    warm_up()?;
    let Pattern::Hot(hot_keys) = HOT else { unreachable!() };
    let evicted = nodes.cold_keys()? - before;
    row(
        "hot keys evicted by a fetch",
        format!("{evicted} of {hot_keys}, read throughout"),
        100.0 * evicted / hot_keys as f64,
        "%",
        AtMost(5.0),
    );
    nodes.apply(1, &version, false)?;

    let shapes = [
        (1, 64, Pattern::Uniform),
        (1, 64, Pattern::Zipf),
        (100, 16, Pattern::Uniform),
        (100, 16, Pattern::Zipf),
    ];
    let keys_per_second = |port| -> Result<Vec<f64>> {
        let rate = |&(batch_keys, readers, pattern): &(usize, usize, Pattern)| {
            let load = Load { port, batch_keys, readers, pattern, ..single };
            load.run_for(3.0)?;
            Ok(load.run_for(4.0)?.count() * batch_keys as f64 / 4.0)
        };
        shapes.iter().map(rate).collect()
    };
    let ours = keys_per_second(nodes.port)?;
    drop(nodes);

    // Pages that someone else read first would be charged to them, and escape the limit.
    evict(&rocks_folder)?;
    let (port, before) = (free_ports(), disk_reads()?);
    let mut command = confinement.command(std::env::current_exe()?);
    let _peer =
        Process::listening(command.args(["serve-rocksdb", &port.to_string()]).arg(&rocks_folder), port)?;
    let theirs = keys_per_second(port)?;
    ensure!(disk_reads()? - before > 10_000.0, "RocksDB escaped the memory limit");
    for (((batch_keys, _, pattern), ours), theirs) in shapes.into_iter().zip(ours).zip(theirs) {
        let call = if batch_keys == 1 { "`Get`" } else { "`BatchGet`" };
        let figures = format!("{:.0}k; {:.0}k keys/s", ours / 1e3, theirs / 1e3);
        row(&format!("{call} against RocksDB, {pattern:?}"), figures, ours / theirs, "×", AtLeast(1.0));
    }
    Ok(rows)
}
