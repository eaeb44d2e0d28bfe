//! What a node uses, by the kernel's account and by its own.

use std::fs;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::time::Duration;

const PATIENCE: Duration = Duration::from_secs(10);
/// The unit of times in `/proc`, on every architecture.
const TICK: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    /// Resident memory that is no mapped file.
    pub anonymous_bytes: u64,
    pub threads: u64,
    pub descriptors: u64,
    /// Files that are deleted, but whose space a mapping still holds.
    pub deleted_mappings: u64,
    pub cpu: Duration,
}

impl Usage {
    /// `None` once the process has ended.
    pub fn of(pid: u32) -> Option<Self> {
        let read = |name: &str| fs::read_to_string(format!("/proc/{pid}/{name}")).ok();
        let (status, stat) = (read("status")?, read("stat")?);
        let field = |name: &str| -> Option<u64> {
            status.lines().find_map(|line| line.strip_prefix(name))?.split_whitespace().next()?.parse().ok()
        };
        // Not the binary, which a build may replace.
        let is_deleted = |line: &&str| line.contains("/files/") && line.ends_with("(deleted)");
        let times = stat.rsplit_once(')')?.1.split_whitespace().skip(11).take(2);
        Some(Self {
            anonymous_bytes: field("RssAnon:")? << 10,
            threads: field("Threads:")?,
            descriptors: fs::read_dir(format!("/proc/{pid}/fd")).ok()?.count() as u64,
            deleted_mappings: read("maps")?.lines().filter(is_deleted).count() as u64,
            cpu: TICK * times.map(|ticks| ticks.parse::<u32>().ok()).sum::<Option<u32>>()?,
        })
    }
}

/// The text of `/metrics`.
#[derive(Clone, Debug)]
pub struct Metrics(pub String);

impl Metrics {
    /// Adds up the series that start with `prefix`, such as `lockstep_store_epoch{store="a"}`; `None` if
    /// there is none.
    pub fn sum(&self, prefix: &str) -> Option<f64> {
        let lines = self.0.lines().filter(|line| line.starts_with(prefix));
        lines.filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok()).reduce(|sum, value| sum + value)
    }
}

/// The body of a page, if it answers 200. It blocks, for callers that have no runtime.
pub(super) fn page(port: u16, path: &str) -> Option<String> {
    let mut stream = TcpStream::connect_timeout(&(Ipv4Addr::LOCALHOST, port).into(), PATIENCE).ok()?;
    stream.set_read_timeout(Some(PATIENCE)).ok()?;
    let request = format!("GET {path} HTTP/1.1\r\nhost: node\r\nconnection: close\r\n\r\n");
    stream.write_all(request.as_bytes()).ok()?;
    let mut text = String::new();
    stream.read_to_string(&mut text).ok()?;
    Some(text.strip_prefix("HTTP/1.1 200")?.split_once("\r\n\r\n")?.1.into())
}
