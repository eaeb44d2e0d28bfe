//! One snapshot of a Delta or Iceberg table, as parts that any thread can read.
//!
//! The projects' own libraries say which files count, and which of their rows are deleted.
#![cfg_attr(not(feature = "lake"), expect(dead_code))]

mod address;
#[cfg(feature = "lake")]
mod readers;

use std::sync::Arc;

use arrow_schema::SchemaRef;
use lockstep_storage::{Access, Location};
use serde::{Deserialize, Serialize};

pub(super) use self::address::Address;
use super::old_calendar::OldCalendar;
use super::part::{Fault, Opener, Part};
use crate::record::layout::{Layout, Style};
use crate::{Columns, Error, Options};

/// An Iceberg REST catalog.
#[derive(Clone, Debug)]
pub struct Catalog {
    pub url: String,
    pub warehouse: Option<String>,
}

/// One state of a table.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Snapshot {
    /// Delta's version, or Iceberg's snapshot id.
    pub name: String,
    /// Also tells apart a table that was made again, and an Iceberg schema that changed after the snapshot.
    pub fingerprint: String,
    pub unix_millis: i64,
}

/// The rows that count in one file.
struct Piece {
    url: String,
    bytes: u64,
    open: Opener,
}

/// `columns` are places in the schema, in order. Batches have only those.
trait Reader: Send + Sync {
    fn snapshot(&self) -> &Snapshot;

    fn folder(&self) -> Option<Location>;

    fn schema(&self) -> SchemaRef;

    /// The oldest first.
    fn pieces(&self, columns: &[usize], options: &Options) -> Result<Vec<Piece>, Fault>;

    /// The rows that came after `earlier`, and those that went; each with their own columns.
    fn changes(&self, earlier: &Snapshot, columns: [&[usize]; 2]) -> Result<[Vec<Piece>; 2], Fault>;
}

/// With its name for messages, and its size.
pub(super) type File = (String, u64, Part);

pub(crate) struct Table {
    shown: String,
    reader: Box<dyn Reader>,
    access: Arc<Access>,
}

impl Table {
    pub(super) fn open(
        shown: &str,
        address: Address,
        snapshot: Option<&str>,
        access: &Access,
    ) -> Result<Self, Error> {
        #[cfg(feature = "lake")]
        let reader = readers::open(address, snapshot, access);
        #[cfg(not(feature = "lake"))]
        let reader = Err::<_, Fault>("it is a Delta or Iceberg table, and this lockstep was compiled without their readers; leave out --no-default-features".into())
            .inspect_err(|_| _ = (address, snapshot));
        let reader = reader.map_err(|fault| Error::file(shown, access.describe(&*fault)))?;
        Ok(Self { shown: shown.into(), reader, access: Arc::new(access.clone()) })
    }

    pub fn snapshot(&self) -> &Snapshot {
        self.reader.snapshot()
    }

    pub fn expect_apart(&self, output: &Location) -> Result<(), Error> {
        if self.reader.folder().is_some_and(|own| output.is_within(&own)) {
            let cause =
                "the output is in this table's folder, where its clean-up would delete it; build to another";
            return Err(Error::file(&self.shown, cause));
        }
        Ok(())
    }

    pub(super) fn files(&self, columns: &Columns, options: &Options) -> Result<Vec<File>, Error> {
        let pieces = self.reader.pieces(&self.used(columns)?, options);
        Ok(self.files_of(pieces.map_err(|fault| Error::file(&self.shown, self.access.describe(&*fault)))?))
    }

    /// The rows that came after `earlier`, and the keys of those that went; or else why they are not known.
    pub(super) fn changes(&self, earlier: &Snapshot, columns: &Columns) -> Result<[Vec<File>; 2], String> {
        let used = |columns| self.used(columns).map_err(|error| error.to_string());
        let pieces = self.reader.changes(earlier, [&used(columns)?, &used(&columns.of_deletes())?]);
        Ok(pieces.map_err(|fault| self.access.describe(&*fault))?.map(|pieces| self.files_of(pieces)))
    }

    fn used(&self, columns: &Columns) -> Result<Vec<usize>, Error> {
        let names = Vec::from_iter(self.reader.schema().fields().iter().map(|field| field.name().clone()));
        let layout = Layout::new(columns, &names, &[], Style::Usual);
        Ok(layout.map_err(|cause| Error::file(&self.shown, cause))?.used())
    }

    fn files_of(&self, mut pieces: Vec<Piece>) -> Vec<File> {
        // A table without rows still has a type.
        if pieces.is_empty() {
            let open: Opener = Box::new(|_| Ok((Box::new(std::iter::empty()), OldCalendar::default())));
            pieces.push(Piece { url: self.shown.clone(), bytes: 0, open });
        }
        let file = |Piece { url, bytes, open }| {
            let part = Part { schema: self.reader.schema(), open, access: self.access.clone() };
            (url, bytes, part)
        };
        pieces.into_iter().map(file).collect()
    }
}
