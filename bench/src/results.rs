//! Each suite's rows, and how they are saved.

use std::fs;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::machine::work_folder;
use crate::runs::Runs;

#[derive(Serialize, Deserialize)]
pub struct Row {
    pub measure: String,
    /// The raw figures behind `result`. Of two, Lockstep's comes first.
    pub figures: String,
    pub result: f64,
    /// The least and the most of any round.
    pub spread: Option<[f64; 2]>,
    pub unit: String,
    pub target: Option<Target>,
    /// Whether `result` says how many times better Lockstep did than a peer.
    pub is_lead: bool,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
}

impl Row {
    pub fn new(
        measure: impl Into<String>,
        figures: String,
        result: f64,
        unit: &str,
        target: impl Into<Option<Target>>,
    ) -> Self {
        let (measure, unit, target) = (measure.into(), unit.into(), target.into());
        Self { measure, figures, result, spread: None, unit, target, is_lead: false }
    }

    /// The median of the rounds' own ratios, so that the machine's drift cancels out.
    pub fn ratio(
        measure: impl Into<String>,
        figures: String,
        [over, under]: [&Runs; 2],
        target: impl Into<Option<Target>>,
    ) -> Self {
        let ratios = over.over(under);
        Self { spread: Some(ratios.spread()), ..Self::new(measure, figures, ratios.median(), "×", target) }
    }

    pub fn of_rates(measure: String, [ours, theirs]: [&Runs; 2], unit: &str, least: Option<f64>) -> Self {
        let figures = format!("{:.0}k; {:.0}k {unit}", ours.median() / 1e3, theirs.median() / 1e3);
        Self { is_lead: true, ..Self::ratio(measure, figures, [ours, theirs], least.map(Target::AtLeast)) }
    }

    pub fn of_times(measure: String, [ours, theirs]: [&Runs; 2], unit: &str, least: Option<f64>) -> Self {
        let digits = if theirs.median() < 100.0 { 2 } else { 0 };
        let figures = format!("{:.digits$}; {:.digits$} {unit}", ours.median(), theirs.median());
        Self { is_lead: true, ..Self::ratio(measure, figures, [theirs, ours], least.map(Target::AtLeast)) }
    }

    pub fn line(&self) -> String {
        let Self { measure, figures, result, unit, .. } = self;
        let spread = self.spread.map(|[least, most]| format!("{least:.2}–{most:.2}")).unwrap_or_default();
        let verdict = |is_met| if is_met { "met" } else { "**missed**" };
        let target = match self.target {
            Some(Target::AtLeast(least)) => format!("≥ {least}{unit}, {}", verdict(*result >= least)),
            Some(Target::AtMost(most)) => format!("≤ {most}{unit}, {}", verdict(*result <= most)),
            None => String::new(),
        };
        format!("| {measure} | {figures} | {result:.2}{unit} | {spread} | {target} |")
    }
}

pub fn save(suite: &str, rows: &[Row]) -> Result<()> {
    rows.iter().for_each(|row| eprintln!("{}", row.line()));
    Ok(fs::write(work_folder()?.join(format!("{suite}.json")), serde_json::to_vec(rows)?)?)
}
