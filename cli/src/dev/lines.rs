//! What `lockstep dev` prints of each version.

use lockstep_format::join_name;
use lockstep_rollout::{Outcome, State, Swap, Verdict, Wish};

pub fn describe(store: &str, wish: &Wish, verdict: &Verdict, outcome: &Outcome) -> Vec<String> {
    let detail = match &verdict.state {
        State::Reconciling(cause) | State::Stalled(cause) => {
            format!(" ({:?}: {})", cause.reason, cause.message)
        }
        State::Ready if !verdict.serving && !verdict.is_on_channel => String::new(),
        State::Ready if outcome.record.swap() == Some(Swap::Atomic) => {
            format!(" (epoch {})", outcome.record.plan.epoch)
        }
        State::Ready => format!(" (epoch {}; not every node confirmed the swap)", outcome.record.plan.epoch),
    };
    let channel = wish.channel.as_ref().map(|name| format!(" for channel {name}")).unwrap_or_default();
    let line = |table: &str, what: String| {
        format!("{} version {}{channel}: {what}", join_name(store, table), wish.number)
    };
    let sampled = verdict.comparisons.iter().filter(|(_, comparison)| comparison.sampled.is_some());
    let comparisons = sampled.map(|(table, comparison)| line(table, comparison.to_string()));
    comparisons.chain([line("", format!("{:?}{detail}", verdict.phase))]).collect()
}
