//! Which replicas of a table exist, by the nodes' own word.

use crate::coordinator::staging::Reports;
use crate::{Cause, NodeId, Placed, Progress, Reason, Report, ShareId};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Replica {
    Verified,
    Lacking,
    /// Its node does not answer, and may well have it.
    Silent,
}

/// What one node says of its share.
enum Holding<'a> {
    All(Replica),
    AllBut(&'a [u32]),
}

pub(crate) struct Coverage<'a> {
    placed: &'a Placed,
    share: ShareId,
    reports: &'a Reports,
    holdings: Vec<Holding<'a>>,
}

impl<'a> Coverage<'a> {
    pub fn new(placed: &'a Placed, reports: &'a Reports) -> Self {
        let share = placed.share();
        let holding = |report: &'a Option<Report>| {
            let Some(report) = report else { return Holding::All(Replica::Silent) };
            let lacks = report.lacking(&share);
            match report.progress(&share) {
                _ if !lacks.is_empty() => Holding::AllBut(lacks),
                Some(Progress::Staged) => Holding::All(Replica::Verified),
                _ => Holding::All(Replica::Lacking),
            }
        };
        Self { placed, holdings: reports.iter().map(holding).collect(), share, reports }
    }

    fn replica(&self, node: NodeId, partition: u32) -> Replica {
        match self.holdings.get(usize::from(node)) {
            None => Replica::Silent,
            Some(Holding::All(replica)) => *replica,
            Some(Holding::AllBut(lacks)) if lacks.binary_search(&partition).is_ok() => Replica::Lacking,
            Some(Holding::AllBut(_)) => Replica::Verified,
        }
    }

    /// The nodes that answer, and have this partition intact.
    pub fn holders(&self, partition: u32) -> impl Iterator<Item = NodeId> {
        let placed = self.placed.placement.holders(partition).iter().copied();
        placed.filter(move |&node| self.replica(node, partition) == Replica::Verified)
    }

    /// Whether each partition is intact on a node that answers.
    pub fn is_complete(&self) -> bool {
        self.partitions().all(|partition| self.holders(partition).next().is_some())
    }

    fn count(&self, partition: u32, state: Replica) -> usize {
        let holders = self.placed.placement.holders(partition).iter();
        holders.filter(|&&node| self.replica(node, partition) == state).count()
    }

    fn partitions(&self) -> std::ops::Range<u32> {
        0..self.placed.placement.partitions()
    }

    /// The most replicas that nodes lack of one partition which is still worth protecting.
    pub fn missing_replicas(&self) -> u8 {
        let counts = self.partitions().map(|partition| self.count(partition, Replica::Lacking) as u8);
        counts.filter(|&count| count < self.placed.placement.replicas()).max().unwrap_or(0)
    }

    /// Says so if keys cannot be read. Silence alone is not enough: it may be a restart.
    pub fn loss(&self, number: i64) -> Option<Cause> {
        let is_lost = |&partition: &u32| {
            self.count(partition, Replica::Verified) == 0 && self.count(partition, Replica::Lacking) > 0
        };
        let lost: Vec<u32> = self.partitions().filter(is_lost).collect();
        let trouble = self.placed.placement.holders(*lost.first()?).iter().find_map(|&node| {
            match self.reports.get(usize::from(node))?.as_ref()?.progress(&self.share)? {
                Progress::Fetching { trouble: Some(cause), .. } => {
                    Some(format!("node {node}: {}", cause.message))
                }
                _ => None,
            }
        });
        let (count, all) = (lost.len(), self.partitions().end);
        let loss = format!("no replica is left for {count} of version {number}'s {all} partitions");
        let cause = match trouble {
            Some(trouble) => Cause::new(Reason::PartitionsLost, format!("{loss}: {trouble}")),
            None => Cause::new(Reason::Fetching, format!("{loss}; the nodes are fetching them again")),
        };
        Some(cause.in_table(&self.placed.table.name))
    }

    /// Why a partition could have no live replica without this node. One that the node lacks anyway is no
    /// reason: a restart may be what brings it back.
    pub fn dependence_on(&self, node: NodeId) -> Option<String> {
        self.placed.placement.partitions_of(node).find_map(|partition| {
            let others = || self.placed.placement.holders(partition).iter().filter(|&&other| other != node);
            if self.replica(node, partition) == Replica::Lacking
                || others().any(|&other| self.replica(other, partition) == Replica::Verified)
            {
                return None;
            }
            // A store with one replica has accepted gaps.
            let other = *others().next()?;
            let state = match self.replica(other, partition) {
                Replica::Silent => "does not answer",
                _ => "lacks it",
            };
            Some(format!("partition {partition} has no other replica, since node {other} {state}"))
        })
    }
}
