//! Node processes on loopback, and the folder that holds their state.

use std::ffi::OsString;
use std::fs::{self, File};
use std::net::{Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use lockstep_control::config::CONTROL_PORT_OFFSET;
use lockstep_control::{Address, Config, Control, Credentials};
use lockstep_rollout::NodeId;
use tokio::process::{Child, Command};

/// In place of a first port.
pub const FREE_PORTS: u16 = 0;
/// In the data folder. It is locked while the cluster runs.
pub const LOCK: &str = "lock";
const PORTS_APART: u16 = 10;
const START_LIMIT: Duration = Duration::from_secs(60);
/// A node that ends sooner than this after its start would only end again.
const SHORTEST_LIFE: Duration = Duration::from_secs(1);
const CREDENTIALS_LIFETIME: Duration = Duration::from_secs(10 * 365 * 86_400);

/// The words that start this command again. With none, it is this process's executable.
#[derive(Clone, Default)]
pub struct Program(pub Vec<OsString>);

impl Program {
    /// With `--exit-with-stdin`, the pipe ends the child if this process is killed. Ctrl-C must reach this process alone.
    pub(super) fn command(&self) -> Result<Command> {
        let mut command =
            Command::new(self.0.first().map_or_else(std::env::current_exe, |it| Ok(it.into()))?);
        command.args(self.0.iter().skip(1)).stdin(Stdio::piped()).process_group(0).kill_on_drop(true);
        Ok(command)
    }
}

pub struct Cluster {
    pub data: PathBuf,
    pub size: u16,
    pub control: Control,
    pub port: u16,
    pub program: Program,
    processes: Vec<(Child, Instant)>,
    /// Keeps a second coordinator out.
    _lock: File,
    /// Keeps others who look for free ports from choosing these.
    _lease: Vec<TcpListener>,
}

impl Cluster {
    pub fn open(program: Program, data: &Path, size: u16, port: u16) -> Result<Self> {
        fs::create_dir_all(data).with_context(|| format!("cannot create {}", data.display()))?;
        let lock = File::create(data.join(LOCK))?;
        ensure!(lock.try_lock().is_ok(), "another `lockstep dev` uses {}; stop it first", data.display());
        let folder = data.join("credentials");
        let credentials = Credentials::read(&folder).or_else(|_| {
            let credentials = Credentials::generate(CREDENTIALS_LIFETIME)?;
            credentials.write(&folder).map(|()| credentials).context("cannot store the cluster's credentials")
        })?;
        let control = Control::new(credentials);
        let (port, _lease) = if port == FREE_PORTS { free_ports(size)? } else { (port, Vec::new()) };
        let (data, processes) = (data.canonicalize()?, Vec::new());
        let cluster = Self { data, size, control, port, program, processes, _lock: lock, _lease };
        cluster.control.set_addresses((0..size).map(|node| Address {
            node,
            zone: String::new(),
            control: format!("127.0.0.1:{}", cluster.port_of(node) + CONTROL_PORT_OFFSET),
            client: cluster.endpoint(node),
        }));
        Ok(cluster)
    }

    /// False where someone else started them.
    pub fn owns_nodes(&self) -> bool {
        !self.processes.is_empty()
    }

    /// `HOST:PORT` of a node's gRPC port.
    pub fn endpoint(&self, node: NodeId) -> String {
        format!("127.0.0.1:{}", self.port_of(node))
    }

    fn port_of(&self, node: NodeId) -> u16 {
        self.port + PORTS_APART * node
    }

    /// Returns once every node answers.
    pub async fn start_nodes(&mut self, mut config: Config) -> Result<()> {
        if let Some(port) = taken_port(self.port, self.size) {
            bail!("port {port} is in use; stop what listens there, or choose other ports with --port");
        }
        let id_file = self.data.join("cluster-id");
        if !id_file.exists() {
            fs::write(&id_file, format!("{:032x}", fastrand::u128(..)))?;
        }
        // They ask for no token, and share their machine with a browser.
        config.allowed_hosts.get_or_insert_default();
        let config = Config { nodes: self.size, cluster_id: Some(fs::read_to_string(id_file)?), ..config };
        fs::write(self.data.join("config.json"), serde_json::to_vec(&config)?)?;
        self.processes = (0..self.size).map(|node| self.spawn(node)).collect::<Result<_>>()?;
        let deadline = Instant::now() + START_LIMIT;
        while !self.control.push_addresses().await {
            ensure!(Instant::now() < deadline, "the nodes do not answer; set RUST_LOG=debug to see why");
            self.restart_ended_nodes()?;
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        Ok(())
    }

    fn spawn(&self, node: NodeId) -> Result<(Child, Instant)> {
        let mut command = self.program.command()?;
        command.args(["node", "--listen", "127.0.0.1", "--any-source", "--exit-with-stdin"]);
        command.args(["--ordinal", &node.to_string(), "--port", &self.port_of(node).to_string()]);
        command.arg("--data").arg(self.data.join(format!("node-{node}")));
        command.arg("--credentials").arg(self.data.join("credentials"));
        command.arg("--config").arg(self.data.join("config.json"));
        // What matters of the nodes' doings shows in the coordinator's lines.
        command.env("RUST_LOG", std::env::var("RUST_LOG").unwrap_or_else(|_| "error".into()));
        Ok((command.spawn().context("cannot start a node")?, Instant::now()))
    }

    /// Does what a kubelet would, so that killing a node is a thing to try.
    pub fn restart_ended_nodes(&mut self) -> Result<()> {
        for node in 0..self.processes.len() {
            let (child, started) = &mut self.processes[node];
            let Some(status) = child.try_wait()? else { continue };
            ensure!(started.elapsed() > SHORTEST_LIFE, "node {node} ended as it started ({status})");
            eprintln!("node {node} ended ({status}); starting it again");
            self.processes[node] = self.spawn(node as NodeId)?;
        }
        Ok(())
    }

    /// Waits for the processes, so that their folders can be removed.
    pub async fn stop(mut self) {
        for (child, _) in &mut self.processes {
            // It fails only for a process that has ended already.
            child.kill().await.ok();
        }
    }
}

fn taken_port(base: u16, size: u16) -> Option<u16> {
    let mut ports =
        (0..size).flat_map(|node| (0..=CONTROL_PORT_OFFSET).map(move |n| base + PORTS_APART * node + n));
    ports.find(|&port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_err())
}

/// A first port for a cluster, below the range that the system gives to outgoing connections.
fn free_ports(size: u16) -> Result<(u16, Vec<TcpListener>)> {
    let lease = |base: u16| {
        let spare = |node| TcpListener::bind((Ipv4Addr::LOCALHOST, base + PORTS_APART * (node + 1) - 1)).ok();
        let lease = (0..size).map(spare).collect::<Option<_>>()?;
        taken_port(base, size).is_none().then_some((base, lease))
    };
    let bases = std::iter::repeat_with(|| fastrand::u16(100..300) * 100);
    bases.take(100).find_map(lease).context("no free ports on 127.0.0.1")
}
