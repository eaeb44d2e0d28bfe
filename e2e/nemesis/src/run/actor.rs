//! Carries out the schedule's steps, and does a kubelet's work in between.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use lockstep_rollout::{HistoryEntry, NodeId, Record, Served};
use serde_json::Value;
use tokio::runtime::Handle;
use tokio::task::JoinSet;

use super::volumes::{self, Mount};
use super::{flips, versions};
use crate::data::{GOOD, Store};
use crate::findings::Kind;
use crate::harness::{Cluster, Member, Usage};
use crate::readers::stalls;
use crate::rules::order::judge_commit;
use crate::rules::resources::judge_usage;
use crate::scene::Scene;
use crate::schedule::{Fault, NODES, Step, Wish};

const TICK: Duration = Duration::from_millis(20);
const INSPECTION: Duration = Duration::from_millis(200);

pub struct Actor {
    /// One for each node, or none. Before the cluster, so that they are gone when its folder is deleted.
    pub mounts: Vec<Mount>,
    pub cluster: Cluster,
    pub scene: Arc<Scene>,
    /// A removed store has none.
    pub wishes: BTreeMap<Store, Wish>,
    /// The most that any node used.
    pub peak: Usage,
    /// The stalls and the flips that go on.
    pub tasks: JoinSet<()>,
    runtime: Handle,
    faults: Vec<Fault>,
    wipes_leavers: bool,
    record_bytes: BTreeMap<Store, Vec<u8>>,
    inspected: Duration,
    log: File,
}

impl Actor {
    pub fn new(cluster: Cluster, mounts: Vec<Mount>, scene: Arc<Scene>, runtime: Handle) -> Self {
        scene.journal.lock().nodes.extend(0..cluster.size());
        Self {
            log: File::create(cluster.folder().join("nemesis.log")).unwrap(),
            mounts,
            cluster,
            scene,
            wishes: BTreeMap::new(),
            peak: Usage::default(),
            tasks: JoinSet::new(),
            runtime,
            faults: Vec::new(),
            wipes_leavers: false,
            record_bytes: BTreeMap::new(),
            inspected: Duration::ZERO,
        }
    }

    pub fn say(&mut self, words: impl std::fmt::Debug) {
        let line = format!("{:.3} {:.3?} {words:?}\n", jiff::Timestamp::now(), self.scene.now());
        self.log.write_all(line.as_bytes()).unwrap();
    }

    pub fn act(&mut self, step: Step) {
        self.say(&step);
        match step {
            Step::Apply(wishes) => {
                for (store, wish) in wishes {
                    let manifests = versions::manifests(&self.cluster, &self.scene, store, wish);
                    self.cluster.save(&store.to_string(), &manifests);
                    let old = self.wishes.insert(store, wish);
                    let is_swap =
                        old.is_none_or(|old| (old.good, old.channels) != (wish.good, wish.channels));
                    self.scene.journal.lock().set_busy(store, is_swap);
                }
            }
            Step::Remove(store) => {
                if self.wishes.remove(&store).is_some() {
                    self.scene.journal.lock().histories.entry(store).or_default().was_removed = true;
                    self.cluster.delete(&store.to_string());
                }
            }
            Step::Resize { nodes, wipes } => {
                self.wipes_leavers = wipes;
                self.cluster.resize(nodes);
                self.scene.journal.lock().nodes.extend(0..nodes);
            }
            Step::Begin(fault) => self.begin(fault),
            Step::End(fault) => self.end(fault),
            Step::Cut { node, files, choice } => {
                volumes::cut(&self.cluster.volume(node), files, &mut fastrand::Rng::with_seed(choice));
            }
            Step::Flip(flip) => {
                let task = flips::flip(self.scene.clone(), self.cluster.volume(flip.node), flip);
                self.tasks.spawn_on(task, &self.runtime);
            }
            Step::Stall(stall) => {
                drop(self.tasks.spawn_on(stalls::stall(self.scene.clone(), stall), &self.runtime))
            }
        }
    }

    fn begin(&mut self, fault: Fault) {
        match fault {
            Fault::Killed(member) => self.cluster.kill(member),
            Fault::Frozen(member) => self.cluster.freeze(member),
            Fault::Wiped(node) if self.is_last_to_know_an_epoch(node) => {
                return self.say("left out, since a removed store's epochs could start again");
            }
            Fault::Wiped(node) => self.wipe(node),
            Fault::Full { node, .. } | Fault::Unwritable(node)
                if !volumes::is_in_use(&self.cluster.volume(node)) =>
            {
                return self.say("left out, since the volume is new");
            }
            Fault::Full { node, is_real } => match self.mounts.get(usize::from(node)).filter(|_| is_real) {
                Some(mount) => mount.fill(),
                None => self.cluster.set_on(node, "maxDiskBytes", 1),
            },
            Fault::Unwritable(node) => self.cluster.set_writable(node, false),
            Fault::SourceGone => self.move_sources("versions", "versions.gone"),
        }
        self.faults.push(fault);
    }

    fn end(&mut self, fault: Fault) {
        if self.faults.extract_if(.., |other| *other == fault).count() == 0 {
            return;
        }
        match fault {
            Fault::Killed(member) => self.revive(member),
            Fault::Frozen(member) => self.cluster.thaw(member),
            Fault::Wiped(node) => self.revive(Member::Node(node)),
            Fault::Full { node, .. } | Fault::Unwritable(node) => self.mend(node),
            Fault::SourceGone => self.move_sources("versions.gone", "versions"),
        }
    }

    pub fn end_all_faults(&mut self) {
        self.faults.clone().into_iter().for_each(|fault| self.act(Step::End(fault)));
    }

    fn revive(&mut self, member: Member) {
        if !matches!(member, Member::Node(node) if !self.scene.has_node(node)) {
            self.cluster.revive(member);
        }
    }

    fn mend(&mut self, node: NodeId) {
        self.mounts.get(usize::from(node)).into_iter().for_each(Mount::free);
        self.cluster.set_on(node, "maxDiskBytes", Value::Null);
        self.cluster.set_writable(node, true);
    }

    /// G2 ends where the record and every volume are lost. Only nodes that no resize takes away count.
    fn is_last_to_know_an_epoch(&self, node: NodeId) -> bool {
        let epochs = |node| volumes::epochs(&self.cluster.volume(node));
        let others: Vec<_> = (0..*NODES.start()).filter(|&other| other != node).map(epochs).collect();
        epochs(node).iter().any(|(store, epoch)| others.iter().all(|known| known.get(store) < Some(epoch)))
    }

    /// The new volume is sound.
    fn wipe(&mut self, node: NodeId) {
        self.scene.journal.lock().wiped.insert(node);
        self.cluster.wipe(node);
        self.mend(node);
    }

    fn move_sources(&self, from: &str, to: &str) {
        fs::rename(self.cluster.folder().join(from), self.cluster.folder().join(to)).unwrap();
    }

    /// Watches the cluster until the run's clock shows `time`.
    pub fn wait_until(&mut self, time: Duration) {
        loop {
            self.read_records();
            if self.scene.now() >= self.inspected + INSPECTION {
                self.inspected = self.scene.now();
                self.inspect_processes();
                self.retire_nodes();
            }
            let Some(left) = time.checked_sub(self.scene.now()) else { return };
            std::thread::sleep(left.min(TICK));
        }
    }

    fn read_records(&mut self) {
        for store in Store::all() {
            let Ok(bytes) = fs::read(self.cluster.records().join(format!("{store}.json"))) else { continue };
            if self.record_bytes.get(&store) == Some(&bytes) {
                continue;
            }
            let record: Record = serde_json::from_slice(&bytes).unwrap();
            self.record_bytes.insert(store, bytes);
            let mut journal = self.scene.journal.lock();
            // With the same bars in both records, they stood at each commit between.
            let barred_since =
                journal.records.get(&store).filter(|old| old.bars == record.bars).map(|old| old.plan.epoch);
            let is_barred = |entry: &HistoryEntry| {
                barred_since.is_some_and(|epoch| entry.epoch > epoch)
                    && record.bar_on(&Served::from(entry).into()).is_some()
            };
            let history = journal.histories.entry(store).or_default();
            let new = record.history.iter().filter(|entry| !history.commits.contains_key(&entry.epoch));
            let findings = Vec::from_iter(new.filter_map(|entry| judge_commit(entry, is_barred(entry))));
            history.note(&record);
            let on_channels = self.wishes.get(&store).map(Wish::on_channels).unwrap_or_default();
            let is_busy = record.plan.target.iter().any(|kept| GOOD.contains(&kept.version.number))
                || record
                    .plan
                    .held
                    .iter()
                    .any(|kept| on_channels.values().any(|&it| it == kept.version.number));
            journal.set_busy(store, is_busy);
            journal.records.insert(store, record);
            drop(journal);
            self.scene.report(|| store.to_string(), findings);
        }
    }

    fn inspect_processes(&mut self) {
        for (member, status) in self.cluster.take_ended() {
            self.say(format_args!("{member} ended by itself, {status}"));
            self.scene.report(|| member.to_string(), [(Kind::ProcessEnded, status.to_string())]);
            self.cluster.revive(member);
        }
        let cores = std::thread::available_parallelism().map_or(1, usize::from) as u64;
        for node in 0..self.scene.ports.len() as NodeId {
            let Some(usage) = self.cluster.usage(node) else { continue };
            self.scene.report(|| format!("node {node}"), judge_usage(usage, cores));
            self.peak.anonymous_bytes = self.peak.anonymous_bytes.max(usage.anonymous_bytes);
            self.peak.threads = self.peak.threads.max(usage.threads);
            self.peak.descriptors = self.peak.descriptors.max(usage.descriptors);
        }
    }

    /// Stops the nodes beyond the cluster's size once no record needs them, as the operator does.
    fn retire_nodes(&mut self) {
        let mut journal = self.scene.journal.lock();
        let needed = journal.records.values().map(Record::nodes_needed).fold(self.cluster.size(), u16::max);
        let leavers = journal.nodes.split_off(&needed);
        drop(journal);
        for node in leavers {
            self.say(format_args!("node {node} leaves"));
            self.cluster.kill(Member::Node(node));
            if self.wipes_leavers {
                self.wipe(node);
            }
        }
    }
}
