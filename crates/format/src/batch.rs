//! Many lookups at once, so that their cache misses overlap.

use std::ops::RangeInclusive;

use arrayvec::ArrayVec;

use crate::{Candidate, KeyHash, Partition};

/// So many keys pass each stage together.
const GROUP: usize = 32;
/// So much is loaded ahead of the record that is being read: a page, with a record's key and head. Asking for more
/// only fills the processor's queue, and further into a record its own prefetcher has seen the pattern.
const LEAD_BYTES: usize = 4096 + 128;
const LEAD_RECORDS: RangeInclusive<usize> = 2..=8;
const CACHE_LINE_BYTES: usize = 64;

/// Asks the processor to load the start of `bytes`. It never faults, and never reads the disk.
#[inline]
pub fn prefetch(bytes: &[u8]) {
    let misalignment = bytes.as_ptr().addr() % CACHE_LINE_BYTES;
    let first_line = bytes.as_ptr().wrapping_sub(misalignment);
    for offset in (0..misalignment + bytes.len().min(LEAD_BYTES)).step_by(CACHE_LINE_BYTES) {
        prefetch_line(first_line.wrapping_add(offset));
    }
}

#[inline]
#[allow(unsafe_code, unused_variables)]
fn prefetch_line(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch is a hint that is valid for any address, and SSE is part of x86-64.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch is a hint that is valid for any address and changes no register.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
}

impl<B: AsRef<[u8]>> Partition<B> {
    /// Asks the processor for a key's block of the index, and for the next, into which the key may have spilled.
    #[inline]
    pub fn prefetch_index(&self, hash: KeyHash) {
        let line = self.index().as_ref().as_ptr().wrapping_add(self.probe(hash).index_range().start);
        prefetch_line(line);
        prefetch_line(line.wrapping_add(CACHE_LINE_BYTES));
    }
}

/// Finds keys' first candidates across partitions without allocating, and has their records prefetched.
///
/// Each lookup is a key's position, its hash and its partition. `found` gets them in order, for [`Partition::resolve`].
#[inline]
pub fn find_batch<'a, B: AsRef<[u8]> + 'a>(
    mut lookups: impl Iterator<Item = (usize, KeyHash, &'a Partition<B>)>,
    mut found: impl FnMut(usize, KeyHash, &'a Partition<B>, Candidate),
) {
    let mut group = ArrayVec::<_, GROUP>::new();
    let (mut candidates, mut records) = (ArrayVec::<_, GROUP>::new(), ArrayVec::<&[u8], GROUP>::new());
    loop {
        for lookup @ (_, hash, partition) in lookups.by_ref().take(GROUP) {
            partition.prefetch_index(hash);
            group.push(lookup);
        }
        for &(_, hash, partition) in &group {
            let candidate = partition.first_candidate(hash);
            let range = if let Ok(Some(range)) = &candidate { range.clone() } else { 0..0 };
            records.push(&partition.data().as_ref()[range]);
            candidates.push(candidate);
        }
        // Most of a miss is the walk of the page tables. Walks overlap only if little else lies between them.
        records.iter().for_each(|record| prefetch_line(record.as_ptr()));
        let bytes: usize = records.iter().map(|record| record.len()).sum();
        let lead =
            (LEAD_BYTES * records.len() / bytes.max(1)).clamp(*LEAD_RECORDS.start(), *LEAD_RECORDS.end());
        records.iter().take(lead).for_each(|record| prefetch(record));
        for (at, candidate) in candidates.drain(..).enumerate() {
            let (position, hash, partition) = group[at];
            records.get(at + lead).inspect(|record| prefetch(record));
            found(position, hash, partition, candidate);
        }
        if !group.is_full() {
            return;
        }
        group.clear();
        records.clear();
    }
}
