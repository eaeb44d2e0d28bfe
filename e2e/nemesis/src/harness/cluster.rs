//! Node processes and a coordinator, each of which can be killed or frozen alone.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::time::Duration;

use lockstep_control::config::{CONTROL_PORT_OFFSET, HTTP_PORT_OFFSET};
use lockstep_control::{Address, Config, Control, Credentials};
use lockstep_rollout::NodeId;
use serde_json::Value;
use tempfile::TempDir;

use super::probes::{Metrics, Usage, page};
use super::process::{Ports, Process, wait_for};
use super::versions::replace;

/// As `lockstep dev` expects them.
const PORTS_APART: u16 = 10;
const MOST_NODES: u16 = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Member {
    Node(NodeId),
    Coordinator,
}

impl fmt::Display for Member {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Node(node) => write!(formatter, "node-{node}"),
            Self::Coordinator => write!(formatter, "coordinator"),
        }
    }
}

/// Dropping it ends the processes and, unless the thread panics, deletes the folder.
pub struct Cluster {
    /// First, so that they end before their ports and their folder go.
    processes: BTreeMap<Member, Process>,
    binary: PathBuf,
    size: u16,
    config: Value,
    own_settings: BTreeMap<(NodeId, String), Value>,
    unwritable: BTreeSet<NodeId>,
    ports: Ports,
    folder: TempDir,
}

impl Cluster {
    /// Starts `config.nodes` nodes and the coordinator, and waits until the nodes are ready.
    pub fn start(binary: impl Into<PathBuf>, config: &Config) -> Self {
        let mut cluster = Self::prepare(binary, config);
        cluster.start_all();
        cluster
    }

    /// Makes the folder, and starts nothing yet.
    pub fn prepare(binary: impl Into<PathBuf>, config: &Config) -> Self {
        assert!((1..=MOST_NODES).contains(&config.nodes), "set `nodes` to between 1 and {MOST_NODES}");
        let folder = tempfile::Builder::new().prefix("lockstep-cluster-").tempdir().unwrap();
        let day = Duration::from_secs(86_400);
        let credentials = Credentials::generate(day).unwrap();
        credentials.write(&folder.path().join("data/credentials")).unwrap();
        Self {
            processes: BTreeMap::new(),
            binary: binary.into(),
            size: config.nodes,
            config: serde_json::to_value(config).unwrap(),
            own_settings: BTreeMap::new(),
            unwritable: BTreeSet::new(),
            ports: Ports::lease(),
            folder,
        }
    }

    /// Starts whatever does not run, and waits until the nodes are ready.
    pub fn start_all(&mut self) {
        (0..self.size).map(Member::Node).chain([Member::Coordinator]).for_each(|member| self.revive(member));
        (0..self.size).for_each(|node| self.wait_until_ready(node));
    }

    /// Holds the manifests, the versions, the volumes and the logs.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn keep_folder(&mut self) {
        self.folder.disable_cleanup(true);
    }

    pub fn size(&self) -> u16 {
        self.size
    }

    /// The gRPC port, which the others follow. All of [`crate::wire`] takes this one.
    pub fn port(&self, node: NodeId) -> u16 {
        self.ports.first + PORTS_APART * node
    }

    /// A client of every node's control port, for their reports.
    pub fn control(&self) -> Control {
        let control = Control::new(Credentials::read(&self.folder().join("data/credentials")).unwrap());
        control.set_addresses((0..MOST_NODES).map(|node| Address {
            node,
            zone: String::new(),
            control: format!("127.0.0.1:{}", self.port(node) + CONTROL_PORT_OFFSET),
            client: format!("127.0.0.1:{}", self.port(node)),
        }));
        control
    }

    pub fn volume(&self, node: NodeId) -> PathBuf {
        self.folder().join(format!("data/node-{node}"))
    }

    /// Sets a key of the settings file, such as `graceSeconds`. Nodes read it again every second.
    pub fn set(&mut self, key: &str, value: impl Into<Value>) {
        self.config[key] = value.into();
        (0..MOST_NODES).for_each(|node| drop(self.write_config(node)));
    }

    /// The same for one node, where it overrides [`Self::set`].
    pub fn set_on(&mut self, node: NodeId, key: &str, value: impl Into<Value>) {
        self.own_settings.insert((node, key.into()), value.into());
        self.write_config(node);
    }

    fn write_config(&self, node: NodeId) -> String {
        let mut config = self.config.clone();
        for ((_, key), value) in self.own_settings.iter().filter(|((owner, _), _)| *owner == node) {
            config[key] = value.clone();
        }
        let path = self.folder().join(format!("data/config-{node}"));
        replace(&path, &config.to_string());
        path.display().to_string()
    }

    /// Starts a member, unless it runs. It does not wait.
    pub fn revive(&mut self, member: Member) {
        if self.processes.get_mut(&member).is_some_and(|process| process.ended().is_none()) {
            return;
        }
        let folder = self.folder().to_str().unwrap();
        let (data, log) = (format!("{folder}/data"), self.log_path(member));
        let start = |arguments: &[&[&str]]| Process::start(&self.binary, &arguments.concat(), &log);
        let mut process = match member {
            Member::Coordinator => start(&[
                &["dev", folder, "--attach", "--data", &data],
                &["--port", &self.port(0).to_string(), "--nodes", &self.size.to_string()],
            ]),
            Member::Node(node) => start(&[
                &["node", "--any-source", "--exit-with-stdin", "--listen", "127.0.0.1"],
                &["--port", &self.port(node).to_string(), "--ordinal", &node.to_string()],
                &["--data", self.volume(node).to_str().unwrap(), "--config", &self.write_config(node)],
                &["--credentials", &format!("{data}/credentials")],
            ]),
        };
        if matches!(member, Member::Node(node) if self.unwritable.contains(&node)) {
            process.set_writable(false);
        }
        self.processes.insert(member, process);
    }

    /// With SIGKILL.
    pub fn kill(&mut self, member: Member) {
        self.processes.remove(&member);
    }

    pub fn restart(&mut self, member: Member) {
        self.kill(member);
        self.revive(member);
    }

    pub fn freeze(&mut self, member: Member) {
        self.processes.get_mut(&member).into_iter().for_each(|process| process.signal("STOP"));
    }

    pub fn thaw(&mut self, member: Member) {
        self.processes.get_mut(&member).into_iter().for_each(|process| process.signal("CONT"));
    }

    /// Kills a node and empties its volume.
    pub fn wipe(&mut self, node: NodeId) {
        self.kill(Member::Node(node));
        for entry in fs::read_dir(self.volume(node)).into_iter().flatten() {
            let path = entry.unwrap().path();
            if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) }.unwrap();
        }
    }

    /// Makes a node's writes fail, or work again; it can still read and delete. This outlasts a restart.
    pub fn set_writable(&mut self, node: NodeId, is_writable: bool) {
        match is_writable {
            true => self.unwritable.remove(&node),
            false => self.unwritable.insert(node),
        };
        if let Some(process) = self.processes.get_mut(&Member::Node(node)) {
            process.set_writable(is_writable);
        }
    }

    /// Starts the nodes that are new, and the coordinator again with this many. Nodes beyond them go on
    /// running: kill them once no record needs them.
    pub fn resize(&mut self, size: u16) {
        assert!((1..=MOST_NODES).contains(&size));
        let old = std::mem::replace(&mut self.size, size);
        self.set("nodes", size);
        (old..size).for_each(|node| self.revive(Member::Node(node)));
        self.restart(Member::Coordinator);
    }

    /// The members that have ended by themselves since the last call.
    pub fn take_ended(&mut self) -> Vec<(Member, ExitStatus)> {
        let ended =
            self.processes.iter_mut().filter_map(|(&member, process)| Some((member, process.ended()?)));
        let ended: Vec<_> = ended.collect();
        ended.iter().for_each(|&(member, _)| self.kill(member));
        ended
    }

    /// `None` for a member that was killed, or never started.
    pub fn pid(&self, member: Member) -> Option<u32> {
        self.processes.get(&member).map(Process::id)
    }

    pub fn usage(&self, node: NodeId) -> Option<Usage> {
        Usage::of(self.pid(Member::Node(node))?)
    }

    pub fn metrics(&self, node: NodeId) -> Option<Metrics> {
        page(self.port(node) + HTTP_PORT_OFFSET, "/metrics").map(Metrics)
    }

    pub fn is_ready(&self, node: NodeId) -> bool {
        page(self.port(node) + HTTP_PORT_OFFSET, "/readyz").is_some()
    }

    #[track_caller]
    pub fn wait_until_ready(&self, node: NodeId) {
        wait_for(&format!("node {node} to be ready"), || self.is_ready(node).then_some(()));
    }

    /// All that a member has printed, across its restarts. The coordinator prints each verdict.
    pub fn log(&self, member: Member) -> String {
        fs::read_to_string(self.log_path(member)).unwrap_or_default()
    }

    fn log_path(&self, member: Member) -> PathBuf {
        self.folder().join(format!("{member}.log"))
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.keep_folder();
            eprintln!("the cluster's logs are in {}", self.folder().display());
        }
    }
}
