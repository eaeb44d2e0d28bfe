//! The production decisions of the coordinator and the nodes, in a seeded world full of faults.
//!
//! `SIMULATION_SEEDS=0..100000` chooses the seeds. With a single one (`SIMULATION_SEEDS=17`), every
//! event is printed.

mod ailments;
mod canary;
mod cluster;
mod decisions;
mod disk;
mod edits;
mod faults;
mod goals;
mod greetings;
mod network;
mod node;
mod operator;
mod promises;
mod reads;
mod restarts;
mod sabotage;
mod samples;
mod shares;
mod source;
mod tasks;
mod upgrade;
mod versions;
mod world;

use std::ops::Range;
use std::thread;

use sabotage::Sabotage;
pub use source::{Flaw, Upload, members, url};
pub use tasks::Simulation;
pub use world::World;

const STORM_MS: u64 = 20_000;
/// By then the storm's last late message has arrived, and its last crashed node has started.
const AFTERMATH_MS: u64 = 5_000;
const PATIENCE_MS: u64 = 60_000;
const MOST_FAILURES: usize = 10;

fn run(seed: u64, sabotage: Option<Sabotage>, trace: bool) -> Result<u64, String> {
    let mut world = World::stormy(seed);
    sabotage.into_iter().for_each(|sabotage| world.plant(sabotage));
    world.trace = trace;
    let storm_ms = STORM_MS * world.lull.min(2);
    let mut simulation = Simulation::new(world);
    simulation.run_for(storm_ms)?;
    simulation.world().heal();
    simulation.run_for(AFTERMATH_MS)?;
    simulation.run_until("no convergence after the storm", PATIENCE_MS, World::divergence)?;

    simulation.endure_an_ailment()?;
    simulation.run_until("no convergence after the ailment", PATIENCE_MS, World::divergence)?;
    simulation.run_until("what nobody needs is not deleted", PATIENCE_MS, World::litter)?;
    simulation.try_a_canary()?;

    // With the operator and the source gone, restart every node at once.
    simulation.stop_operator();
    simulation.world().black_out();
    simulation.run_until("G5: no reads after a blackout", PATIENCE_MS, World::outage)?;
    Ok(simulation.world().random.u64(..))
}

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("SIMULATION_SEEDS") else { return 0..1_000 };
    match text.split_once("..") {
        Some((start, end)) => start.parse().unwrap()..end.parse().unwrap(),
        None => text.parse().map(|seed| seed..seed + 1).unwrap(),
    }
}

#[test]
fn the_promises_hold_under_faults_and_the_cluster_converges_after() {
    let seeds = seeds();
    let trace = seeds.end - seeds.start == 1;
    let failure = |seed| {
        let outcome = std::panic::catch_unwind(|| run(seed, None, trace));
        Some(format!("SIMULATION_SEEDS={seed}: {}", outcome.unwrap_or_else(|_| Err("a panic".into())).err()?))
    };
    let threads = thread::available_parallelism().map_or(1, usize::from);
    let failures: Vec<String> = thread::scope(|scope| {
        let spawn = |first| {
            let own = seeds.clone().skip(first).step_by(threads);
            scope.spawn(move || own.filter_map(failure).take(MOST_FAILURES).collect::<Vec<_>>())
        };
        let workers: Vec<_> = (0..threads).map(spawn).collect();
        workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect()
    });
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn a_seed_replays_exactly() {
    assert_eq!(run(7, None, false), run(7, None, false));
    assert_ne!(run(7, None, false), run(8, None, false));
}
