//! Warm reads from five nodes, which share the one core that a peer has to itself.

use anyhow::Result;
use serde_json::json;

use crate::data::SMALL_VALUES;
use crate::load::{Load, Wire};
use crate::machine::{LOAD_CORE, ONE_CORE, keep_to};
use crate::nodes::Nodes;
use crate::peers::redis::{self, GET, MGET, PIPELINED_GET};
use crate::race::{Race, warm};
use crate::results::Row;

const NODES: u16 = 5;

/// With two replicas, and the load of batches for the first node.
pub fn warm_cluster() -> Result<(Nodes, Load)> {
    let nodes = Nodes::start(NODES, ONE_CORE, json!({}))?;
    nodes.serve(1, &SMALL_VALUES.version(0)?)?;
    let batches = warm(&nodes, SMALL_VALUES)?;
    Ok((nodes, batches))
}

pub fn run() -> Result<Vec<Row>> {
    keep_to(LOAD_CORE)?;
    let (dataset, peers) = (SMALL_VALUES, &redis::start_both(SMALL_VALUES)?);
    let (nodes, batches) = warm_cluster()?;
    let race = Race { nodes: &nodes, peers, dataset, place: "through one node of five" };
    let (direct, client) = (Race { place: "five nodes", ..race }, Load { wire: Wire::Client, ..batches });
    let mut rows = vec![
        race.commands(GET, Some(0.75))?,
        race.commands(PIPELINED_GET, Some(1.0))?,
        race.commands(MGET, Some(1.3))?,
        direct.batches("our client, 16 batches of 100 at once", client, None)?,
        direct.batches("our client, one batch of 100 at a time", Load { readers: 1, ..client }, None)?,
    ];
    drop(nodes);

    let nodes = Nodes::start(NODES, ONE_CORE, json!({}))?;
    nodes.serve_everywhere(1, &dataset.version(0)?)?;
    warm(&nodes, dataset)?;
    let race = Race { nodes: &nodes, peers, dataset, place: "a copy on each of five" };
    rows.extend([race.commands(GET, None)?, race.commands(MGET, None)?]);
    Ok(rows)
}
