//! Many tables in one call and in one swap, from Python on three nodes.

use std::collections::BTreeMap;

use anyhow::Result;
use serde_json::json;

use crate::machine::{self, LOAD_CORE, ONE_CORE, free_ports, keep_to};
use crate::nodes::Nodes;
use crate::peers::redis;
use crate::results::Row;
use crate::results::Target::AtMost;
use crate::runs::Runs;

pub fn run() -> Result<Vec<Row>> {
    keep_to(LOAD_CORE)?;
    let (nodes, port) = (Nodes::start(3, ONE_CORE, json!({}))?, free_ports());
    let _redis = redis::start_empty(redis::PROGRAMS[0], port)?;
    let mut script = machine::script("models.py")?;
    script.arg(format!("127.0.0.1:{}", nodes.port)).arg(&nodes.folder.0).arg(port.to_string());
    let output = machine::run(&mut script)?;
    let figures: BTreeMap<String, Runs> = serde_json::from_str(output.lines().last().unwrap_or_default())?;

    let lead = |measure: &str, names: [&str; 2], least| {
        Row::of_times(measure.into(), names.map(|name| &figures[name]), "ms", Some(least))
    };
    let swap = |change: &str| {
        let [many, one] = ["many", "one"].map(|size| &figures[&format!("{change}_{size}")]);
        let measure = format!("a {change} of 8 tables until it serves, against one with as many records");
        Row::ratio(measure, format!("{:.0}; {:.0} ms", many.median(), one.median()), [many, one], AtMost(1.5))
    };
    Ok(vec![
        lead("8 tables of 100 keys in one call, against 8 calls in turn", ["at_once", "in_turn"], 3.0),
        lead("the same, against one pipeline of `MGET`s to Redis 8", ["at_once", "redis"], 2.0),
        lead("Feast, 10 views and 100 entities, against its Redis store", ["feast", "feast_redis"], 1.5),
        swap("push"),
        swap("revert"),
    ])
}
