//! Repeated measurements, taken in turns, and taken again when the host disturbs them.

use std::fs;

use anyhow::{Context, Result};

/// The share of the cores' time that the host of a virtual machine may take during a run. Its disk alone takes a few percent.
const MOST_STOLEN: f64 = 0.05;
const ATTEMPTS: usize = 3;

/// One figure for each round.
#[derive(Clone, Default, serde::Deserialize)]
pub struct Runs(pub Vec<f64>);

impl Runs {
    pub fn median(&self) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[sorted.len() / 2]
    }

    pub fn spread(&self) -> [f64; 2] {
        [f64::min, f64::max].map(|choose| self.0.iter().copied().reduce(choose).unwrap_or_default())
    }

    pub fn over(&self, other: &Self) -> Self {
        Self(self.0.iter().zip(&other.0).map(|(own, other)| own / other).collect())
    }
}

/// Takes turns between the contenders, so that a slow minute hits all alike.
pub fn contest<const N: usize>(
    rounds: usize,
    mut measure: impl FnMut(usize) -> Result<f64>,
) -> Result<[Runs; N]> {
    let mut runs = std::array::from_fn(|_| Runs::default());
    for turn in 0..rounds * N {
        runs[turn % N].0.push(undisturbed(|| measure(turn % N))?);
    }
    Ok(runs)
}

/// If the host disturbs every attempt, the one that it disturbed least counts.
pub fn undisturbed<T>(mut measure: impl FnMut() -> Result<T>) -> Result<T> {
    let mut best: Option<(f64, T)> = None;
    for _ in 0..ATTEMPTS {
        let ([stolen_before, all_before], figure, [stolen, all]) = (ticks()?, measure()?, ticks()?);
        // One tick may be a rounding.
        let share = (stolen - stolen_before - 1.0) / (all - all_before).max(1.0);
        if share <= MOST_STOLEN {
            return Ok(figure);
        }
        eprintln!("the host took {:.0}% of a run", 100.0 * share);
        best = best.filter(|(least, _)| *least < share).or(Some((share, figure)));
    }
    best.map(|(_, figure)| figure).context("nothing was attempted")
}

/// Stolen, and of all kinds.
fn ticks() -> Result<[f64; 2]> {
    let counters = fs::read_to_string("/proc/stat")?;
    let kinds: Vec<f64> =
        counters.split_whitespace().skip(1).take(8).map(str::parse).collect::<Result<_, _>>()?;
    Ok([kinds[7], kinds.iter().sum()])
}
