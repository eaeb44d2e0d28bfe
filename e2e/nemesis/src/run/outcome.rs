//! What a round found, and how much happened in it.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use super::Options;
use super::actor::Actor;
use super::volumes::Mount;
use crate::data::{GOES_NULL, LOSES_KEYS, base_of};
use crate::findings::Findings;
use crate::harness::{Cluster, Member, Usage};
use crate::rules::coverage::{self, Answered};
use crate::rules::order::Commit;

pub struct Outcome {
    pub findings: Findings,
    /// The seed, and how much happened.
    summary: String,
    /// Kept only if something was found.
    folder: PathBuf,
}

impl fmt::Display for Outcome {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        writeln!(formatter, "{}", self.summary)?;
        if self.findings.is_empty() {
            return Ok(());
        }
        writeln!(
            formatter,
            "{}The logs are in {}; start with nemesis.log.",
            self.findings,
            self.folder.display()
        )
    }
}

pub fn default_refusals(cluster: &Cluster) -> usize {
    let is_refusal = |line: &&str| {
        line.contains("(CheckFailed: ")
            && [LOSES_KEYS, GOES_NULL].iter().any(|version| line.contains(&format!(" version {version}: ")))
    };
    cluster.log(Member::Coordinator).lines().filter(is_refusal).count()
}

/// `answered` leaves out the reads at rest.
pub fn conclude(mut actor: Actor, options: &Options, answered: &Answered, settling: Duration) -> Outcome {
    let scene = actor.scene.clone();
    let journal = &mut *scene.journal.lock();
    for (store, history) in &journal.histories {
        let findings = history.judge(&journal.excuses).into_iter();
        journal.findings.extend(findings.map(|(kind, words)| (kind, format!("{store}: {words}"))));
    }
    // Of the commits but each store's first. `is_counted` gets the one before, and then the commit.
    let count = |is_counted: fn(&Commit, &Commit) -> bool| {
        let all = journal.histories.values().map(|history| history.commits.values());
        all.flat_map(|commits| commits.clone().zip(commits.skip(1)))
            .filter(|(old, new)| is_counted(old, new))
            .count()
    };
    let swaps = count(|_, new| !new.is_for_channel);
    let unconfirmed = count(|_, new| !new.is_for_channel && !new.is_atomic);
    let patched = count(|old, new| base_of(new.version) == Some(old.version));
    let put_on = count(|old, new| new.channels.iter().any(|(name, it)| old.channels.get(name) != Some(it)));
    let promoted =
        count(|old, new| new.version != old.version && old.channels.values().any(|&it| it == new.version));
    let taken_off = count(|old, new| new.is_for_channel && new.channels.len() < old.channels.len());
    let Answered { all, across_tables, on_channels } = answered;
    let Usage { anonymous_bytes, threads, descriptors, .. } = actor.peak;
    let refusals = default_refusals(&actor.cluster);
    let summary = format!(
        "seed {}: {swaps} swaps, {unconfirmed} unconfirmed, {patched} from a base; {all} reads answered; {settling:.0?} to settle
{put_on} versions went on channels, {promoted} were promoted and {taken_off} taken off
reads across tables: {across_tables}
reads of a channel's version: {on_channels}
the default checks refused a push {refusals} times
failed reads: {:?}
a node used at most {} MiB, {threads} threads and {descriptors} descriptors
{}",
        options.seed,
        journal.failed,
        anonymous_bytes >> 20,
        journal.remarks.join("\n"),
    );
    journal.findings.extend(coverage::judge(swaps, answered));
    let findings = std::mem::take(&mut journal.findings);
    if !findings.is_empty() && !options.is_interrupted() {
        actor.say(format_args!("the end\n{summary}\n{findings}"));
        actor.cluster.keep_folder();
        actor.mounts.iter().for_each(Mount::keep);
    }
    Outcome { findings, summary, folder: actor.cluster.folder().into() }
}
