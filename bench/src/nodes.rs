//! Lockstep nodes, each a process that the benchmark can confine and measure.

use std::fs;
use std::io::{self, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde_json::{Value, json};

use crate::machine::{BOTH_CORES, Confinement, Process, Scratch, free_ports, lockstep, wait_for};

pub const STORE: &str = "bench";

pub struct Nodes {
    pub port: u16,
    pub processes: Vec<Process>,
    _coordinator: Process,
    pub folder: Scratch,
}

impl Nodes {
    /// `settings` are added to the nodes' config file.
    pub fn start(count: u16, confinement: Confinement<'_>, mut settings: Value) -> Result<Self> {
        let port = free_ports();
        let folder = Scratch::new(&format!("nodes-{port}"))?;
        let data = folder.0.join("data");
        let mut command = BOTH_CORES.command(lockstep()?);
        command.arg("dev").arg(&folder.0).args(["--attach", "--nodes", &count.to_string()]);
        let coordinator = Process::start(command.args(["--port", &port.to_string(), "--data"]).arg(&data))?;
        wait_for("credentials", || data.join("credentials/tls.key").exists())?;

        settings["nodes"] = count.into();
        settings["defaultStore"] = STORE.into();
        fs::write(data.join("config"), settings.to_string())?;
        let start = |node: u16| {
            let port = port + 10 * node;
            let mut command = confinement.command(lockstep()?);
            command.args(["node", "--any-source", "--exit-with-stdin", "--listen", "127.0.0.1"]);
            command.args(["--port", &port.to_string(), "--ordinal", &node.to_string()]);
            command
                .arg("--data")
                .arg(data.join(format!("node-{node}")))
                .arg("--config")
                .arg(data.join("config"));
            Process::listening(command.arg("--credentials").arg(data.join("credentials")), port)
        };
        Ok(Self {
            port,
            processes: (0..count).map(start).collect::<Result<_>>()?,
            _coordinator: coordinator,
            folder,
        })
    }

    /// Each node's gRPC port.
    pub fn ports(&self) -> impl Iterator<Item = u16> + Clone {
        (self.port..).step_by(10).take(self.processes.len())
    }

    pub fn apply(&self, number: i64, version: &Path, hold: bool) -> Result<()> {
        let manifest = store_version(number, &version.display().to_string(), hold);
        self.save("version.json", &manifest.to_string())
    }

    /// Serves a version with a copy on every node.
    pub fn serve_everywhere(&self, number: i64, version: &Path) -> Result<()> {
        let mut manifest = store_version(number, &version.display().to_string(), false);
        manifest["spec"]["everyNode"] = true.into();
        self.save("version.json", &manifest.to_string())?;
        wait_for(&format!("version {number}"), || self.serves(STORE, number))
    }

    /// Version 1 of each of these stores, in one file.
    pub fn apply_all<'a>(&self, versions: impl Iterator<Item = (&'a String, &'a PathBuf)>) -> Result<()> {
        let document = |(store, version): (&String, &PathBuf)| {
            let mut manifest = store_version(1, &version.display().to_string(), false);
            manifest["metadata"]["name"] = json!(store);
            format!("---\n{manifest}\n")
        };
        self.save("stores.yaml", &versions.map(document).collect::<String>())
    }

    pub fn save(&self, name: &str, text: &str) -> Result<()> {
        fs::write(self.folder.0.join(".draft"), text)?;
        Ok(fs::rename(self.folder.0.join(".draft"), self.folder.0.join(name))?)
    }

    pub fn serve(&self, number: i64, version: &Path) -> Result<()> {
        self.apply(number, version, false)?;
        wait_for(&format!("version {number}"), || self.serves(STORE, number))
    }

    pub fn serves(&self, store: &str, number: i64) -> bool {
        let latest = &self.record(store)["history"][0];
        latest["version"] == number && latest["swap"] != "Pending"
    }

    pub fn held_version_is_staged(&self) -> bool {
        self.record(STORE)["plan"]["held"][0]["staged"] == true
    }

    /// How many keys the nodes have had to read from their disks.
    pub fn cold_keys(&self) -> Result<f64> {
        self.ports().map(|port| metric(port, "lockstep_cold_keys_total")).sum()
    }

    /// The version that node 0 answers from.
    pub fn version(&self) -> Result<f64> {
        metric(self.port, "lockstep_store_version")
    }

    fn record(&self, store: &str) -> Value {
        let bytes = fs::read(self.folder.0.join(format!("data/stores/{store}.json"))).unwrap_or_default();
        serde_json::from_slice(&bytes).unwrap_or_default()
    }
}

fn metric(port: u16, name: &'static str) -> Result<f64> {
    let mut connection = TcpStream::connect(("127.0.0.1", port + 1))?;
    connection.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
    let metrics = io::read_to_string(connection)?;
    let line = metrics.lines().find(|line| line.starts_with(name));
    Ok(line.and_then(|line| line.rsplit(' ').next()).context(name)?.parse()?)
}

pub fn store_version(number: i64, url: &str, hold: bool) -> Value {
    json!({
        "apiVersion": "lockstep.dev/v1alpha1", "kind": "StoreVersion", "metadata": {"name": STORE},
        "spec": {"cluster": "main", "version": number, "source": {"url": url}, "hold": hold},
    })
}
