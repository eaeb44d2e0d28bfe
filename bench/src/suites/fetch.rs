//! How fast a node takes in a version from a local folder, and what that does to reads.

use std::fs::File;
use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Result, ensure};
use lockstep_format::Md5Hasher;
use serde_json::json;

use super::serving::warm_node;
use crate::data::{SMALL_VALUES, TENTH, manifest};
use crate::load::{Load, Wire};
use crate::machine::{BOTH_CORES, LOAD_CORE, Scratch, keep_to, seconds};
use crate::nodes::Nodes;
use crate::results::Row;
use crate::results::Target::{AtLeast, AtMost};
use crate::runs::{Runs, contest, undisturbed};

const THROTTLE_MEBIBYTES: u64 = 100;

pub fn run() -> Result<Vec<Row>> {
    let mut rows = speed()?;
    rows.extend([reads_during_a_fetch()?, undisturbed(beside_busy_readers)?]);
    Ok(rows)
}

fn speed() -> Result<Vec<Row>> {
    let version = SMALL_VALUES.version(0)?;
    let mebibytes = manifest(&version)?.bytes() >> 20;
    let mut block = vec![0; 1 << 20];
    fastrand::fill(&mut block);
    let [ours, disk, md5] = contest(5, |contender| {
        let seconds = match contender {
            0 => {
                let nodes = Nodes::start(1, BOTH_CORES, json!({}))?;
                seconds(|| nodes.serve(1, &version))
            }
            1 => {
                let folder = Scratch::new("disk")?;
                let mut file = File::create(folder.0.join("file"))?;
                seconds(|| {
                    Ok((0..mebibytes)
                        .try_for_each(|_| file.write_all(&block))
                        .and_then(|()| file.sync_all())?)
                })
            }
            _ => seconds(|| {
                let mut hasher = Md5Hasher::default();
                (0..mebibytes).for_each(|_| hasher.update(&block));
                std::hint::black_box(hasher.finish());
                Ok(())
            }),
        };
        Ok(mebibytes as f64 / seconds?)
    })?;
    let row = |peer: &str, theirs: &Runs, least| {
        let figures = format!("{:.0}; {:.0} MiB/s", ours.median(), theirs.median());
        Row::ratio(format!("fetch and verify against {peer}"), figures, [&ours, theirs], AtLeast(least))
    };
    Ok(vec![row("MD5 on one core", &md5, 1.5), row("writing to the disk", &disk, 0.85)])
}

/// A warm node whose fetches are throttled, and paced readers for it.
pub fn throttled_node() -> Result<(Nodes, Load)> {
    let (nodes, _) = warm_node(SMALL_VALUES, json!({"fetchBytesPerSecond": THROTTLE_MEBIBYTES << 20}))?;
    let reads = Load { readers: 4, pause: Duration::from_millis(1), ..Load::new(nodes.port, SMALL_VALUES) };
    Ok((nodes, reads))
}

fn reads_during_a_fetch() -> Result<Row> {
    let next = SMALL_VALUES.version(1)?;
    keep_to(LOAD_CORE)?;
    let round = |_| {
        undisturbed(|| {
            let (nodes, reads) = throttled_node()?;
            let idle = reads.run_for(6.0)?.milliseconds_at(0.99);
            nodes.apply(2, &next, true)?;
            std::thread::sleep(Duration::from_millis(500));
            // Long enough for most files to be finished meanwhile.
            let busy = reads.run_for(9.0)?.milliseconds_at(0.99);
            ensure!(!nodes.held_version_is_staged(), "the fetch ended before the measurement did");
            Ok((busy, idle))
        })
    };
    let (busy, idle) = (0..3).map(round).collect::<Result<_>>()?;
    let (busy, idle) = (Runs(busy), Runs(idle));
    let measure = format!("p99 of reads during a fetch at {THROTTLE_MEBIBYTES} MiB/s, against idle");
    let figures = format!("{:.3}; {:.3} ms", busy.median(), idle.median());
    Ok(Row::ratio(measure, figures, [&busy, &idle], AtMost(1.5)))
}

/// A fetch that gives way to reads must still get on when they never pause.
fn beside_busy_readers() -> Result<Row> {
    let (nodes, batches) = warm_node(TENTH, json!({"fetchBytesPerSecond": THROTTLE_MEBIBYTES << 20}))?;
    let (next, is_over) = (TENTH.version(1)?, Arc::new(AtomicBool::new(false)));
    let (load, flag) = (Load { wire: Wire::Redis, port: nodes.port + 2, ..batches }, is_over.clone());
    let readers = std::thread::spawn(move || load.run_until(move || flag.load(Relaxed)));
    let took = seconds(|| nodes.serve(2, &next));
    is_over.store(true, Relaxed);
    readers.join().expect("readers do not panic")?;
    let (measure, rate) = (
        "a throttled fetch beside readers that never pause",
        (manifest(&next)?.bytes() >> 20) as f64 / took?,
    );
    Ok(Row::new(measure, format!("allowed {THROTTLE_MEBIBYTES} MiB/s"), rate, " MiB/s", None))
}
