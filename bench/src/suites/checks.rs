//! What judging a version costs a push, and what sampling hits costs the reads.

use std::time::Duration;

use anyhow::Result;
use serde_json::json;

use super::serving::warm_node;
use crate::data::{LARGE_VALUES, SMALL_VALUES, TENTH};
use crate::load::Load;
use crate::machine::{LOAD_CORE, keep_to, seconds, wait_for};
use crate::results::Row;
use crate::results::Target::AtMost;
use crate::runs::Runs;

/// After this, a held version is measured again when it is released.
const STALE: Duration = Duration::from_secs(11);
const PAIRS: usize = 101;

pub fn run() -> Result<Vec<Row>> {
    keep_to(LOAD_CORE)?;
    let mut rows = Vec::new();
    for dataset in [TENTH, SMALL_VALUES, LARGE_VALUES] {
        let (nodes, batches) = warm_node(dataset, json!({}))?;
        // The same files under another number, so that both versions are read from the same pages.
        let version = dataset.version(0)?;
        nodes.apply(2, &version, true)?;
        wait_for("the held version", || nodes.held_version_is_staged())?;
        if dataset.name == TENTH.name {
            // Only reads of the serving version are sampled.
            let time = |number| {
                Ok::<_, anyhow::Error>(
                    Load { version: Some(number), ..batches }.run_for(0.15)?.milliseconds_at(0.5),
                )
            };
            let pair = |_| Ok(100.0 * (time(1)? / time(2)? - 1.0));
            let cost = Runs((0..PAIRS).map(pair).collect::<Result<_>>()?).median();
            let figures = format!("median of {PAIRS} pairs, with and without");
            rows.push(Row::new(
                "cost of sampling hits to `BatchGet` of 100",
                figures,
                cost,
                "%",
                AtMost(2.0),
            ));
        }
        std::thread::sleep(STALE);
        let took = seconds(|| nodes.serve(2, &version))?;
        let measure = format!("comparison and swap of a staged version, {}", dataset.name);
        rows.push(Row::new(measure, "from its release to served".into(), took, " s", AtMost(1.0)));
    }
    Ok(rows)
}
