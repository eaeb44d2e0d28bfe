//! A round in which too little happened proves nothing, and so fails.

use std::collections::BTreeMap;
use std::fmt;

use crate::findings::{Finding, Kind};
use crate::wire::Protocol;

const LEAST_ANSWERS: usize = 100;

/// Counts of reads by their protocol, or by `None` for the Rust client.
#[derive(Clone, Debug, Default)]
pub struct Ways(BTreeMap<Option<Protocol>, usize>);

impl Ways {
    pub fn add(&mut self, protocol: Option<Protocol>) {
        *self.0.entry(protocol).or_default() += 1;
    }

    fn sum(&self) -> usize {
        self.0.values().sum()
    }
}

impl fmt::Display for Ways {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let count = |way| self.0.get(&way).copied().unwrap_or_default();
        let protocols = Protocol::ALL.map(|protocol| format!("{protocol:?} {}", count(Some(protocol))));
        write!(formatter, "{} ({}, client {})", self.sum(), protocols.join(", "), count(None))
    }
}

#[derive(Clone, Debug, Default)]
pub struct Answered {
    pub all: usize,
    /// Those that read several tables of one store.
    pub across_tables: Ways,
    /// Those that got a channel's own version.
    pub on_channels: Ways,
}

impl Answered {
    /// A busy machine may starve one protocol; each is tried again at rest.
    pub fn is_enough(&self) -> bool {
        self.all >= LEAST_ANSWERS && self.across_tables.sum() > 0 && self.on_channels.sum() > 0
    }
}

pub fn judge(swaps: usize, answered: &Answered) -> Option<Finding> {
    let Answered { all, across_tables, on_channels } = answered;
    let words =
        format!("{swaps} swaps and {all} answers: {across_tables} across tables, {on_channels} on channels");
    (swaps == 0 || !answered.is_enough()).then_some((Kind::TooLittle, words))
}

/// What one program's embedded readers did.
#[derive(Clone, Copy, Debug, Default)]
pub struct Embedded {
    /// That they read from their copies.
    pub epochs: usize,
    /// Those among them in which they read a channel's own version.
    pub epochs_on_channels: usize,
    pub snapshots_across_tables: usize,
    /// `None` for a program that does not fork.
    pub children: Option<usize>,
}

impl fmt::Display for Embedded {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let Self { epochs, epochs_on_channels, snapshots_across_tables, children } = self;
        write!(
            formatter,
            "read {epochs} epochs from their copies, {epochs_on_channels} on channels, \
             and {snapshots_across_tables} snapshots across tables"
        )?;
        children.iter().try_for_each(|children| write!(formatter, ", and had {children} children"))
    }
}

pub fn judge_embedded(done: Embedded) -> Option<Finding> {
    let counts = [done.epochs, done.epochs_on_channels, done.snapshots_across_tables];
    (counts.contains(&0) || done.children == Some(0)).then(|| (Kind::TooLittle, format!("they {done}")))
}
