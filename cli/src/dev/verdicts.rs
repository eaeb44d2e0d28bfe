//! What `lockstep dev` tells of each version: as lines for people, and as a file for the Python package.

use std::path::Path;
use std::{fs, io};

use lockstep_rollout::{Outcome, State, Swap, Verdict, Wish};
use serde_json::{Map, json};

/// Written only where a program that pushes has made this folder.
const FOLDER: &str = ".verdicts";

pub fn save(followed: &Path, store: &str, wishes: &[Wish], outcome: &Outcome) -> io::Result<()> {
    let path = followed.join(FOLDER).join(format!("{store}.json"));
    let entry = |(wish, Verdict { phase, state, .. }): (&Wish, &Verdict)| {
        let (ready, stalled) = (matches!(state, State::Ready), matches!(state, State::Stalled(_)));
        let (phase, cause) = (format!("{phase:?}"), cause(state));
        (wish.number.to_string(), json!({"phase": phase, "ready": ready, "stalled": stalled, "cause": cause}))
    };
    let bytes = serde_json::to_vec(&wishes.iter().zip(&outcome.verdicts).map(entry).collect::<Map<_, _>>())?;
    if !followed.join(FOLDER).is_dir() || fs::read(&path).is_ok_and(|known| known == bytes) {
        return Ok(());
    }
    fs::write(path.with_extension("draft"), bytes)?;
    fs::rename(path.with_extension("draft"), path)
}

fn cause(state: &State) -> String {
    match state {
        State::Reconciling(cause) | State::Stalled(cause) => format!("{:?}: {}", cause.reason, cause.message),
        State::Ready => String::new(),
    }
}

pub fn describe(store: &str, wish: &Wish, verdict: &Verdict, outcome: &Outcome) -> Vec<String> {
    let detail = match &verdict.state {
        State::Reconciling(_) | State::Stalled(_) => format!(" ({})", cause(&verdict.state)),
        State::Ready if !verdict.serving => String::new(),
        State::Ready if outcome.record.swap() == Some(Swap::Atomic) => {
            format!(" (epoch {})", outcome.record.plan.epoch)
        }
        State::Ready => format!(" (epoch {}; not every node confirmed the swap)", outcome.record.plan.epoch),
    };
    let comparison = verdict.comparison.as_ref().filter(|it| it.sampled.is_some());
    let lines =
        comparison.map(ToString::to_string).into_iter().chain([format!("{:?}{detail}", verdict.phase)]);
    lines.map(|line| format!("{store} version {}: {line}", wish.number)).collect()
}
