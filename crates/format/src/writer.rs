//! Writes one partition.

use std::io::Write;

use crate::index::{self, Entry};
use crate::record::DATA_MAGIC;
use crate::{Error, FileInfo, KeyHash, MAX_PARTITIONS, Md5Hasher, PartitionInfo, Record, Value};

/// Whole pieces at whole offsets are the cheapest to write.
const PIECE_BYTES: usize = 256 << 10;

/// What a [`PartitionWriter`] holds until its index is laid out, if no record is larger than a piece.
pub const fn writer_memory_bytes(records: usize) -> usize {
    records * size_of::<Entry>() + 4 * PIECE_BYTES
}

/// Streams records to a data file, and lays out the index at the end. It buffers by itself.
pub struct PartitionWriter<W> {
    number: u32,
    count: u32,
    data: W,
    buffer: Vec<u8>,
    hasher: Md5Hasher,
    entries: Vec<Entry>,
    last_key: Vec<u8>,
}

/// A finished partition: its index file, and its entry for the manifest.
#[derive(Debug)]
pub struct Written {
    pub index: Vec<u8>,
    pub info: PartitionInfo,
}

impl<W: Write> PartitionWriter<W> {
    /// Starts partition `number` of `count`.
    pub fn new(number: u32, count: u32, data: W) -> Result<Self, Error> {
        if number >= count || count > MAX_PARTITIONS {
            return Err(Error::NoSuchPartition { number, count });
        }
        let (buffer, hasher) = (DATA_MAGIC.to_vec(), Md5Hasher::default());
        Ok(Self { number, count, data, buffer, hasher, entries: Vec::new(), last_key: Vec::new() })
    }

    /// Adds a record. Records come in order of hash, then key.
    #[inline]
    pub fn push(&mut self, hash: KeyHash, key: &[u8], value: Value<'_>) -> Result<(), Error> {
        self.append(hash, key, |buffer| Record::encode(buffer, key, value))
    }

    /// The same for a record of another file, which needs no new checksum.
    #[inline]
    pub fn copy(&mut self, hash: KeyHash, record: Record<'_>) -> Result<(), Error> {
        self.append(hash, record.key, |buffer| {
            buffer.extend_from_slice(record.encoded);
            Ok(())
        })
    }

    #[inline]
    fn append(
        &mut self,
        hash: KeyHash,
        key: &[u8],
        encode: impl FnOnce(&mut Vec<u8>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let last = self.entries.last().map(|entry| (entry.hash, self.last_key.as_slice()));
        if hash.partition(self.count) != self.number || last >= Some((hash, key)) {
            return Err(Error::OutOfOrder);
        }
        let start = self.buffer.len();
        encode(&mut self.buffer)?;
        self.entries.push(Entry { hash, length: (self.buffer.len() - start) as u32 });
        self.last_key.clear();
        self.last_key.extend_from_slice(key);
        if self.buffer.len() >= 3 * PIECE_BYTES {
            self.flush()?;
        }
        Ok(())
    }

    /// Spares the index's entries the memory that growing would waste.
    pub fn expect_records(&mut self, count: usize) {
        self.entries.reserve_exact(count);
    }

    /// Whether [`Self::flush_together`] would take something. Some time later, it flushes by itself.
    #[inline]
    pub fn has_piece(&self) -> bool {
        self.buffer.len() >= PIECE_BYTES
    }

    /// Writes a piece of each writer that has one, which is faster than one by one: see [`Md5Hasher::update_together`].
    pub fn flush_together<'a>(writers: impl Iterator<Item = &'a mut Self>) -> Result<(), Error>
    where
        W: 'a,
    {
        let mut ready: Vec<_> = writers.filter(|writer| writer.has_piece()).collect();
        let pieces = ready.iter_mut().map(|writer| (&mut writer.hasher, &writer.buffer[..PIECE_BYTES]));
        Md5Hasher::update_together(&mut pieces.collect::<Vec<_>>());
        for writer in ready {
            writer.data.write_all(&writer.buffer[..PIECE_BYTES])?;
            writer.buffer.drain(..PIECE_BYTES);
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<(), Error> {
        self.hasher.update(&self.buffer);
        self.data.write_all(&self.buffer)?;
        self.buffer.clear();
        self.buffer.shrink_to(4 * PIECE_BYTES);
        Ok(())
    }

    pub fn finish(mut self) -> Result<Written, Error> {
        self.flush()?;
        self.data.flush()?;
        let data = self.hasher.finish();
        let index = index::encode(self.number, self.count, data.md5.salt(), &self.entries);
        let records = self.entries.len() as u64;
        let info = PartitionInfo { records, data, index: FileInfo::of(&index), patch: None };
        Ok(Written { index, info })
    }
}
