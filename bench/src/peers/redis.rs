//! Redis and Valkey, and as much of a client as the benchmark needs.

use std::io::Write;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::data::{Dataset, Key, key};
use crate::machine::{ONE_CORE, Process, block_on, free_ports, run};

pub const PROGRAMS: [&str; 2] = ["redis-server", "valkey-server"];

pub struct Server {
    pub program: &'static str,
    pub process: Process,
    pub port: u16,
}

pub fn start_empty(program: &str, port: u16) -> Result<Process> {
    let mut command = ONE_CORE.command(program);
    Process::listening(command.args(["--bind", "127.0.0.1", "--save", "", "--port", &port.to_string()]), port)
}

/// One of each program.
pub fn start_both(dataset: Dataset) -> Result<[Server; 2]> {
    Ok([start(PROGRAMS[0], dataset)?, start(PROGRAMS[1], dataset)?])
}

fn start(program: &'static str, dataset: Dataset) -> Result<Server> {
    let port = free_ports();
    let process = start_empty(program, port)?;
    block_on(async {
        let mut connection = Connection::open(port).await?;
        for first in (0..dataset.records).step_by(1_000) {
            let words: Vec<_> = (first..first + 1_000)
                .flat_map(|number| [key(number).into(), dataset.value(number, 0)])
                .collect();
            connection.send("MSET", &words).await?;
            ensure!(connection.line().await? == "+OK", "Redis refused the data");
        }
        Ok(Server { program, process, port })
    })
}

/// What `redis-benchmark` sends on each of its 50 connections.
#[derive(Clone, Copy)]
pub struct Commands {
    pub name: &'static str,
    pub keys: usize,
    pub pipeline: usize,
    /// On all connections together, in one run.
    pub count: usize,
}

pub const GET: Commands = Commands { name: "`GET`", keys: 1, pipeline: 1, count: 80_000 };
pub const PIPELINED_GET: Commands =
    Commands { name: "`GET` in pipelines of 16", pipeline: 16, count: 480_000, ..GET };
pub const MGET: Commands = Commands { name: "`MGET` of 100", keys: 100, count: 8_000, ..GET };

/// Gives the number of keys that were read. It stops at an error, but checks no value.
pub fn benchmark(port: u16, dataset: Dataset, commands: Commands) -> Result<f64> {
    let Commands { keys, pipeline, count, .. } = commands;
    let mut command = Command::new("redis-benchmark");
    command.args(["--csv", "-h", "127.0.0.1", "-p", &port.to_string(), "-n", &count.to_string()]);
    command.args(["-P", &pipeline.to_string(), "-r", &dataset.records.to_string()]);
    run(command.arg(if keys == 1 { "GET" } else { "MGET" }).args(vec!["__rand_int__"; keys]))?;
    Ok((keys * count) as f64)
}

pub struct Connection {
    stream: BufReader<TcpStream>,
    line: String,
    bytes: Vec<u8>,
}

impl Connection {
    pub async fn open(port: u16) -> Result<Self> {
        let stream = TcpStream::connect(("127.0.0.1", port)).await?;
        stream.set_nodelay(true)?;
        Ok(Self { stream: BufReader::with_capacity(1 << 17, stream), line: String::new(), bytes: Vec::new() })
    }

    pub async fn open_with(port: u16, token: Option<&str>) -> Result<Self> {
        let mut connection = Self::open(port).await?;
        if let Some(token) = token {
            connection.send("AUTH", &[token]).await?;
            ensure!(connection.line().await? == "+OK", "the token was refused");
        }
        Ok(connection)
    }

    async fn send(&mut self, command: &str, words: &[impl AsRef<[u8]>]) -> Result<()> {
        self.bytes.clear();
        self.put(command, words)?;
        Ok(self.stream.write_all(&self.bytes).await?)
    }

    fn put(&mut self, command: &str, words: &[impl AsRef<[u8]>]) -> Result<()> {
        write!(self.bytes, "*{}\r\n", words.len() + 1)?;
        for word in [command.as_bytes()].into_iter().chain(words.iter().map(AsRef::as_ref)) {
            write!(self.bytes, "${}\r\n", word.len())?;
            self.bytes.extend_from_slice(word);
            self.bytes.extend_from_slice(b"\r\n");
        }
        Ok(())
    }

    async fn line(&mut self) -> Result<&str> {
        self.line.clear();
        self.stream.read_line(&mut self.line).await?;
        Ok(self.line.trim_end())
    }

    /// Reads keys that are present with `MGET`, and checks their values.
    pub async fn check(&mut self, dataset: Dataset, keys: &[Key]) -> Result<()> {
        self.send("MGET", keys).await?;
        ensure!(self.line().await? == format!("*{}", keys.len()), "MGET answered {}", self.line);
        self.check_values(dataset, keys).await
    }

    /// The same with a pipeline of `GET`s.
    pub async fn check_pipeline(&mut self, dataset: Dataset, keys: &[Key]) -> Result<()> {
        self.bytes.clear();
        keys.iter().try_for_each(|key| self.put("GET", &[key]))?;
        self.stream.write_all(&self.bytes).await?;
        self.check_values(dataset, keys).await
    }

    async fn check_values(&mut self, dataset: Dataset, keys: &[Key]) -> Result<()> {
        for key in keys {
            let length: usize =
                self.line().await?.trim_start_matches('$').parse().context("a key is absent")?;
            self.bytes.resize(length + 2, 0);
            self.stream.read_exact(&mut self.bytes).await?;
            dataset.check(key, Some(&self.bytes[..length]))?;
        }
        Ok(())
    }
}
