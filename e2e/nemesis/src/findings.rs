//! What a run found wrong, by kind, so that one fault does not hide the next.

use std::collections::BTreeMap;
use std::fmt;

const EXAMPLES: usize = 3;
const EXAMPLE_CHARACTERS: usize = 700;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    /// G1: one request or transaction was answered from several versions, or not from the one it names.
    MixedVersions,
    /// G2: an epoch below the one that the reader passed on.
    EpochFell,
    /// G3: an old epoch, after a reader had seen a later one that was swapped atomically.
    OldEpochAfterNew,
    /// G4: a version served that was refused, barred, corrupt or held.
    RefusedVersionServed,
    /// G4: a version that was only on a channel reached a reader who did not ask for that channel.
    ChannelLeaked,
    /// G4: an answer names an epoch that the record does not have, or has with another version for that reader.
    NotCommitted,
    /// G5: a read kept failing on a ready node, although each partition had a live replica.
    Outage,
    /// G6: a value that no version has, or "not found" for what exists.
    WrongAnswer,
    /// A ready node answered from an old epoch, long after the swap.
    StaleNode,
    /// A Redis key did not go to the store that it belongs to.
    WrongStore,
    /// An embedded reader found one of the above in an answer of its own.
    EmbeddedAnswer,
    /// A copy stays on an old version, or reads from the cluster and does not say why.
    CopyBehind,
    /// A copy does not say that its store was removed.
    RemovedStoreAnswered,
    /// A forked child of an embedded reader crashed or hung.
    ChildDied,
    /// A read failed beside dead partitions, although each of its own keys had a healthy holder.
    HealthyKeyFailed,
    /// A request or a pipeline did not have all its replies within one deadline.
    Late,
    /// A node went on working for readers that had left.
    AbandonedWork,
    ProcessEnded,
    Memory,
    Threads,
    Descriptors,
    /// At rest, a volume has other files than its plans need.
    Disk,
    /// The cluster did not come to rest once the faults had stopped.
    NotConverged,
    /// So little happened that the run proves nothing.
    TooLittle,
}

pub type Finding = (Kind, String);

/// For each kind, how often it was found, and the first few cases.
#[derive(Clone, Debug, Default)]
pub struct Findings(BTreeMap<Kind, (usize, Vec<String>)>);

impl Findings {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn kinds(&self) -> impl Iterator<Item = Kind> {
        self.0.keys().copied()
    }
}

impl Extend<Finding> for Findings {
    fn extend<I: IntoIterator<Item = Finding>>(&mut self, findings: I) {
        for (kind, words) in findings {
            let (count, examples) = self.0.entry(kind).or_default();
            *count += 1;
            if examples.len() < EXAMPLES {
                examples.push(words.chars().take(EXAMPLE_CHARACTERS).collect());
            }
        }
    }
}

impl fmt::Display for Findings {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        for (kind, (count, examples)) in &self.0 {
            writeln!(formatter, "{kind:?}, {count} times")?;
            examples.iter().try_for_each(|example| writeln!(formatter, "    {example}"))?;
        }
        Ok(())
    }
}
