//! What a copy is of: which store, which of its tables, and which of its versions. No I/O.

use std::collections::BTreeSet;
use std::fmt;

use lockstep_client::{Error, ErrorKind};
use lockstep_proto::v1::pin::To;
use lockstep_proto::v1::{Pin, Table, WaitForVersionsRequest, WaitForVersionsResponse};

use crate::record::{Lineup, News};

const MAX_TABLES: usize = 64;

#[derive(Clone, Debug)]
pub struct Selection {
    pub store: String,
    /// In order. Empty for all that a version has.
    pub tables: Vec<String>,
    pub course: Course,
}

#[derive(Clone, Debug)]
pub enum Course {
    Serving,
    Channel(String),
    Version(i64),
    Digest(String),
}

impl Course {
    pub fn of(Pin { to, channel, .. }: Pin) -> Self {
        match to {
            Some(To::Version(number)) => Self::Version(number),
            Some(To::Digest(digest)) => Self::Digest(digest),
            _ if channel.is_empty() => Self::Serving,
            _ => Self::Channel(channel),
        }
    }

    /// Epochs then mean nothing to a copy.
    pub fn is_pinned(&self) -> bool {
        matches!(self, Self::Version(_) | Self::Digest(_))
    }
}

impl Selection {
    pub fn new(store: &str, tables: BTreeSet<String>, course: Course) -> Result<Self, Error> {
        let is_name = |name: &str| {
            let is_allowed = |letter: char| letter.is_ascii_alphanumeric() || "-_".contains(letter);
            (1..64).contains(&name.len()) && name.chars().all(is_allowed)
        };
        let fault = match tables.iter().find(|name| !is_name(name)) {
            Some(name) => {
                format!("{name:.80?} is no table's name: give it without its store, as in \"users\"")
            }
            None if tables.len() > MAX_TABLES => {
                format!("a version has at most {MAX_TABLES} tables; name fewer")
            }
            None => return Ok(Self { store: store.into(), tables: tables.into_iter().collect(), course }),
        };
        Err(Error::new(ErrorKind::Invalid, fault))
    }

    pub fn covers(&self, table: &str) -> bool {
        self.tables.is_empty() || self.tables.iter().any(|name| name == table)
    }

    /// It names no epoch, since a copy judges that for itself.
    pub fn question(&self, known: u64) -> WaitForVersionsRequest {
        let pin = match self.course.clone() {
            Course::Serving => Pin::default(),
            Course::Channel(channel) => Pin { channel, ..Pin::default() },
            Course::Version(number) => To::Version(number).into(),
            Course::Digest(digest) => To::Digest(digest).into(),
        };
        WaitForVersionsRequest {
            store: self.store.clone(),
            known,
            pin: Some(pin),
            tables: self.tables.clone(),
        }
    }

    pub fn news(&self, answer: WaitForVersionsResponse) -> Result<News, Error> {
        let WaitForVersionsResponse { origin, next, cluster, tables, next_tables, .. } = answer;
        let origin = origin.unwrap_or_default();
        let is_other = match &self.course {
            Course::Version(number) => *number != origin.version,
            Course::Digest(digest) => *digest != origin.digest,
            Course::Serving | Course::Channel(_) => false,
        };
        if is_other {
            let message = "the node is of a release that cannot pin a copy; upgrade the cluster";
            return Err(Error::new(ErrorKind::Unavailable, message));
        }
        let lineup = |digest, tables: Vec<Table>| {
            let is_nameless = tables.is_empty() && self.tables.is_empty();
            let tables = tables.into_iter().map(|table| (table.name, table.digest));
            Lineup { digest, tables: (!is_nameless).then(|| tables.collect()) }
        };
        let is_pinned = self.course.is_pinned();
        Ok(News {
            cluster,
            version: origin.version,
            lineup: lineup(origin.digest, tables),
            epoch: if is_pinned { 0 } else { origin.epoch },
            next: (!next.is_empty() && !is_pinned).then(|| lineup(next, next_tables)),
        })
    }

    /// The error for a table that was asked for by name, and that this version lacks.
    pub fn unmet_by(&self, news: &News) -> Option<Error> {
        let missing =
            self.tables.iter().find(|name| news.lineup.tables().all(|(other, _)| other != *name))?;
        Some(Error::new(ErrorKind::UnknownStore, self.lacks(missing, news.version, &news.lineup)))
    }

    /// Why a version has nothing under a name that this covers.
    pub fn lacks(&self, table: &str, version: i64, lineup: &Lineup) -> String {
        let subject = format!("version {version} of store {}", self.store);
        let names = lineup.tables().map(|(name, _)| name).collect::<Vec<_>>().join(", ");
        let remedy = match lineup.tables {
            _ if table.is_empty() => return format!("{subject} has tables; read one of {names}"),
            None => "it has no tables, so read the store itself".into(),
            Some(_) if self.tables.is_empty() => format!("it has {names}"),
            Some(_) => "describe the store in the cluster to see its tables".into(),
        };
        format!("{subject} has no table {table:.80?}; {remedy}")
    }
}

/// What a folder is marked with. Two selections share a folder only if this is equal, so it never changes.
impl fmt::Display for Selection {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.store)?;
        if !self.tables.is_empty() {
            write!(out, " tables={}", self.tables.join(","))?;
        }
        match &self.course {
            Course::Serving => Ok(()),
            Course::Channel(name) => write!(out, " channel={name}"),
            Course::Version(number) => write!(out, " version={number}"),
            Course::Digest(digest) => write!(out, " digest={digest}"),
        }
    }
}
