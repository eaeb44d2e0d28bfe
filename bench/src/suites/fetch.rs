//! How fast a node takes in a version from a local folder, and what that does to reads.

use std::fs::File;
use std::io::Write;
use std::time::Duration;

use anyhow::{Result, ensure};
use lockstep_format::Md5Hasher;
use serde_json::json;

use super::serving::warm_node;
use crate::data::{SMALL_VALUES, manifest};
use crate::load::Load;
use crate::machine::{BOTH_CORES, LOAD_CORE, Scratch, keep_to, seconds};
use crate::nodes::Nodes;
use crate::results::Target::{AtLeast, AtMost};
use crate::results::{Row, contest};

const THROTTLE_MEBIBYTES: u64 = 100;

pub fn run() -> Result<Vec<Row>> {
    Ok(vec![speed()?, reads_during_a_fetch()?])
}

fn speed() -> Result<Row> {
    let version = SMALL_VALUES.version(0)?;
    let mebibytes = manifest(&version)?.bytes() >> 20;
    let mut block = vec![0; 1 << 20];
    fastrand::fill(&mut block);
    let [ours, disk, md5] = contest(3, |contender| {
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
    let figures = format!("{ours:.0} MiB/s; disk {disk:.0}, MD5 on one core {md5:.0}");
    Ok(Row::new(
        "fetch and verify against the slower of disk and MD5",
        figures,
        ours / disk.min(md5),
        "×",
        AtLeast(0.8),
    ))
}

fn reads_during_a_fetch() -> Result<Row> {
    let next = SMALL_VALUES.version(1)?;
    keep_to(LOAD_CORE)?;
    let (nodes, _) = warm_node(SMALL_VALUES, json!({"fetchBytesPerSecond": THROTTLE_MEBIBYTES << 20}))?;
    let reads = Load { readers: 4, pause: Duration::from_millis(1), ..Load::new(nodes.port, SMALL_VALUES) };
    let idle = reads.run_for(9.0)?.milliseconds_at(0.99);
    nodes.apply(2, &next, true)?;
    std::thread::sleep(Duration::from_millis(500));
    let busy = reads.run_for(9.0)?.milliseconds_at(0.99);
    ensure!(!nodes.held_version_is_staged(), "the fetch ended before the measurement did");
    let measure = format!("p99 of reads during a fetch at {THROTTLE_MEBIBYTES} MiB/s, against idle");
    Ok(Row::new(measure, format!("{busy:.3} ms; {idle:.3} ms"), busy / idle, "×", AtMost(1.5)))
}
