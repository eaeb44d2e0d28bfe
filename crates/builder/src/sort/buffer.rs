//! A run in memory.

use std::io;
use std::ops::Range;

use lockstep_format::{KeyHash, prefetch};
use memmap2::{MmapMut, MmapOptions, UncheckedAdvice};

use super::item::{Entry, HEADER_BYTES, Item};
use crate::Duplicates;

const PREFETCH_DISTANCE: usize = 16;
const PREFETCH_BYTES: usize = 512;
const HUGE_PAGE_BYTES: usize = 2 << 20;

/// Items, with the hash and offset of each.
pub(crate) struct Buffer {
    /// Takes memory only as it is filled.
    items: MmapMut,
    length: usize,
    order: Vec<(KeyHash, usize)>,
    /// How much of an item is worth fetching ahead.
    usual_bytes: usize,
}

impl Buffer {
    pub fn with_limit(bytes: usize) -> io::Result<Self> {
        let items = MmapOptions::new().len(bytes.max(1)).no_reserve_swap().map_anon()?;
        // Items are read in random order. A small build is spared the first huge page.
        #[cfg(target_os = "linux")]
        if let Some(rest) = bytes.checked_sub(HUGE_PAGE_BYTES) {
            let _ = items.advise_range(memmap2::Advice::HugePage, HUGE_PAGE_BYTES, rest);
        }
        Ok(Self { items, length: 0, order: Vec::new(), usual_bytes: 0 })
    }

    pub fn bytes(&self) -> usize {
        self.length + size_of_val(self.order.as_slice())
    }

    /// `false` if it does not fit.
    #[inline]
    pub fn push(&mut self, entry: &Entry<'_>) -> bool {
        let Entry { key, stamp, value, .. } = *entry;
        let size = HEADER_BYTES + key.len() + stamp.len() + value.len();
        if self.bytes() + size > self.items.len() {
            return false;
        }
        let (hash, item) = (KeyHash::of(key), &mut self.items[self.length..][..size]);
        item[..HEADER_BYTES].copy_from_slice(entry.header(hash).as_flattened());
        item[HEADER_BYTES..][..key.len()].copy_from_slice(key);
        if !stamp.is_empty() {
            item[HEADER_BYTES + key.len()..][..stamp.len()].copy_from_slice(stamp);
        }
        item[size - value.len()..].copy_from_slice(value);
        self.order.push((hash, self.length));
        self.length += size;
        true
    }

    pub fn sort(&mut self, duplicates: Duplicates) {
        self.usual_bytes = (self.length / self.order.len().max(1)).min(PREFETCH_BYTES);
        self.order.sort_unstable_by_key(|&(hash, _)| hash);
        let same_hashes = self.order.chunk_by_mut(|left, right| left.0 == right.0);
        for same_hash in same_hashes.filter(|run| run.len() > 1) {
            same_hash.sort_unstable_by_key(|&(_, offset)| Item(&self.items[offset..]).rank(duplicates));
        }
    }

    pub fn clear(&mut self) {
        self.length = 0;
        self.order.clear();
    }

    /// Gives back the memory that earlier runs took.
    #[allow(unsafe_code)]
    pub fn shrink(&mut self) {
        self.order.shrink_to_fit();
        let start = self.length.next_multiple_of(HUGE_PAGE_BYTES);
        if let Some(unused @ 1..) = self.items.len().checked_sub(start) {
            // SAFETY: nothing borrows the mapping, and no item lies in these pages.
            let _ = unsafe { self.items.unchecked_advise_range(UncheckedAdvice::DontNeed, start, unused) };
        }
    }

    pub fn len(&self) -> usize {
        self.order.len()
    }

    /// The item at a position of the sorted order, which is expected to be read from front to back.
    #[inline]
    pub fn item(&self, position: usize) -> Item<'_> {
        Item(&self.items[self.order[position].1..])
    }

    #[inline]
    pub fn prefetch_after(&self, position: usize) {
        if let Some(&(_, offset)) = self.order.get(position + PREFETCH_DISTANCE) {
            prefetch(&self.items[offset..self.length.min(offset + self.usual_bytes)]);
        }
    }

    pub fn positions(&self, partition: u32, count: u32) -> Range<usize> {
        let before = |partition| self.order.partition_point(|(hash, _)| hash.partition(count) < partition);
        before(partition)..before(partition + 1)
    }
}
