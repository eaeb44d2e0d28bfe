//! Data four times as large as the server's memory limit, with a pod's rights.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::cold_swap::{self, DATASET, HOT, disk_reads_per_key, start};
use crate::data::{Pattern, manifest};
use crate::load::Load;
use crate::machine::{
    Confinement, LOAD_CORE, MemoryLimit, ONE_CORE, Process, disk_reads, evict, free_ports, keep_to,
};
use crate::peers::rocksdb;
use crate::results::Row;
use crate::results::Target::{AtLeast, AtMost};
use crate::runs::{Runs, contest};

pub fn run() -> Result<Vec<Row>> {
    let (version, next, rocks_folder) = (DATASET.version(0)?, DATASET.version(1)?, rocksdb::folder(DATASET)?);
    keep_to(LOAD_CORE)?;
    let limit = MemoryLimit::new(manifest(&version)?.bytes() / 4)?;
    let confinement = Confinement { memory: Some(&limit), ..ONE_CORE };
    let mut rows = cold_swap::run(confinement, &version, &next)?;
    let nodes = start(confinement, &version)?;
    let single = Load::new(nodes.port, DATASET);
    let batches = Load { batch_keys: 100, ..single };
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

    let times = contest(1, |which| Ok([single, batches][which].run_for(2.0)?.milliseconds_at(0.5)))?;
    let [one, hundred] = times.map(|runs| runs.median());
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
    })?
    .map(|runs| runs.median());
    row(
        "p99 of hot keys beside cold traffic",
        format!("{beside:.3} ms; alone {alone:.3} ms"),
        beside / alone,
        "×",
        AtMost(2.0),
    );

    let shapes = [
        (1, 64, Pattern::Uniform),
        (1, 64, Pattern::Zipf),
        (100, 16, Pattern::Uniform),
        (100, 16, Pattern::Zipf),
    ];
    let keys_per_second = |port| -> Result<Vec<Runs>> {
        let rate = |&(batch_keys, readers, pattern): &(usize, usize, Pattern)| {
            let load = Load { port, batch_keys, readers, pattern, ..single };
            load.run_for(3.0)?;
            contest(3, |_| Ok(load.run_for(1.5)?.count() * batch_keys as f64 / 1.5)).map(|[rates]| rates)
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
        let measure = format!("memory limit: {call} against RocksDB, {pattern:?}");
        rows.push(Row::of_rates(measure, [&ours, &theirs], "keys/s", Some(1.0)));
    }
    Ok(rows)
}
