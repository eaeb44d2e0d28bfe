//! The first half of the external sort: each thread gathers records, and spills them as sorted runs.
//!
//! Runs are sorted by hash, which serves any partition count, so the count is chosen afterwards.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use lockstep_format::{KeyHash, MAX_KEY_BYTES, MAX_PARTITIONS, MAX_VALUE_BYTES, prefetch};

use crate::Error;

pub(crate) const HEADER_BYTES: usize = 24;
const WRITE_BUFFER_BYTES: usize = 256 << 10;
const PREFETCH_DISTANCE: usize = 12;
const PREFETCH_BYTES: usize = 192;

/// Where a record came from: a file's number, and a line or row in it. Ordered as the input is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Origin(u64);

impl Origin {
    const ROW_BITS: u32 = 40;

    pub fn new(file: usize, row: u64) -> Self {
        Self((file as u64) << Self::ROW_BITS | row)
    }

    pub fn file(self) -> usize {
        (self.0 >> Self::ROW_BITS) as usize
    }

    pub fn row(self) -> u64 {
        self.0 & ((1 << Self::ROW_BITS) - 1)
    }
}

/// A record while it is sorted: hash, origin, two lengths, key, value. The slice may go on past its end.
#[derive(Clone, Copy)]
pub(crate) struct Item<'a>(pub &'a [u8]);

impl<'a> Item<'a> {
    #[inline]
    fn word(self, number: usize) -> u64 {
        u64::from_ne_bytes(self.0.as_chunks().0[number])
    }

    #[inline]
    pub fn hash(self) -> KeyHash {
        KeyHash(self.word(0))
    }

    #[inline]
    pub fn origin(self) -> Origin {
        Origin(self.word(1))
    }

    #[inline]
    fn key_end(self) -> usize {
        HEADER_BYTES + (self.word(2) >> 32) as usize
    }

    #[inline]
    pub fn size(self) -> usize {
        self.key_end() + self.word(2) as u32 as usize
    }

    #[inline]
    pub fn key(self) -> &'a [u8] {
        &self.0[HEADER_BYTES..self.key_end()]
    }

    #[inline]
    pub fn value(self) -> &'a [u8] {
        &self.0[self.key_end()..self.size()]
    }
}

/// Items in memory, with the hash and offset of each.
#[derive(Default)]
pub(crate) struct Buffer {
    items: Vec<u8>,
    order: Vec<(KeyHash, usize)>,
}

impl Buffer {
    fn bytes(&self) -> usize {
        self.items.len() + size_of_val(self.order.as_slice())
    }

    fn sort(&mut self) {
        self.order.sort_unstable_by_key(|&(hash, _)| hash);
        let item = |offset| Item(&self.items[offset..]);
        for same_hash in self.order.chunk_by_mut(|left, right| left.0 == right.0).filter(|run| run.len() > 1)
        {
            same_hash.sort_unstable_by_key(|&(_, offset)| (item(offset).key(), item(offset).origin()));
        }
    }

    /// The item at a position of the sorted order, which is expected to be read from front to back.
    #[inline]
    pub fn item(&self, position: usize) -> Item<'_> {
        Item(&self.items[self.order[position].1..])
    }

    #[inline]
    pub fn prefetch_after(&self, position: usize) {
        if let Some(&(_, offset)) = self.order.get(position + PREFETCH_DISTANCE) {
            prefetch(&self.items[offset..self.items.len().min(offset + PREFETCH_BYTES)]);
        }
    }

    pub fn positions(&self, partition: u32, count: u32) -> Range<usize> {
        let before = |partition| self.order.partition_point(|(hash, _)| hash.partition(count) < partition);
        before(partition)..before(partition + 1)
    }
}

/// A sorted run in a temporary file. It is followed there by the offset of each 4096th of the hash range.
pub(crate) struct Spill {
    pub file: Arc<File>,
    table_at: u64,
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

pub(crate) struct Sorter {
    buffer: Buffer,
    limit_bytes: usize,
    temp_dir: PathBuf,
    spills: Vec<Spill>,
    spilled_bytes: u64,
    records: u64,
    bytes: u64,
}

impl Sorter {
    pub fn new(limit_bytes: usize, temp_dir: &Path) -> Self {
        let (buffer, temp_dir) = (Buffer::default(), temp_dir.to_owned());
        Self { buffer, limit_bytes, temp_dir, spills: Vec::new(), spilled_bytes: 0, records: 0, bytes: 0 }
    }

    #[inline]
    pub fn push(&mut self, key: &[u8], value: &[u8], origin: Origin) -> Result<(), Error> {
        check_sizes(key, value)?;
        let (hash, buffer) = (KeyHash::of(key), &mut self.buffer);
        buffer.order.push((hash, buffer.items.len()));
        let header = [hash.0, origin.0, (key.len() as u64) << 32 | value.len() as u64];
        buffer.items.extend_from_slice(header.map(u64::to_ne_bytes).as_flattened());
        buffer.items.extend_from_slice(key);
        buffer.items.extend_from_slice(value);
        self.records += 1;
        self.bytes += (key.len() + value.len()) as u64;
        if buffer.bytes() >= self.limit_bytes {
            self.buffer.sort();
            self.spill()?;
        }
        Ok(())
    }

    /// Sorts what is still in memory. Call it on the thread that pushed, so that all sort at once.
    pub fn seal(&mut self) {
        self.buffer.sort();
        self.buffer.items.shrink_to_fit();
        self.buffer.order.shrink_to_fit();
    }

    fn spill(&mut self) -> Result<(), Error> {
        let spill = self.write_run().map_err(Error::scratch(&self.temp_dir))?;
        self.spills.push(spill);
        self.buffer.items.clear();
        self.buffer.order.clear();
        Ok(())
    }

    fn write_run(&mut self) -> io::Result<Spill> {
        // One file for all of a thread's runs, and without a name, so that a killed build leaves nothing.
        let file = match self.spills.last() {
            Some(spill) => spill.file.clone(),
            None => Arc::new(tempfile::tempfile_in(&self.temp_dir)?),
        };
        let mut out = BufWriter::with_capacity(WRITE_BUFFER_BYTES, file.clone());
        let (mut table, mut offset) = (Vec::new(), self.spilled_bytes);
        for position in 0..self.buffer.order.len() {
            self.buffer.prefetch_after(position);
            let item = self.buffer.item(position);
            table.resize(item.hash().partition(MAX_PARTITIONS) as usize + 1, offset.to_ne_bytes());
            out.write_all(&item.0[..item.size()])?;
            offset += item.size() as u64;
        }
        table.resize(MAX_PARTITIONS as usize + 1, offset.to_ne_bytes());
        out.write_all(table.as_flattened())?;
        out.flush()?;
        self.spilled_bytes = offset + table.as_flattened().len() as u64;
        Ok(Spill { file, table_at: offset })
    }
}

#[inline]
pub(crate) fn check_sizes(key: &[u8], value: &[u8]) -> Result<(), lockstep_format::Error> {
    if key.len() > MAX_KEY_BYTES {
        return Err(lockstep_format::Error::KeyTooLarge(key.len()));
    }
    if value.len() > MAX_VALUE_BYTES {
        return Err(lockstep_format::Error::ValueTooLarge(value.len()));
    }
    Ok(())
}

/// All threads' runs.
#[derive(Default)]
pub(crate) struct Runs {
    pub buffers: Vec<Buffer>,
    pub spills: Vec<Spill>,
    pub records: u64,
    /// Of keys and values.
    pub bytes: u64,
}

impl Runs {
    /// Takes sealed sorters.
    pub fn of(sorters: impl IntoIterator<Item = Sorter>) -> Self {
        let mut runs = Self::default();
        for sorter in sorters {
            runs.buffers.push(sorter.buffer);
            runs.spills.extend(sorter.spills);
            runs.records += sorter.records;
            runs.bytes += sorter.bytes;
        }
        runs
    }

    pub fn held_bytes(&self) -> usize {
        self.buffers.iter().map(Buffer::bytes).sum()
    }
}
