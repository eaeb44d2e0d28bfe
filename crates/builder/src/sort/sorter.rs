//! One thread's records, on their way into runs.

use std::io;

use lockstep_format::{KeyHash, check_sizes};

use super::buffer::Buffer;
use super::item::{Item, Origin, PlaceOf};
use super::spill::{Spill, SpillWriter};
use crate::{Error, Options};

pub(crate) struct Sorter<'a> {
    buffer: Buffer,
    options: &'a Options,
    spills: Vec<Spill>,
    totals: Totals,
}

impl<'a> Sorter<'a> {
    pub fn new(limit_bytes: usize, options: &'a Options) -> Result<Self, Error> {
        let buffer = Buffer::with_limit(limit_bytes).map_err(|error| {
            Error::Options(format!("cannot set memory aside for sorting: {error}; lower --memory"))
        })?;
        Ok(Self { buffer, options, spills: Vec::new(), totals: Totals::default() })
    }

    #[inline]
    pub fn push(&mut self, key: &[u8], value: &[u8], origin: Origin) -> Result<(), Error> {
        check_sizes(key, value)?;
        let bytes = key.len() + value.len();
        self.totals.add(Totals { records: 1, bytes: bytes as u64, largest_bytes: bytes });
        if self.buffer.push(key, value, origin) {
            return Ok(());
        }
        self.spill_and_push(key, value, origin).map_err(Error::scratch(&self.options.temp_dir))
    }

    /// Sorts what is still in memory. Call it on the thread that pushed, so that all sort at once.
    pub fn seal(&mut self) {
        self.buffer.sort(self.options.duplicates);
        self.buffer.shrink();
    }

    #[cold]
    fn spill_and_push(&mut self, key: &[u8], value: &[u8], origin: Origin) -> io::Result<()> {
        let (buffer, spills, temp_dir) = (&mut self.buffer, &mut self.spills, &self.options.temp_dir);
        if buffer.len() > 0 {
            buffer.sort(self.options.duplicates);
            let mut run = SpillWriter::after(spills.last(), temp_dir)?;
            for position in 0..buffer.len() {
                buffer.prefetch_after(position);
                let item = buffer.item(position);
                run.push(item.hash(), &item.0[..item.size()])?;
            }
            spills.push(run.finish()?);
            buffer.clear();
        }
        if !buffer.push(key, value, origin) {
            // Larger than the whole buffer, it is a run by itself.
            let (hash, mut run) = (KeyHash::of(key), SpillWriter::after(spills.last(), temp_dir)?);
            for part in [Item::header(hash, origin, key, value).as_flattened(), key, value] {
                run.push(hash, part)?;
            }
            spills.push(run.finish()?);
        }
        Ok(())
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Totals {
    pub records: u64,
    /// Of keys and values.
    pub bytes: u64,
    /// Of one key and its value.
    pub largest_bytes: usize,
}

impl Totals {
    #[inline]
    fn add(&mut self, more: Self) {
        self.records += more.records;
        self.bytes += more.bytes;
        self.largest_bytes = self.largest_bytes.max(more.largest_bytes);
    }
}

/// All threads' runs.
pub(crate) struct Runs<'a> {
    pub buffers: Vec<Buffer>,
    pub spills: Vec<Spill>,
    pub totals: Totals,
    pub options: &'a Options,
    pub place_of: PlaceOf<'a>,
}

impl<'a> Runs<'a> {
    /// Takes sealed sorters.
    pub fn of(sorters: Vec<Sorter<'_>>, options: &'a Options, place_of: PlaceOf<'a>) -> Self {
        let (buffers, spills, totals) = Default::default();
        let mut runs = Self { buffers, spills, totals, options, place_of };
        for sorter in sorters {
            runs.buffers.push(sorter.buffer);
            runs.spills.extend(sorter.spills);
            runs.totals.add(sorter.totals);
        }
        runs
    }

    pub fn held_bytes(&self) -> usize {
        self.buffers.iter().map(Buffer::bytes).sum()
    }
}
