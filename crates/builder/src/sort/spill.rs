//! Runs in a temporary file.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use lockstep_format::{KeyHash, MAX_PARTITIONS};

const WRITE_BUFFER_BYTES: usize = 256 << 10;

/// A sorted run in a temporary file. It is followed there by the offset of each 4096th of the hash range.
pub(crate) struct Spill {
    pub file: Arc<File>,
    table_at: u64,
    end: u64,
}

impl Spill {
    /// Bytes that hold the partition's items, and some of its neighbours' unless `count` divides 4096.
    pub fn range(&self, partition: u32, count: u32) -> io::Result<Range<u64>> {
        let offset = |slice: u32| {
            let mut bytes = [0; 8];
            self.file.read_exact_at(&mut bytes, self.table_at + 8 * u64::from(slice))?;
            io::Result::Ok(u64::from_ne_bytes(bytes))
        };
        Ok(offset(partition * MAX_PARTITIONS / count)?
            ..offset(((partition + 1) * MAX_PARTITIONS).div_ceil(count))?)
    }
}

pub(crate) struct SpillWriter {
    out: BufWriter<Arc<File>>,
    table: Vec<[u8; 8]>,
    offset: u64,
}

impl SpillWriter {
    /// One file takes all of a thread's runs. It has no name, so that a killed build leaves nothing.
    pub fn after(last: Option<&Spill>, temp_dir: &Path) -> io::Result<Self> {
        let (file, offset) = match last {
            Some(last) => (last.file.clone(), last.end),
            None => (Arc::new(tempfile::tempfile_in(temp_dir)?), 0),
        };
        Ok(Self { out: BufWriter::with_capacity(WRITE_BUFFER_BYTES, file), table: Vec::new(), offset })
    }

    /// Adds an item, or the next part of one.
    #[inline]
    pub fn push(&mut self, hash: KeyHash, bytes: &[u8]) -> io::Result<()> {
        self.table.resize(hash.partition(MAX_PARTITIONS) as usize + 1, self.offset.to_ne_bytes());
        self.offset += bytes.len() as u64;
        self.out.write_all(bytes)
    }

    pub fn finish(mut self) -> io::Result<Spill> {
        self.table.resize(MAX_PARTITIONS as usize + 1, self.offset.to_ne_bytes());
        self.out.write_all(self.table.as_flattened())?;
        let end = self.offset + self.table.as_flattened().len() as u64;
        Ok(Spill { file: self.out.into_inner()?, table_at: self.offset, end })
    }
}
