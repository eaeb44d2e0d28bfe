//! What `lockstep dev` prints of each version.

use lockstep_rollout::{Outcome, State, Swap, Verdict, Wish};

pub fn describe(store: &str, wish: &Wish, verdict: &Verdict, outcome: &Outcome) -> Vec<String> {
    let detail = match &verdict.state {
        State::Reconciling(cause) | State::Stalled(cause) => {
            format!(" ({:?}: {})", cause.reason, cause.message)
        }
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
