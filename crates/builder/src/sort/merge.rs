//! One partition's records, out of all runs, in order and each once.

use std::hint::select_unpredictable;
use std::io;
use std::ops::Range;

use lockstep_format::KeyHash;

use super::contest::Winner;
use super::cursor::{Cursor, Window};
use super::item::Item;
use super::sorter::Runs;
use crate::Error;

/// Shared by the runs of one merge.
const READ_BUFFERS_BYTES: usize = 4 << 20;
const READ_BYTES: Range<usize> = 4 << 10..128 << 10;

/// How much of each spilled run a merge holds.
pub(crate) fn read_bytes(runs: &Runs<'_>) -> usize {
    (READ_BUFFERS_BYTES / runs.spills.len().max(1)).clamp(READ_BYTES.start, READ_BYTES.end)
}

/// A run's next hash, and the run's number.
type Head = (KeyHash, usize);
const ENDED: Head = (KeyHash(u64::MAX), usize::MAX);

pub(crate) struct Merge<'a> {
    cursors: Vec<Cursor<'a>>,
    /// A tournament: the second half has each run's head, and place `n` the earlier of `2n` and `2n + 1`.
    heads: Vec<Head>,
    partition: u32,
    count: u32,
    /// The run of the item that was last looked at, which stands there still.
    taken: Option<usize>,
    last: Option<Winner>,
    runs: &'a Runs<'a>,
}

impl<'a> Merge<'a> {
    pub fn new(runs: &'a Runs<'a>, partition: u32, count: u32) -> Result<Self, Error> {
        let failed = Error::scratch(&runs.options.temp_dir);
        let mut cursors = Vec::new();
        for buffer in &runs.buffers {
            cursors.push(Cursor::Memory { buffer, positions: buffer.positions(partition, count) });
        }
        for spill in &runs.spills {
            let unread = spill.range(partition, count).map_err(&failed)?;
            cursors.push(Cursor::Disk(Window::new(&spill.file, unread, read_bytes(runs))));
        }
        let heads = vec![ENDED; 2 * cursors.len().max(1)];
        let mut merge = Self { cursors, heads, partition, count, taken: None, last: None, runs };
        for run in 0..merge.cursors.len() {
            let hash = merge.cursors[run].load().map_err(&failed)?;
            merge.enter(run, hash);
        }
        Ok(merge)
    }

    /// Goes to the row that counts for the next key, and gives its hash.
    #[inline]
    pub fn advance(&mut self) -> Result<Option<KeyHash>, Error> {
        let runs = self.runs;
        let failed = |error: io::Error| Error::scratch(&runs.options.temp_dir)(error);
        loop {
            if let Some(run) = self.taken.take() {
                let hash = self.cursors[run].advance().map_err(failed)?;
                self.enter(run, hash);
            }
            let (hash, run) = self.heads[1];
            let Some(cursor) = self.cursors.get_mut(run) else { return Ok(None) };
            self.taken = Some(run);
            if hash.partition(self.count) != self.partition {
                continue;
            }
            let item = cursor.whole_item().map_err(failed)?;
            match &mut self.last {
                Some(last) if last.has_key_of(item) => {
                    last.beat(item, runs.options.duplicates, |action, origin| runs.place(action, origin))?;
                    continue;
                }
                Some(last) => last.set(item),
                None => self.last = Some(Winner::of(item)),
            }
            return Ok(Some(hash));
        }
    }

    /// After [`Self::advance`] has given a hash.
    #[inline]
    pub fn item(&self) -> Item<'_> {
        self.cursors[self.heads[1].1].item()
    }

    #[inline]
    fn enter(&mut self, run: usize, hash: Option<KeyHash>) {
        let (mut place, mut first) = (self.cursors.len() + run, hash.map_or(ENDED, |hash| (hash, run)));
        self.heads[place] = first;
        while place > 1 {
            let other = self.heads[place ^ 1];
            first = match other.0 == first.0 {
                true => self.break_tie(first, other),
                false => select_unpredictable(other.0 < first.0, other, first),
            };
            place /= 2;
            self.heads[place] = first;
        }
    }

    #[cold]
    fn break_tie(&self, one: Head, other: Head) -> Head {
        let rank = |(_, run): &Head| {
            let rank = self.cursors.get(*run).map(|cursor| cursor.item().rank(self.runs.options.duplicates));
            (rank.is_none(), rank)
        };
        std::cmp::min_by_key(one, other, rank)
    }
}
