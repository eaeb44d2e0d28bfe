//! The operator's part for one store, with a file in place of the `Store` object.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::time::SystemTime;
use std::{fs, mem};

use anyhow::{Context, Result};
use futures::future::join_all;
use lockstep_control::Control;
use lockstep_rollout::{Input, Ledger, Nodes, Outcome, Record, Topology, Wish, reconcile, removal};

use super::folder::{replace_file, stores_in};
use super::nodes::Cluster;

pub struct Coordinator {
    store: String,
    control: Control,
    topology: Topology,
    file: RecordFile,
    record: Record,
}

impl Coordinator {
    /// The stores that an earlier run left.
    pub fn stored(cluster: &Cluster) -> Result<BTreeSet<String>> {
        let folder = cluster.data.join("stores");
        fs::create_dir_all(&folder)?;
        Ok(stores_in(&folder)?)
    }

    pub fn open(cluster: &Cluster, store: &str) -> Result<Self> {
        let folder = cluster.data.join("stores");
        fs::create_dir_all(&folder)?;
        let path = folder.join(format!("{store}.json"));
        let record = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Record::default(),
            bytes => serde_json::from_slice(&bytes?).with_context(|| {
                format!("{} is damaged; delete it, and the nodes restore it", path.display())
            })?,
        };
        let (control, topology) = (cluster.control.clone(), Topology::flat(cluster.size));
        Ok(Self { store: store.into(), control, topology, file: RecordFile(path), record })
    }

    pub fn store(&self) -> &str {
        &self.store
    }

    pub fn is_serving(&self) -> bool {
        self.record.plan.serving.is_some()
    }

    /// From what each table pins, or else has at its URL, if that can be read.
    pub async fn digest_of(&self, wish: &Wish) -> Option<String> {
        let mut wish = wish.clone();
        for table in wish.tables.iter_mut().filter(|table| table.digest.is_none()) {
            table.digest = Some(self.control.inspect(0, &table.url, None).await?.ok()?.digest);
        }
        wish.digest()
    }

    pub async fn pass(&mut self, wishes: &[Wish]) -> Result<Outcome> {
        let now_ms = SystemTime::UNIX_EPOCH.elapsed()?.as_millis() as u64;
        let record = mem::take(&mut self.record);
        let input = Input { store: &self.store, record, wishes, topology: &self.topology, now_ms };
        let outcome = reconcile(&self.control, &mut self.file, input).await;
        let outcome = outcome.with_context(|| format!("cannot write {}", self.file.0.display()))?;
        self.record = outcome.record.clone();
        Ok(outcome)
    }

    /// Says whether the nodes have let go of the store. Those that do not answer hear of it from their peers.
    pub async fn remove(&mut self) -> Result<bool> {
        let nodes = 0..self.topology.running;
        let reports = join_all(nodes.clone().map(|node| self.control.report(node, &self.store))).await;
        let reports: Vec<_> = reports.into_iter().flatten().collect();
        let is_gone = match removal(&self.store, &reports) {
            Some(instruction) => join_all(nodes.map(|node| self.control.instruct(node, &instruction)))
                .await
                .iter()
                .any(Option::is_some),
            None => reports.len() == nodes.len(),
        };
        self.record = Record::default();
        self.file.save(&self.record).await?;
        Ok(is_gone)
    }
}

/// The cluster's lock makes this process the only writer, so there is nothing to compare.
struct RecordFile(PathBuf);

impl Ledger for RecordFile {
    type Error = io::Error;

    async fn save(&mut self, record: &Record) -> io::Result<()> {
        replace_file(&self.0, &serde_json::to_vec_pretty(record)?)
    }
}
