//! A cluster of Redis or Valkey, with one copy of each key.

use std::process::Command;

use anyhow::Result;
use redis::cluster::{ClusterClient, cluster_pipe};

use crate::data::{Dataset, key};
use crate::machine::{ONE_CORE, Process, Scratch, free_ports, run, seconds, wait_for};

const KEYS_PER_PIPELINE: u64 = 10_000;

pub struct Shards {
    pub program: &'static str,
    pub processes: Vec<Process>,
    pub port: u16,
    pub load_seconds: f64,
    _folder: Scratch,
}

pub fn client(port: u16) -> Result<ClusterClient> {
    Ok(ClusterClient::new([format!("redis://127.0.0.1:{port}")])?)
}

impl Shards {
    pub fn start(program: &'static str, count: u16, dataset: Dataset) -> Result<Self> {
        let (port, folder) = (free_ports(), Scratch::new(program)?);
        let start = |port: u16| {
            let bus = port + count;
            let flags = format!(
                "--port {port} --cluster-enabled yes --cluster-port {bus} --cluster-config-file {port}"
            );
            let mut command = ONE_CORE.command(program);
            command.current_dir(&folder.0).args(["--bind", "127.0.0.1", "--save", ""]);
            Process::listening(command.args(flags.split(' ')), port)
        };
        let (ports, cli) = (port..port + count, || Command::new("redis-cli"));
        let processes = ports.clone().map(start).collect::<Result<_>>()?;
        let addresses = ports.clone().map(|port| format!("127.0.0.1:{port}"));
        run(cli().args(["--cluster", "create"]).args(addresses).arg("--cluster-yes"))?;
        let is_ready = |port: u16| {
            run(cli().args(["-p", &port.to_string(), "cluster", "info"]))
                .is_ok_and(|info| info.contains("cluster_state:ok"))
        };
        wait_for("the shards", || ports.clone().all(is_ready))?;

        let mut connection = client(port)?.get_connection()?;
        let load = |first: u64| {
            let mut pipeline = cluster_pipe();
            for number in first..first + KEYS_PER_PIPELINE {
                pipeline.set(&key(number), dataset.value(number, 0)).ignore();
            }
            Ok(pipeline.exec(&mut connection)?)
        };
        let load_seconds =
            seconds(|| (0..dataset.records).step_by(KEYS_PER_PIPELINE as usize).try_for_each(load))?;
        Ok(Self { program, processes, port, load_seconds, _folder: folder })
    }
}
