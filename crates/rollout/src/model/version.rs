//! A version and its tables. One that is given by a single `source` has one table, whose name is empty.

use lockstep_format::digest_of;
use serde::{Deserialize, Serialize};

pub const MAX_TABLES: usize = 64;

/// One built folder, as its manifest describes it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Table {
    pub name: String,
    pub url: String,
    /// `sha256:…` of the manifest.
    pub digest: String,
    pub partitions: u32,
    pub records: u64,
    pub bytes: u64,
}

/// What is swapped as one. With a nameless table, all but the number is that table's.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Version {
    pub number: i64,
    /// With named tables this is no URL, but is equal for two versions whose tables lie in the same folders.
    pub url: String,
    pub digest: String,
    pub records: u64,
    pub bytes: u64,
}

/// Where one table of a version came from.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Source {
    pub table: String,
    pub url: String,
    pub digest: String,
}

impl Version {
    pub fn of<'a>(number: i64, tables: impl IntoIterator<Item = &'a Table>) -> Self {
        let tables: Vec<&Table> = tables.into_iter().collect();
        let sum = |count: fn(&Table) -> u64| tables.iter().map(|it| count(it)).fold(0, u64::saturating_add);
        Self {
            number,
            url: joint_url(tables.iter().map(|table| (&*table.name, &*table.url))),
            digest: joint_digest(tables.iter().map(|table| (&*table.name, &*table.digest))),
            records: sum(|table| table.records),
            bytes: sum(|table| table.bytes),
        }
    }
}

impl From<&Table> for Source {
    fn from(Table { name, url, digest, .. }: &Table) -> Self {
        Self { table: name.clone(), url: url.clone(), digest: digest.clone() }
    }
}

/// A version's digest, from the name and digest of each table. Fixed for good: readers and `Store`s hold it.
pub fn joint_digest<'a>(tables: impl IntoIterator<Item = (&'a str, &'a str)>) -> String {
    join(tables, digest_of)
}

pub(crate) fn joint_url<'a>(tables: impl IntoIterator<Item = (&'a str, &'a str)>) -> String {
    let trimmed = |(name, url): (&'a str, &'a str)| {
        (name, if name.is_empty() { url } else { url.trim_end_matches('/') })
    };
    join(tables.into_iter().map(trimmed), |lines| digest_of(lines).replace("sha256", "tables"))
}

fn join<'a>(tables: impl IntoIterator<Item = (&'a str, &'a str)>, hash: fn(&[u8]) -> String) -> String {
    let mut tables: Vec<_> = tables.into_iter().collect();
    if let [("", only)] = tables[..] {
        return only.into();
    }
    tables.sort_unstable();
    hash(tables.iter().flat_map(|(name, value)| [name, " ", value, "\n"]).collect::<String>().as_bytes())
}
