//! One thread's records, on their way into runs.

use std::io;

use lockstep_format::{KeyHash, check_sizes};

use super::buffer::Buffer;
use super::item::{Action, Entry, Origin, PlaceOf};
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
    pub fn push(&mut self, entry: &Entry<'_>) -> Result<(), Error> {
        check_sizes(entry.key, entry.value)?;
        let (records, bytes) = (u64::from(entry.action == Action::Put), entry.key.len() + entry.value.len());
        self.totals.add(Totals {
            records,
            removals: 1 - records,
            bytes: records * bytes as u64,
            largest_bytes: bytes,
        });
        if self.buffer.push(entry) {
            return Ok(());
        }
        self.spill_and_push(entry).map_err(Error::scratch(&self.options.temp_dir))
    }

    /// Sorts what is still in memory. Call it on the thread that pushed, so that all sort at once.
    pub fn seal(&mut self) {
        self.buffer.sort(self.options.duplicates);
        self.buffer.shrink();
    }

    #[cold]
    fn spill_and_push(&mut self, entry: &Entry<'_>) -> io::Result<()> {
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
        if !buffer.push(entry) {
            // Larger than the whole buffer, it is a run by itself.
            let (hash, mut run) = (KeyHash::of(entry.key), SpillWriter::after(spills.last(), temp_dir)?);
            for part in [entry.header(hash).as_flattened(), entry.key, entry.stamp, entry.value] {
                run.push(hash, part)?;
            }
            spills.push(run.finish()?);
        }
        Ok(())
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Totals {
    /// That put a value.
    pub records: u64,
    /// That do not.
    pub removals: u64,
    /// Of keys and values.
    pub bytes: u64,
    /// Of one key and its value.
    pub largest_bytes: usize,
}

impl Totals {
    #[inline]
    fn add(&mut self, more: Self) {
        self.records += more.records;
        self.removals += more.removals;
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
    place_of: PlaceOf<'a>,
    place_of_delete: PlaceOf<'a>,
}

impl<'a> Runs<'a> {
    /// Takes sealed sorters.
    pub fn of(sorters: Vec<Sorter<'_>>, options: &'a Options, place_of: PlaceOf<'a>) -> Self {
        let (buffers, spills, totals) = Default::default();
        let mut runs = Self { buffers, spills, totals, options, place_of, place_of_delete: place_of };
        for sorter in sorters {
            runs.buffers.push(sorter.buffer);
            runs.spills.extend(sorter.spills);
            runs.totals.add(sorter.totals);
        }
        runs
    }

    pub fn add_deletes(&mut self, deletes: Self) {
        self.buffers.extend(deletes.buffers);
        self.spills.extend(deletes.spills);
        self.totals.add(deletes.totals);
        self.place_of_delete = deletes.place_of;
    }

    /// For a message.
    pub fn place(&self, action: Action, origin: Origin) -> String {
        (if action == Action::Delete { self.place_of_delete } else { self.place_of })(origin)
    }

    pub fn held_bytes(&self) -> usize {
        self.buffers.iter().map(Buffer::bytes).sum()
    }
}
