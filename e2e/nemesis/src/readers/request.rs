//! One read, in terms that all protocols share.

use fastrand::Rng;

use crate::data::{Question, Shape, Store};
use crate::rules::answers::Seen;
use crate::wire::{Failure, Origin, Protocol};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
    /// `MGET` of several stores' keys.
    SplitBatch,
    /// Several of the Rust client's calls, in one version.
    Snapshot,
}

impl Command {
    /// What a protocol can do, or the Rust client for `None`. Those that come more than once are used more often.
    pub fn all(protocol: Option<Protocol>) -> &'static [Self] {
        use Command::*;
        match protocol {
            Some(Protocol::Grpc) => &[Get, Get, Get, Batch, Batch, Rows, Rows, Describe, Scan, ResumedScan],
            Some(Protocol::Http) => &[Get, Get, Batch, Batch, Describe],
            Some(Protocol::Redis) => {
                &[Get, Batch, Exists, Strlen, Pipeline, SplitBatch, Transaction, Transaction, Transaction]
            }
            None => &[Get, Get, Batch, Batch, Rows, Rows, Describe, Scan, Snapshot],
        }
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
    pub store: Store,
    /// Further stores, for a transaction or a split batch.
    pub others: Vec<Store>,
    /// Commands for a single key take the first.
    pub keys: Vec<String>,
    pub pin: Option<Pin>,
    /// Redis has no transforms, and ignores it.
    pub shape: Shape,
}

impl Request {
    /// Unpinned, for whole values, and with no keys yet.
    pub fn new(command: Command, store: Store) -> Self {
        Self { command, store, others: Vec::new(), keys: Vec::new(), pin: None, shape: Shape::Whole }
    }

    pub fn random(command: Command, store: Store, random: &mut Rng) -> Self {
        let most = if random.u8(..8) == 0 { 150 } else { 12 };
        let keys = (0..random.usize(1..=most)).map(|_| store.random_key(random)).collect();
        let shape = [Shape::Field, Shape::Items, Shape::Bytes].get(random.usize(..6)).copied();
        let command =
            if command == Command::Rows && store.types().is_none() { Command::Batch } else { command };
        let shape = shape.filter(|&shape| command != Command::Rows || shape == Shape::Field);
        Self { keys, shape: shape.unwrap_or(Shape::Whole), ..Self::new(command, store) }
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
        let questions = self.keys.iter().map(|key| Question::Value(key.clone(), self.shape));
        Ok(Seen { store: self.store, origin: Some(origin), items: questions.zip(values).collect() })
    }

    pub fn count(&self, origin: Origin, records: u64) -> Seen {
        let items = vec![(Question::Records, Some(records.to_string()))];
        Seen { store: self.store, origin: Some(origin), items }
    }

    /// A whole scan, in which no record may be missing or come twice.
    pub fn records(&self, origin: Origin, mut records: Vec<(String, String)>) -> Seen {
        let mut seen = self.count(origin, records.len() as u64);
        records.sort();
        records.dedup_by(|one, other| one.0 == other.0);
        seen.items.push((Question::Records, Some(records.len().to_string())));
        seen.items
            .extend(records.into_iter().map(|(key, value)| (Question::Value(key, self.shape), Some(value))));
        seen
    }
}
