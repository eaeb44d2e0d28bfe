//! Where a scan goes on. It is the same in every copy of a version.

use std::fmt;

use lockstep_format::KeyHash;
use tonic::Status;

#[derive(Clone, Copy)]
pub struct Cursor<'a> {
    /// The version's.
    pub digest: &'a str,
    /// Empty where the version names none.
    pub table: &'a str,
    pub partition: u32,
    pub position: u64,
}

/// With a checksum, since reading from a made-up position would look like damage.
impl fmt::Display for Cursor<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { digest, table, partition, position } = self;
        let text =
            format!("{digest}/{partition}/{position}{}{table}", if table.is_empty() { "" } else { "/" });
        write!(out, "{text}/{:08x}", KeyHash::of(text.as_bytes()).0 as u32)
    }
}

impl<'a> Cursor<'a> {
    /// For a scan of `table`. `None` for the empty text, with which a scan starts.
    pub fn parse(text: &'a str, table: &'a str) -> Result<Option<Self>, Status> {
        let parse = || {
            let mut parts = text.split('/');
            let (digest, partition, position) = (parts.next()?, parts.next()?, parts.next()?);
            Some(Self { digest, table, partition: partition.parse().ok()?, position: position.parse().ok()? })
        };
        match parse().filter(|cursor| cursor.to_string() == text) {
            None if !text.is_empty() => {
                let scan = if table.is_empty() { "a scan" } else { "a scan of this table" };
                Err(Status::invalid_argument(format!("the cursor is not one that {scan} gave")))
            }
            cursor => Ok(cursor),
        }
    }

    /// After a page that ended at this position, or with `None` at its partition's end.
    pub fn next(self, position: Option<u64>, partition_count: u32) -> Option<Self> {
        let next = position.map_or(Self { partition: self.partition + 1, position: 0, ..self }, |position| {
            Self { position, ..self }
        });
        (next.partition < partition_count).then_some(next)
    }
}
