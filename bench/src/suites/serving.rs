//! Warm reads from one node over loopback: the server on one core, its load on the other.

use std::slice::from_ref;

use anyhow::Result;
use serde_json::json;

use crate::data::{Dataset, LARGE_VALUES, Pattern, SMALL_VALUES, TENTH};
use crate::load::Load;
use crate::machine::{LOAD_CORE, ONE_CORE, Process, free_ports, keep_to};
use crate::nodes::Nodes;
use crate::peers::redis::{self, GET, MGET, PIPELINED_GET};
use crate::race::{Race, UNIT, per_cpu_second, warm};
use crate::results::Row;
use crate::results::Target::AtMost;
use crate::runs::contest;

/// A node that has every page of the data set in memory, and the load of batches that put them there.
pub fn warm_node(dataset: Dataset, settings: serde_json::Value) -> Result<(Nodes, Load)> {
    let nodes = Nodes::start(1, ONE_CORE, settings)?;
    nodes.serve(1, &dataset.version(0)?)?;
    let batches = warm(&nodes, dataset)?;
    Ok((nodes, batches))
}

pub fn run() -> Result<Vec<Row>> {
    keep_to(LOAD_CORE)?;
    let mut rows = Vec::new();
    let tenth_mebibytes = warm_node(TENTH, json!({}))?.0.processes[0].own_mebibytes()?;
    for (dataset, [get, pipelined, mget]) in
        [(SMALL_VALUES, [Some(1.0), Some(1.5), Some(2.5)]), (LARGE_VALUES, [None; 3])]
    {
        let peers = &redis::start_both(dataset)?;
        let (nodes, batches) = warm_node(dataset, json!({}))?;
        if dataset.records == SMALL_VALUES.records {
            let ours = nodes.processes[0].own_mebibytes()?;
            let (redis, valkey) = (peers[0].process.own_mebibytes()?, peers[1].process.own_mebibytes()?);
            let figures = format!(
                "{tenth_mebibytes:.0} MiB at a tenth of the data; Redis {redis:.0}, Valkey {valkey:.0} MiB"
            );
            let measure = format!("node's own memory, {}", dataset.name);
            rows.push(Row::new(measure, figures, ours, " MiB", AtMost(64.0)));
            rows.push(against_empty_handler(&nodes)?);
        }
        let race = Race { nodes: &nodes, peers, dataset, place: "one node" };
        for (commands, least) in [(GET, get), (PIPELINED_GET, pipelined), (MGET, mget)] {
            rows.push(race.commands(commands, least)?);
        }
        rows.push(race.batches("`BatchGet` of 100", batches, mget)?);
        let skewed = Load { pattern: Pattern::Zipf, ..batches };
        rows.push(race.batches("`BatchGet` of 100, Zipf", skewed, None)?);
    }
    Ok(rows)
}

fn against_empty_handler(nodes: &Nodes) -> Result<Row> {
    let port = free_ports();
    let mut command = ONE_CORE.command(std::env::current_exe()?);
    let empty = Process::listening(command.args(["serve-empty", &port.to_string()]), port)?;
    let contenders = [(&nodes.processes[..], nodes.port), (from_ref(&empty), port)];
    let rates = contest(5, |which| {
        let (servers, port) = contenders[which];
        per_cpu_second(servers, || Load { readers: 64, ..Load::new(port, SMALL_VALUES) }.keys_of_a_round())
    })?;
    let row = Row::of_rates("gRPC `Get` against an empty handler".into(), rates.each_ref(), UNIT, Some(0.9));
    Ok(Row { is_lead: false, ..row })
}
