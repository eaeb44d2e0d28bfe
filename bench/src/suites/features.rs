//! Keys to a NumPy matrix in Python, against packed floats in Redis or Valkey and against Murr; and the best of them.

use std::env::var_os;

use anyhow::Result;
use serde::Deserialize;
use serde_json::json;

use crate::machine::{self, LOAD_CORE, ONE_CORE, Process, Scratch, free_ports, keep_to};
use crate::nodes::Nodes;
use crate::peers::redis;
use crate::results::Row;
use crate::results::Target::AtMost;
use crate::runs::Runs;

/// Against the better of Redis and Valkey, in the order of the script's cases.
const TARGETS: [f64; 4] = [4.0, 2.5, 4.0, 2.5];
const MEASURED_FOR_SIZE: &str = "100 columns";

#[derive(Deserialize)]
struct Case {
    name: String,
    /// One node, three nodes, Redis, Valkey and, if it runs, Murr.
    milliseconds: Vec<Runs>,
    /// Of the version, and of its floats.
    bytes: [f64; 2],
}

pub fn run() -> Result<Vec<Row>> {
    keep_to(LOAD_CORE)?;
    let clusters = [Nodes::start(1, ONE_CORE, json!({}))?, Nodes::start(3, ONE_CORE, json!({}))?];
    let (port, murr_data) = (free_ports(), Scratch::new("murr")?);
    let _redis = redis::start_empty(redis::PROGRAMS[0], port)?;
    let valkey_port = free_ports();
    let _valkey = redis::start_empty(redis::PROGRAMS[1], valkey_port)?;
    let start_murr = |program| {
        let mut murr = ONE_CORE.command(program);
        for (server, port) in [("HTTP", port + 1), ("GRPC", port + 2)] {
            murr.env(format!("MURR_SERVER_{server}_HOST"), "127.0.0.1");
            murr.env(format!("MURR_SERVER_{server}_PORT"), port.to_string());
        }
        Process::listening(murr.current_dir(&murr_data.0), port + 1)
    };
    let murr = var_os("MURR").filter(|program| !program.is_empty()).map(start_murr).transpose()?;

    let lockstep = clusters.each_ref().map(|nodes| (nodes.port, &nodes.folder.0));
    let mut script = machine::script("features.py")?;
    script.arg(
        json!({"lockstep": lockstep, "redis": [port, valkey_port], "murr": murr.as_ref().map(|_| port + 1)})
            .to_string(),
    );
    let (cases, [top, own, redis]): (Vec<Case>, [Runs; 3]) =
        serde_json::from_str(&machine::run(&mut script)?)?;
    let ranking = [("our own `rows`", own, 2.5), ("Redis", redis, 5.0)].map(|(peer, theirs, least)| {
        let measure =
            format!("the best 10 of 1,000 vectors of 384 on three nodes, against {peer} with NumPy");
        Row::of_times(measure, [&top, &theirs], "ms", Some(least))
    });
    Ok(cases.iter().zip(TARGETS).flat_map(rows).chain(ranking).collect())
}

fn rows((Case { name, milliseconds, bytes }, target): (&Case, f64)) -> Vec<Row> {
    let ([one, three, redis, valkey], [stored, raw]) = ([0, 1, 2, 3].map(|at| &milliseconds[at]), *bytes);
    let (peer, better) = if valkey.median() < redis.median() { ("Valkey", valkey) } else { ("Redis", redis) };
    let row = |peer: &str, ours, theirs, least| {
        let measure = format!("1,000 keys to a matrix against {peer}, {name}");
        Row::of_times(measure, [ours, theirs], "ms", Some(least))
    };
    let mut rows =
        vec![row(peer, one, better, target), row(&format!("{peer}, on three nodes"), three, better, target)];
    rows.extend(milliseconds.get(4).map(|murr| row("Murr", one, murr, 1.0)));
    if name == MEASURED_FOR_SIZE {
        let figures = format!("{:.1} MB; {:.1} MB", stored / 1e6, raw / 1e6);
        rows.push(Row::new(
            format!("typed version against its floats, {name}"),
            figures,
            stored / raw,
            "×",
            AtMost(1.1),
        ));
    }
    rows
}
