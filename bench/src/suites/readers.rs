//! A quiet reader's p99, alone and beside another reader that floods the node's one core.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::json;

use crate::data::{Pattern, TENTH};
use crate::load::{Load, Wire};
use crate::machine::{LOAD_CORE, ONE_CORE, Scratch, keep_to};
use crate::nodes::Nodes;
use crate::race::{from_memory, warm_with};
use crate::results::Row;
use crate::results::Target::AtMost;
use crate::runs::{Runs, contest};

/// Each is a reader's name and its token.
const QUIET: &str = "quiet";
const FLOOD: &str = "flood";
const SECONDS: f64 = 3.0;
const ROUNDS: usize = 5;
/// With the keys of a request, and the requests that are open.
const FLOODS: [(&str, Wire, usize, usize); 5] = [
    ("256 `Get`s at once", Wire::Grpc, 1, 256),
    ("200 Redis connections", Wire::Redis, 1, 200),
    ("64 `BatchGet`s of 100", Wire::Grpc, 100, 64),
    ("16 pipelines of 1,000 `GET`s", Wire::Pipeline, 1000, 16),
    ("8 `BatchGet`s of 5,000", Wire::Grpc, 5000, 8),
];

pub fn run() -> Result<Vec<Row>> {
    keep_to(LOAD_CORE)?;
    let tokens = Scratch::new("tokens")?;
    [QUIET, FLOOD].iter().try_for_each(|name| fs::write(tokens.0.join(name), format!("{name}\n*")))?;
    let start = || -> Result<(Nodes, Load)> {
        let nodes = Nodes::start(1, ONE_CORE, json!({"tokensFolder": tokens.0}))?;
        nodes.serve(1, &TENTH.version(0)?)?;
        let load = warm_with(&nodes, Load { token: Some(FLOOD), ..Load::new(nodes.port, TENTH) })?;
        Ok((nodes, load))
    };
    // On the second node both use one token, so nobody takes turns there.
    let (shared, plain) = (start()?, start()?);
    let mut rows = Vec::new();
    for (name, wire, batch_keys, readers) in FLOODS {
        let mut rates = [Runs::default(), Runs::default(), Runs::default()];
        let [alone, beside, unnamed] = contest(ROUNDS, |which| {
            let ((nodes, load), token) = if which == 2 { (&plain, FLOOD) } else { (&shared, QUIET) };
            let (pattern, pause) = (Pattern::Hot(100), Duration::from_millis(1));
            let quiet = Load { token: Some(token), pattern, pause, ..Load::new(load.port, TENTH) };
            let port = if matches!(wire, Wire::Grpc) { load.port } else { load.port + 2 };
            let flood = (which > 0).then_some(Load { wire, port, batch_keys, readers, ..*load });
            let rate = std::cell::Cell::new(0.0);
            let p99 = from_memory(nodes, || {
                let (p99, keys) = measure(quiet, flood)?;
                rate.set(keys);
                Ok(p99)
            })?;
            rates[which].0.push(rate.get());
            Ok(p99)
        })?;
        let [ours, usual, without] = [&beside, &alone, &unnamed].map(Runs::median);
        let figures = format!("{ours:.2} ms; {usual:.2} ms alone; {without:.2} ms with the flood's token");
        rows.push(Row::ratio(
            format!("p99 of a quiet reader beside {name}"),
            figures,
            [&beside, &alone],
            AtMost(2.0),
        ));
        let [_, in_turns, lone] = rates.map(|rates| rates.median() / 1e3);
        let figures = format!("{in_turns:.0}k; {lone:.0}k keys a second as the only reader");
        rows.push(Row::new(format!("what {name} read meanwhile"), figures, in_turns / lone, "×", None));
    }
    Ok(rows)
}

/// The quiet reader's p99 in milliseconds, and the flood's keys a second.
fn measure(quiet: Load, flood: Option<Load>) -> Result<(f64, f64)> {
    let is_over = Arc::new(AtomicBool::new(false));
    let flooding = flood.map(|flood| {
        let is_over = is_over.clone();
        std::thread::spawn(move || {
            give_way()?;
            let started = Instant::now();
            let requests = flood.run_until(move || is_over.load(Relaxed))?.count();
            anyhow::Ok(requests * flood.batch_keys as f64 / started.elapsed().as_secs_f64())
        })
    });
    std::thread::sleep(Duration::from_millis(300));
    let latencies = quiet.run_for(SECONDS);
    is_over.store(true, Relaxed);
    let keys = flooding.map_or(Ok(0.0), |flooding| flooding.join().expect("readers do not panic"))?;
    Ok((latencies?.milliseconds_at(0.99), keys))
}

/// Both readers have one core. The quiet one must wait for the node, and not for this thread.
fn give_way() -> Result<()> {
    // SAFETY: the call gets a pointer to a live value of its type.
    let failed =
        unsafe { libc::sched_setscheduler(0, libc::SCHED_IDLE, &libc::sched_param { sched_priority: 0 }) };
    ensure!(failed == 0, "cannot lower the flood's priority: {}", std::io::Error::last_os_error());
    Ok(())
}
