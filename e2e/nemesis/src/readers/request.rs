//! One read, in terms that all protocols share.

use fastrand::Rng;

use crate::data::{Channel, Question, Shape, Table};
use crate::rules::answers::{Context, Seen};
use crate::wire::{Answer, Failure, Origin, Protocol};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Command {
    Get,
    /// `MGET` in Redis.
    Batch,
    /// A batch as Arrow.
    Rows,
    Describe,
    Scan,
    /// Leaves the scan after each page, and resumes from its cursor.
    ResumedScan,
    Exists,
    Strlen,
    Pipeline,
    Transaction,
    /// `MGET` of several tables' keys.
    SplitBatch,
    /// Several of the Rust client's calls, in one version and of any of its tables.
    Snapshot,
    /// Batches of several tables in one request: `ReadMany`, `POST /v1/read` or `read_many`.
    Many,
    /// The same, all as rows.
    ManyRows,
}

impl Command {
    /// What a protocol can do, or the Rust client for `None`. Those that come more than once are used more often.
    pub fn all(protocol: Option<Protocol>) -> &'static [Self] {
        use Command::*;
        match protocol {
            Some(Protocol::Grpc) => {
                &[Get, Get, Get, Batch, Batch, Rows, Rows, Describe, Scan, ResumedScan, Many, Many, ManyRows]
            }
            Some(Protocol::Http) => &[Get, Get, Batch, Batch, Describe, Many, Many, ManyRows],
            Some(Protocol::Redis) => {
                &[Get, Batch, Exists, Strlen, Pipeline, SplitBatch, Transaction, Transaction, Transaction]
            }
            None => &[
                Get, Get, Batch, Batch, Rows, Rows, Describe, Scan, Snapshot, Snapshot, Many, Many, ManyRows,
            ],
        }
    }

    pub fn reads_several_tables(self) -> bool {
        matches!(self, Self::Transaction | Self::SplitBatch | Self::Snapshot | Self::Many | Self::ManyRows)
    }

    pub fn holds_a_version(self) -> bool {
        matches!(self, Self::Scan | Self::ResumedScan | Self::Snapshot)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Pin {
    MinEpoch(u64),
    Version(i64),
    /// With the version that it names. Where a protocol has no such pin, the version is used.
    Digest(i64, String),
}

#[derive(Clone, Debug)]
pub struct Request {
    pub command: Command,
    pub table: Table,
    /// Batches of further tables, which take their pins and their channel from this one.
    pub others: Vec<Request>,
    /// Commands for a single key take the first.
    pub keys: Vec<String>,
    pub pin: Option<Pin>,
    /// Empty beside a pin to a version.
    pub channel: Channel,
    /// Redis has no transforms, and ignores it.
    pub shape: Shape,
}

impl Request {
    /// Unpinned, for whole values, and with no keys yet.
    pub fn new(command: Command, table: Table) -> Self {
        let (others, keys) = (Vec::new(), Vec::new());
        Self { command, table, others, keys, pin: None, channel: "", shape: Shape::Whole }
    }

    pub fn random(command: Command, table: Table, random: &mut Rng) -> Self {
        let most = if random.u8(..8) == 0 { 150 } else { 12 };
        let keys = (0..random.usize(1..=most)).map(|_| table.random_key(random)).collect();
        let shape = [Shape::Field, Shape::Items, Shape::Bytes].get(random.usize(..6)).copied();
        let command = match (command, table.types()) {
            (Command::Rows, None) => Command::Batch,
            (Command::ManyRows, None) => Command::Many,
            _ => command,
        };
        let is_rows = matches!(command, Command::Rows | Command::ManyRows);
        let shape = shape.filter(|&shape| !is_rows || shape == Shape::Field);
        Self { keys, shape: shape.unwrap_or(Shape::Whole), ..Self::new(command, table) }
    }

    /// Also reads those of these tables that the command and the pin allow.
    pub fn across(mut self, tables: impl IntoIterator<Item = Table>, random: &mut Rng) -> Self {
        use Command::*;
        let is_for_one_store = self.command == Snapshot || self.version().is_some();
        for table in tables.into_iter().filter(|table| !is_for_one_store || table.store == self.table.store) {
            self.others.push(match self.command {
                Transaction | SplitBatch => Self::random(Batch, table, random),
                Snapshot => Self { shape: self.shape, ..Self::random(Batch, table, random) },
                Many => Self::random(if random.bool() { Batch } else { Rows }, table, random),
                ManyRows if table.types().is_some() => Self::random(Rows, table, random),
                _ => continue,
            });
        }
        self
    }

    /// A `Batch` or `Rows` for each table that it reads, its own first.
    pub fn parts(&self) -> Vec<Self> {
        let command = if self.command == Command::ManyRows { Command::Rows } else { Command::Batch };
        let other = |other: &Self| {
            let pin = self.pin.clone().filter(|_| other.table.store == self.table.store);
            Self { pin, channel: self.channel, ..other.clone() }
        };
        let own = Self { command, others: Vec::new(), ..self.clone() };
        [own].into_iter().chain(self.others.iter().map(other)).collect()
    }

    /// What an answer is judged by, in any protocol.
    pub fn context(&self) -> Context {
        Context { pinned: self.version(), channel: self.channel, ..Context::default() }
    }

    pub fn version(&self) -> Option<i64> {
        match self.pin {
            Some(Pin::Version(version) | Pin::Digest(version, _)) => Some(version),
            Some(Pin::MinEpoch(_)) | None => None,
        }
    }

    pub fn min_epoch(&self) -> u64 {
        if let Some(Pin::MinEpoch(epoch)) = self.pin { epoch } else { 0 }
    }

    /// The answer to a `Get` or a `Batch`.
    pub fn values(&self, origin: Origin, values: Vec<Option<String>>) -> Result<Seen, Failure> {
        let asked = if self.command == Command::Get { 1 } else { self.keys.len() };
        if values.len() != asked {
            return Err(Failure::Malformed(format!("{} values for {asked} keys", values.len())));
        }
        let item = |(key, value): (&String, _)| (self.table, Question::Value(key.clone(), self.shape), value);
        let items = self.keys.iter().zip(values).map(item).collect();
        Ok(Seen { store: self.table.store, origins: vec![origin], items })
    }

    /// The answers to its [`Self::parts`], joined for each store. `decode` gives one's origin and values.
    pub fn answers<T>(
        &self,
        answers: Vec<T>,
        decode: impl Fn(&Self, T) -> Result<Answer, Failure>,
    ) -> Result<Vec<Seen>, Failure> {
        let parts = self.parts();
        if answers.len() != parts.len() {
            return Err(Failure::Malformed(format!("{} answers to {} reads", answers.len(), parts.len())));
        }
        let seen = |(part, answer): (&Self, T)| {
            decode(part, answer).and_then(|it| part.values(it.origin, it.values))
        };
        parts.iter().zip(answers).map(seen).collect::<Result<Vec<_>, _>>().map(Seen::by_store)
    }

    pub fn count(&self, origin: Origin, records: u64) -> Seen {
        let items = vec![(self.table, Question::Records, Some(records.to_string()))];
        Seen { store: self.table.store, origins: vec![origin], items }
    }

    /// A whole scan, in which no record may be missing or come twice.
    pub fn records(&self, origin: Origin, mut records: Vec<(String, String)>) -> Seen {
        let mut seen = self.count(origin, records.len() as u64);
        records.sort();
        records.dedup_by(|one, other| one.0 == other.0);
        seen.items.push((self.table, Question::Records, Some(records.len().to_string())));
        seen.items.extend(
            records
                .into_iter()
                .map(|(key, value)| (self.table, Question::Value(key, self.shape), Some(value))),
        );
        seen
    }
}
