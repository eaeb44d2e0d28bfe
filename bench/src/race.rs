//! Warm nodes against the better of Redis and Valkey, each with the same data, by keys for each CPU second of the servers.

use std::slice::from_ref;

use anyhow::{Result, bail};

use crate::data::Dataset;
use crate::load::{Load, Wire};
use crate::machine::Process;
use crate::nodes::Nodes;
use crate::peers::redis::{self, Commands, Server};
use crate::results::Row;
use crate::runs::contest;

pub const UNIT: &str = "keys per CPU second";
const ROUNDS: usize = 5;
const NEGLIGIBLE_COLD_KEYS: f64 = 4.0;

pub fn per_cpu_second(servers: &[Process], work: impl FnOnce() -> Result<f64>) -> Result<f64> {
    let cpu_seconds = || servers.iter().map(Process::cpu_seconds).sum::<Result<f64>>();
    let (before, done) = (cpu_seconds()?, work()?);
    Ok(done / (cpu_seconds()? - before))
}

/// Reads through each node until none needs its disk, and gives that load for the first node.
pub fn warm(nodes: &Nodes, dataset: Dataset) -> Result<Load> {
    warm_with(nodes, Load::new(nodes.port, dataset))
}

pub fn warm_with(nodes: &Nodes, load: Load) -> Result<Load> {
    let batches = Load { batch_keys: 100, readers: 16, ..load };
    for port in nodes.ports() {
        Load { port, ..batches }.run_for(0.5)?;
    }
    from_memory(nodes, || batches.keys_of_a_round()).map(|_| batches)
}

/// Measures again if the host has evicted pages, as some do with idle ones although there is room.
pub fn from_memory(nodes: &Nodes, measure: impl Fn() -> Result<f64>) -> Result<f64> {
    for _ in 0..30 {
        let (before, figure) = (nodes.cold_keys()?, measure()?);
        if nodes.cold_keys()? - before < NEGLIGIBLE_COLD_KEYS {
            return Ok(figure);
        }
        eprintln!("the host evicted pages");
    }
    bail!("the nodes' files do not stay in memory")
}

pub struct Race<'a> {
    pub nodes: &'a Nodes,
    pub peers: &'a [Server; 2],
    pub dataset: Dataset,
    /// How the rows name the nodes.
    pub place: &'a str,
}

impl Race<'_> {
    /// By `redis-benchmark`, to the first node.
    pub fn commands(&self, commands: Commands, least: Option<f64>) -> Result<Row> {
        let ports = [self.nodes.port + 2, self.peers[0].port, self.peers[1].port];
        // It checks no value, so our own reader goes first.
        let checked =
            Load { wire: Wire::Redis, batch_keys: commands.keys, ..Load::new(ports[0], self.dataset) };
        checked.run_for(0.2)?;
        self.row(commands.name, least, |which| redis::benchmark(ports[which], self.dataset, commands))
    }

    /// Against `MGET` from as many readers.
    pub fn batches(&self, name: &str, ours: Load, least: Option<f64>) -> Result<Row> {
        let [redis, valkey] =
            self.peers.each_ref().map(|it| Load { wire: Wire::Redis, port: it.port, ..ours });
        let loads = [ours, redis, valkey];
        self.row(name, least, |which| loads[which].keys_of_a_round())
    }

    fn row(&self, name: &str, least: Option<f64>, read: impl Fn(usize) -> Result<f64>) -> Result<Row> {
        let servers =
            [&self.nodes.processes[..], from_ref(&self.peers[0].process), from_ref(&self.peers[1].process)];
        let [ours, theirs @ ..] = contest::<3>(ROUNDS, |which| {
            from_memory(self.nodes, || per_cpu_second(servers[which], || read(which)))
        })?;
        let measure = format!("{name}, {}, {}", self.place, self.dataset.name);
        let better = usize::from(theirs[1].median() > theirs[0].median());
        let row = Row::of_rates(measure, [&ours, &theirs[better]], UNIT, least);
        Ok(Row { figures: format!("{} ({})", row.figures, self.peers[better].program), ..row })
    }
}
