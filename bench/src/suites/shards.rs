//! Five nodes against five shards of Redis or Valkey, each side with its own client and one batch at a time.

use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::json;

use crate::data::{SMALL_VALUES, manifest};
use crate::distance::{ROUND_TRIP, from_afar};
use crate::load::{Load, Wire};
use crate::machine::{LOAD_CORE, ONE_CORE, Process, keep_to, seconds};
use crate::nodes::Nodes;
use crate::peers::redis::PROGRAMS;
use crate::peers::shards::Shards;
use crate::race::{UNIT, from_memory, per_cpu_second, warm};
use crate::results::Row;
use crate::runs::{Runs, contest};

const NODES: u16 = 5;
const ROUNDS: usize = 5;
/// Less than half of what the slowest side can do.
const BATCHES_PER_SECOND: u32 = 500;
const PACED_SECONDS: f64 = 2.0;

pub fn run() -> Result<Vec<Row>> {
    let [version, next] = [SMALL_VALUES.version(0)?, SMALL_VALUES.version(1)?];
    keep_to(LOAD_CORE)?;
    let peers =
        [Shards::start(PROGRAMS[0], NODES, SMALL_VALUES)?, Shards::start(PROGRAMS[1], NODES, SMALL_VALUES)?];
    let nodes = Nodes::start(NODES, ONE_CORE, json!({}))?;
    let load_seconds = seconds(|| nodes.serve(1, &version))?;
    let ours = Load { wire: Wire::Client, readers: 1, ..warm(&nodes, SMALL_VALUES)? };
    let [redis, valkey] = peers.each_ref().map(|it| Load { wire: Wire::Shards, port: it.port, ..ours });
    let (loads, servers) =
        ([ours, redis, valkey], [&nodes.processes, &peers[0].processes, &peers[1].processes]);
    let against = |what: &str, peer: usize| format!("{what}, against five shards of {}", peers[peer].program);

    let [own, theirs @ ..] = contest::<3>(ROUNDS, |which| {
        from_memory(&nodes, || per_cpu_second(servers[which], || loads[which].keys_of_a_round()))
    })?;
    let better = usize::from(theirs[1].median() > theirs[0].median());
    let measure = against("one batch of 100 at a time", better);
    let mut rows = vec![Row::of_rates(measure, [&own, &theirs[better]], UNIT, Some(1.5))];

    let paced =
        loads.map(|load| Load { interval: Some(Duration::from_secs(1) / BATCHES_PER_SECOND), ..load });
    let of_shards = peers.iter().flat_map(|it| it.port..it.port + NODES);
    let ports: Vec<_> = nodes.ports().chain(of_shards).collect();
    for (distance, is_far) in [(String::new(), false), (format!(", {ROUND_TRIP:?} away"), true)] {
        for (name, share) in [("p50", 0.5), ("p99", 0.99)] {
            let [own, theirs @ ..] = contest::<3>(ROUNDS, |which| {
                let run = || Ok(paced[which].run_for(PACED_SECONDS)?.milliseconds_at(share));
                from_memory(&nodes, || if is_far { from_afar(&ports, run) } else { run() })
            })?;
            let better = usize::from(theirs[1].median() < theirs[0].median());
            let measure =
                against(&format!("{name} at {BATCHES_PER_SECOND} batches a second{distance}"), better);
            rows.push(Row::of_times(measure, [&own, &theirs[better]], "ms", Some(1.0)));
        }
    }

    let own_mebibytes =
        |processes: &[Process]| processes.iter().map(Process::own_mebibytes).sum::<Result<f64>>();
    let mebibytes = own_mebibytes(servers[0])? + (2 * (manifest(&version)?.bytes() >> 20)) as f64;
    for (peer, Shards { processes, load_seconds: theirs, .. }) in peers.iter().enumerate() {
        let once = |figure| Runs(vec![figure]);
        let (own, other) = (once(mebibytes), once(own_mebibytes(processes)?));
        rows.push(Row::of_times(against("memory for two copies", peer), [&own, &other], "MiB", None));
        rows.push(Row::of_times(
            against("loading two copies", peer),
            [&once(load_seconds), &once(*theirs)],
            "s",
            None,
        ));
    }

    nodes.apply(2, &next, true)?;
    let during = paced[0].run_for(PACED_SECONDS)?;
    ensure!(!nodes.held_version_is_staged(), "the push ended before the measurement did");
    let figures = format!("p50 {:.2} ms", during.milliseconds_at(0.5));
    rows.push(Row::new(
        "our p99 at that rate during a push",
        figures,
        during.milliseconds_at(0.99),
        " ms",
        None,
    ));
    Ok(rows)
}
