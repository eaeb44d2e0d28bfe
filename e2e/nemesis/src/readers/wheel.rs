//! Pooled reads through the wheel's client, which unlike the linked one may be of another release.

use std::io::{self, BufRead, BufReader};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::Duration;

use serde_json::json;

use super::request::Request;
use crate::data::Table;
use crate::rules::answers::Seen;
use crate::wire::{Failure, Origin};

const SCRIPT: &str = include_str!("wheel.py");

/// The process ends by itself, also when this is dropped.
pub struct WheelClient {
    process: Child,
    output: BufReader<ChildStdout>,
    requests: Vec<Request>,
}

/// Times count from [`WheelClient::begin`].
pub struct Read {
    pub request: Request,
    pub started: Duration,
    pub ended: Duration,
    pub outcome: Result<Seen, Failure>,
}

/// When a read started and ended, in seconds, and its version and values or its error.
type Printed = (f64, f64, Result<(i64, Vec<Option<String>>), String>);

impl WheelClient {
    /// Returns once the client has read these tables.
    pub fn start(python: &Path, addresses: &str, deadline: Duration, tables: &[Table]) -> io::Result<Self> {
        let mut command = Command::new(python);
        command.args(["-I", "-B", "-c", SCRIPT, addresses, &deadline.as_secs_f64().to_string()]);
        command.args(tables.iter().map(Table::to_string)).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut process = command.spawn()?;
        let mut output = BufReader::new(process.stdout.take().unwrap());
        output.skip_until(b'\n')?;
        Ok(Self { process, output, requests: Vec::new() })
    }

    /// Has each read start after its delay.
    pub fn begin(&mut self, reads: Vec<(Duration, Request)>) {
        let encode = |(delay, request): &(Duration, Request)| {
            json!([delay.as_secs_f64(), request.table.to_string(), request.keys])
        };
        let text = serde_json::Value::from_iter(reads.iter().map(encode)).to_string();
        // If the process has ended, `finish` says how.
        _ = io::copy(&mut text.as_bytes(), &mut self.process.stdin.take().unwrap());
        self.requests = reads.into_iter().map(|(_, request)| request).collect();
    }

    pub fn finish(mut self) -> io::Result<Vec<Read>> {
        let (text, status) = (io::read_to_string(self.output)?, self.process.wait()?);
        if !status.success() {
            return Err(io::Error::other(status.to_string()));
        }
        let read = |(request, (started, ended, outcome)): (Request, Printed)| Read {
            started: Duration::from_secs_f64(started),
            ended: Duration::from_secs_f64(ended),
            outcome: outcome.map_err(Failure::Broken).and_then(|(version, values)| {
                request.values(Origin { version, ..Origin::default() }, values)
            }),
            request,
        };
        let printed: Vec<Printed> = serde_json::from_str(&text)?;
        Ok(self.requests.into_iter().zip(printed).map(read).collect())
    }
}
