//! The production coordinator and node state machine, in a seeded world full of faults.
//!
//! `SIMULATION_SEEDS=0..100000` chooses the seeds. With a single one (`SIMULATION_SEEDS=17`), every
//! event is printed.

mod faults;
mod network;
mod node;
mod operator;
mod promises;
mod world;

use std::ops::Range;

pub use operator::Simulation;
pub use world::{Sabotage, World, wish};

const FAULTS_END_MS: u64 = 20_000;

fn run(seed: u64, sabotage: Option<Sabotage>, trace: bool) -> Result<u64, String> {
    let mut world = World::stormy(seed);
    world.sabotage = sabotage;
    world.trace = trace;
    let mut simulation = Simulation::new(world, 2);
    simulation.run_for(FAULTS_END_MS)?;
    simulation.world().heal();
    simulation.run_until("convergence", |world| world.divergence())?;

    // G5: with the operators and the source gone, restart every node at once.
    simulation.stop_operators();
    simulation.world().black_out();
    simulation.run_until("reads after a blackout", |world| world.unreadable())?;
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
    let failure = |seed| Some(format!("SIMULATION_SEEDS={seed}: {}", run(seed, None, trace).err()?));
    let failures: Vec<String> = seeds.filter_map(failure).take(10).collect();
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn a_seed_replays_exactly() {
    assert_eq!(run(7, None, false), run(7, None, false));
    assert_ne!(run(7, None, false), run(8, None, false));
}

fn assert_caught(sabotage: Sabotage, complaint: &str) {
    let is_caught = |seed| run(seed, Some(sabotage), false).is_err_and(|error| error.contains(complaint));
    assert!((0..1_000).any(is_caught), "no seed notices {sabotage:?}");
}

#[test]
fn the_simulation_fails_without_the_fence() {
    assert_caught(Sabotage::SkipFence, "G3");
}

#[test]
fn the_simulation_fails_without_the_check_before_commit() {
    assert_caught(Sabotage::TrustOldReports, "committed while");
}

#[test]
fn the_simulation_fails_without_instruction_numbers() {
    assert_caught(Sabotage::IgnoreNumbers, "G3");
}
