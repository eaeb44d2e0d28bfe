//! How long a swap holds reads, with three nodes and their readers sharing two cores.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::Result;
use serde_json::json;

use crate::data::{Pattern, TENTH};
use crate::load::Load;
use crate::machine::BOTH_CORES;
use crate::nodes::Nodes;
use crate::results::Row;
use crate::results::Target::AtMost;
use crate::runs::Runs;

const NODES: u16 = 3;
const SWAPS: usize = 50;

pub fn run() -> Result<Vec<Row>> {
    let versions = [TENTH.version(0)?, TENTH.version(1)?];
    let nodes = Nodes::start(NODES, BOTH_CORES, json!({}))?;
    let swap = |turn: usize| nodes.serve(turn as i64 % 2, &versions[turn % 2]);
    let reads = |node| Load { pattern: Pattern::Hot(100), ..Load::new(nodes.port + 10 * node, TENTH) };
    for turn in 0..2 {
        swap(turn)?;
        (0..NODES).try_for_each(|node| reads(node).run_for(0.3).map(drop))?;
    }

    // Every node has a read under way at all times, so the slowest read spans the hold.
    let slowest_read_during = |turn| -> Result<f64> {
        let is_over = Arc::new(AtomicBool::new(false));
        let read = |node| {
            let (load, is_over) = (reads(node), is_over.clone());
            std::thread::spawn(move || load.run_until(move || is_over.load(Ordering::Relaxed)))
        };
        let readers: Vec<_> = (0..NODES).map(read).collect();
        std::thread::sleep(Duration::from_millis(50));
        let swapped = swap(turn);
        is_over.store(true, Ordering::Relaxed);
        swapped?;
        let mut latencies = readers.into_iter().map(|reader| reader.join().expect("readers do not panic"));
        latencies.try_fold(0.0, |slowest, latencies| Ok(latencies?.milliseconds_at(1.0).max(slowest)))
    };
    let holds = (0..SWAPS).map(slowest_read_during).collect::<Result<Vec<f64>>>()?;
    let figures =
        format!("median of {SWAPS} swaps; the worst {:.1} ms", holds.iter().copied().fold(0.0, f64::max));
    Ok(vec![Row::new(
        "slowest read during a swap, 3 nodes",
        figures,
        Runs(holds).median(),
        " ms",
        AtMost(10.0),
    )])
}
