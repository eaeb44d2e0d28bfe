//! The second half of the external sort: one partition's records, out of all runs, in order and each once.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::fs::File;
use std::io;
use std::ops::{ControlFlow, Range};
use std::os::unix::fs::FileExt;

use lockstep_format::KeyHash;

use crate::error::show_key;
use crate::sort::{Buffer, HEADER_BYTES, Item, Origin, Runs};
use crate::{Duplicates, Error, Options};

/// Shared by the runs that one thread merges.
const READ_BUFFERS_BYTES: usize = 8 << 20;
const READ_BYTES: Range<usize> = 4 << 10..256 << 10;

/// A place in one run.
enum Cursor<'a> {
    Memory { buffer: &'a Buffer, positions: Range<usize> },
    Disk { file: &'a File, unread: Range<u64>, bytes: Vec<u8>, at: usize, read_bytes: usize },
}

impl Cursor<'_> {
    #[inline]
    fn item(&self) -> Item<'_> {
        match self {
            Self::Memory { buffer, positions } => buffer.item(positions.start),
            Self::Disk { bytes, at, .. } => Item(&bytes[*at..]),
        }
    }

    /// Makes [`Cursor::item`] ready and returns its hash, or `None` at the end.
    #[inline]
    fn load(&mut self) -> io::Result<Option<KeyHash>> {
        match self {
            Self::Memory { positions, .. } if positions.start == positions.end => return Ok(None),
            Self::Memory { buffer, positions } => buffer.prefetch_after(positions.start),
            Self::Disk { file, unread, bytes, at, read_bytes } => loop {
                let held = bytes.len() - *at;
                let needed = if held < HEADER_BYTES { HEADER_BYTES } else { Item(&bytes[*at..]).size() };
                if held >= needed {
                    break;
                }
                if unread.is_empty() {
                    return Ok(None);
                }
                let more = ((needed.max(*read_bytes) - held) as u64).min(unread.end - unread.start);
                bytes.copy_within(*at.., 0);
                bytes.resize(held + more as usize, 0);
                bytes.shrink_to(*read_bytes);
                file.read_exact_at(&mut bytes[held..], unread.start)?;
                (*at, unread.start) = (0, unread.start + more);
            },
        }
        Ok(Some(self.item().hash()))
    }

    #[inline]
    fn advance(&mut self) -> io::Result<Option<KeyHash>> {
        match self {
            Self::Memory { positions, .. } => positions.start += 1,
            Self::Disk { bytes, at, .. } => *at += Item(&bytes[*at..]).size(),
        }
        self.load()
    }
}

/// Yields items by hash, then key, then origin.
struct Merge<'a> {
    cursors: Vec<Cursor<'a>>,
    heads: BinaryHeap<Reverse<(KeyHash, usize)>>,
}

impl<'a> Merge<'a> {
    fn new(runs: &'a Runs, partition: u32, count: u32) -> io::Result<Self> {
        let read_bytes =
            (READ_BUFFERS_BYTES / runs.spills.len().max(1)).clamp(READ_BYTES.start, READ_BYTES.end);
        let mut cursors = Vec::new();
        for buffer in &runs.buffers {
            cursors.push(Cursor::Memory { buffer, positions: buffer.positions(partition, count) });
        }
        for spill in &runs.spills {
            let unread = spill.range(partition, count)?;
            cursors.push(Cursor::Disk { file: &spill.file, unread, bytes: Vec::new(), at: 0, read_bytes });
        }
        let mut heads = BinaryHeap::new();
        for (number, cursor) in cursors.iter_mut().enumerate() {
            heads.extend(cursor.load()?.map(|hash| Reverse((hash, number))));
        }
        Ok(Self { cursors, heads })
    }

    /// Copies the next item to `out`; `false` at the end.
    #[inline]
    fn next(&mut self, out: &mut Vec<u8>) -> io::Result<bool> {
        let Some(&Reverse((hash, mut number))) = self.heads.peek() else { return Ok(false) };
        // The runner-up is a child of the heap's root.
        let tied = self.heads.as_slice().iter().skip(1).take(2).any(|head| head.0.0 == hash);
        if tied {
            number = self.take_first_of(hash);
        }
        let cursor = &mut self.cursors[number];
        let item = cursor.item();
        out.clear();
        out.extend_from_slice(&item.0[..item.size()]);
        let next = cursor.advance()?.map(|hash| Reverse((hash, number)));
        if tied {
            self.heads.extend(next);
        } else if let Some(mut head) = self.heads.peek_mut() {
            match next {
                Some(next) => *head = next,
                None => drop(PeekMut::pop(head)),
            }
        }
        Ok(true)
    }

    /// Of the runs that stand at `hash`, takes the one with the lowest key and origin off the heap.
    fn take_first_of(&mut self, hash: KeyHash) -> usize {
        let mut tied = Vec::new();
        while let Some(head) = self.heads.peek_mut().filter(|head| head.0.0 == hash) {
            tied.push(PeekMut::pop(head).0.1);
        }
        tied.sort_by_key(|&number| (self.cursors[number].item().key(), self.cursors[number].item().origin()));
        self.heads.extend(tied[1..].iter().map(|&number| Reverse((hash, number))));
        tied[0]
    }
}

/// Calls `each` with the records of `partition` of `count`, until it breaks.
pub(crate) fn merge(
    runs: &Runs,
    (partition, count): (u32, u32),
    options: &Options,
    place_of: &dyn Fn(Origin) -> String,
    mut each: impl FnMut(Item<'_>) -> Result<ControlFlow<()>, Error>,
) -> Result<(), Error> {
    let failed = Error::scratch(&options.temp_dir);
    let mut merge = Merge::new(runs, partition, count).map_err(&failed)?;
    let (mut kept, mut next) = (Vec::new(), Vec::new());
    let mut more = merge.next(&mut kept).map_err(&failed)?;
    while more {
        more = merge.next(&mut next).map_err(&failed)?;
        let (item, following) = (Item(&kept), Item(&next));
        if more && item.hash() == following.hash() && item.key() == following.key() {
            match options.duplicates {
                Duplicates::First => continue,
                Duplicates::Last => {}
                Duplicates::Fail => {
                    let (first, second) = (place_of(item.origin()), place_of(following.origin()));
                    return Err(Error::Duplicate { key: show_key(item.key()), first, second });
                }
            }
        } else if item.hash().partition(count) == partition && each(item)?.is_break() {
            break;
        }
        std::mem::swap(&mut kept, &mut next);
    }
    Ok(())
}
