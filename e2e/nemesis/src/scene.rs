//! What the readers, the watchers and the schedule's actor share.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use lockstep_control::Control;
use lockstep_format::Manifest;
use lockstep_rollout::{NodeId, Record, joint_digest};
use parking_lot::Mutex;

use crate::data::{Store, Table};
use crate::findings::{Finding, Findings};
use crate::rules::coverage::Answered;
use crate::rules::order::{Excuse, History};
use crate::schedule::NODES;

pub struct Scene {
    pub started: Instant,
    /// Of every node that may come to run.
    pub ports: Vec<u16>,
    pub control: Control,
    /// By the version that a table was built as.
    pub manifests: BTreeMap<(Table, i64), Manifest>,
    pub journal: Mutex<Journal>,
}

#[derive(Default)]
pub struct Journal {
    /// The cluster's nodes and those that are leaving it, whether or not a fault has them down.
    pub nodes: BTreeSet<NodeId>,
    pub unready: BTreeSet<NodeId>,
    pub wiped: BTreeSet<NodeId>,
    /// The nodes whose failed read is being tried again.
    pub retrying: BTreeSet<NodeId>,
    pub records: BTreeMap<Store, Record>,
    /// The stores that are about to swap, the latest first. Readers favour them, or few reads would meet a swap.
    pub busy: Vec<Store>,
    /// The latest epoch that any reader has seen.
    pub epochs: BTreeMap<Store, u64>,
    pub histories: BTreeMap<Store, History>,
    pub excuses: Vec<Excuse>,
    pub answered: Answered,
    /// By the code of the refusal, or else as `Broken`.
    pub failed: BTreeMap<String, usize>,
    /// How much happened, in sentences for the summary.
    pub remarks: Vec<String>,
    pub findings: Findings,
}

impl Journal {
    pub fn set_busy(&mut self, store: Store, is_busy: bool) {
        self.busy.retain(|&other| other != store);
        self.busy.splice(..0, is_busy.then_some(store));
    }
}

impl Scene {
    pub fn now(&self) -> Duration {
        self.started.elapsed()
    }

    pub fn port(&self, node: NodeId) -> u16 {
        self.ports[usize::from(node)]
    }

    /// What a client is given: the nodes that no resize takes away.
    pub fn addresses(&self) -> String {
        Vec::from_iter((0..*NODES.start()).map(|node| format!("127.0.0.1:{}", self.port(node)))).join(",")
    }

    pub fn manifest(&self, table: Table, version: i64) -> &Manifest {
        &self.manifests[&(table, table.built_as(version))]
    }

    pub fn digest(&self, store: Store, version: i64) -> String {
        joint_digest(
            store.tables_in(version).map(|table| (table.name, self.manifest(table, version).digest())),
        )
    }

    /// The paths on a volume, and the sizes, of the files of these partitions.
    pub fn files(
        &self,
        table: Table,
        version: i64,
        partitions: impl Iterator<Item = u32>,
    ) -> impl Iterator<Item = (String, u64)> {
        let all = self.manifest(table, version).partitions();
        let files =
            partitions.flat_map(move |number| [all[number as usize].data, all[number as usize].index]);
        files.map(|file| (format!("files/{}-{}", file.md5, file.size), file.size))
    }

    pub fn has_node(&self, node: NodeId) -> bool {
        self.journal.lock().nodes.contains(&node)
    }

    pub fn was_removed(&self, store: Store) -> bool {
        self.journal.lock().histories.get(&store).is_some_and(|history| history.was_removed)
    }

    /// Whether a read may be told that there is no such table.
    pub fn may_lack(&self, table: Table) -> bool {
        table.is_optional() || self.was_removed(table.store)
    }

    pub fn remark(&self, words: String) {
        self.journal.lock().remarks.push(words);
    }

    /// Notes findings, with the time and with what they are about.
    pub fn report(&self, about: impl Fn() -> String, findings: impl IntoIterator<Item = Finding>) {
        let place = |(kind, words)| (kind, format!("at {:.1?}, {}: {words}", self.now(), about()));
        let findings: Vec<Finding> = findings.into_iter().map(place).collect();
        self.journal.lock().findings.extend(findings);
    }
}
