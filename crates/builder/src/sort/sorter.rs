//! One thread's records, on their way into runs.

use std::io;
use std::path::PathBuf;

use lockstep_format::{KeyHash, MAX_KEY_BYTES, MAX_VALUE_BYTES};

use super::buffer::Buffer;
use super::item::{Item, Origin};
use super::spill::{Spill, SpillWriter};
use crate::{Duplicates, Error, Options};

pub(crate) struct Sorter {
    buffer: Buffer,
    duplicates: Duplicates,
    temp_dir: PathBuf,
    spills: Vec<Spill>,
    totals: Totals,
}

impl Sorter {
    pub fn new(limit_bytes: usize, options: &Options) -> Result<Self, Error> {
        let buffer = Buffer::with_limit(limit_bytes).map_err(|error| {
            Error::Options(format!("cannot set memory aside for sorting: {error}; lower --memory"))
        })?;
        Ok(Self {
            buffer,
            duplicates: options.duplicates,
            temp_dir: options.temp_dir.clone(),
            spills: Vec::new(),
            totals: Totals::default(),
        })
    }

    #[inline]
    pub fn push(&mut self, key: &[u8], value: &[u8], origin: Origin) -> Result<(), Error> {
        check_sizes(key, value)?;
        let bytes = key.len() + value.len();
        self.totals.add(Totals { records: 1, bytes: bytes as u64, largest_bytes: bytes });
        if self.buffer.push(key, value, origin) {
            return Ok(());
        }
        self.spill_and_push(key, value, origin).map_err(Error::scratch(&self.temp_dir))
    }

    /// Sorts what is still in memory. Call it on the thread that pushed, so that all sort at once.
    pub fn seal(&mut self) {
        self.buffer.sort(self.duplicates);
        self.buffer.shrink();
    }

    #[cold]
    fn spill_and_push(&mut self, key: &[u8], value: &[u8], origin: Origin) -> io::Result<()> {
        let Self { buffer, spills, temp_dir, .. } = self;
        if buffer.len() > 0 {
            buffer.sort(self.duplicates);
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
#[derive(Default)]
pub(crate) struct Runs {
    pub buffers: Vec<Buffer>,
    pub spills: Vec<Spill>,
    pub totals: Totals,
}

impl Runs {
    /// Takes sealed sorters.
    pub fn of(sorters: impl IntoIterator<Item = Sorter>) -> Self {
        let mut runs = Self::default();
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
