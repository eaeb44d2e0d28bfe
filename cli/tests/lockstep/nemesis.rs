//! One short round of the nemesis. `e2e/extended nemesis` is the long run.

use std::time::Duration;

use lockstep_nemesis::run::{Options, round};

use crate::processes::BINARY;

/// Fixed, so that a change is not blamed for what a new schedule finds. It has most kinds of fault early.
const SEED: u64 = 26;

#[test]
fn the_promises_hold_under_a_random_mix_of_changes_and_faults() {
    let outcome = round(&Options::new(BINARY, SEED, Duration::from_secs(20)));
    println!("{outcome}");
    assert!(outcome.findings.is_empty(), "replay it: nemesis {BINARY} --seed {SEED} --seconds 20");
}
