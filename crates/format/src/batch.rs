//! Many lookups at once, so that their cache misses overlap.

use crate::{Candidate, KeyHash, Partition, Probe};

/// How many keys each stage runs ahead of the next. Their lines stay in the first-level cache until they are used.
const LEAD: usize = 8;
const RING: usize = 4 * LEAD;
const CACHE_LINE_BYTES: usize = 64;
/// Further on, the processor's own prefetcher has seen the pattern.
const PREFETCH_LIMIT_BYTES: usize = 1280;

/// Asks the processor to load the start of `bytes`. It never faults, and never reads the disk.
#[inline]
pub fn prefetch(bytes: &[u8]) {
    let misalignment = bytes.as_ptr().addr() % CACHE_LINE_BYTES;
    let first_line = bytes.as_ptr().wrapping_sub(misalignment);
    for offset in (0..misalignment + bytes.len().min(PREFETCH_LIMIT_BYTES)).step_by(CACHE_LINE_BYTES) {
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

/// Finds the first candidates of `keys` across partitions without allocating, and has their records prefetched.
///
/// `partition_for` gets each key's position and hash, and returns its partition, or `None` to leave the key
/// out (because another node has it, say). `found` gets the others, in order, for [`Partition::resolve`].
#[inline]
pub fn find_batch<'a, B: AsRef<[u8]> + 'a, K: AsRef<[u8]>>(
    keys: &[K],
    mut partition_for: impl FnMut(usize, KeyHash) -> Option<&'a Partition<B>>,
    mut found: impl FnMut(usize, &'a Partition<B>, KeyHash, Candidate),
) {
    let mut probes: [Option<(&Partition<B>, KeyHash, Probe)>; RING] = [None; RING];
    let mut candidates = [const { Ok(None) }; RING];
    // The stages take turns key by key, so that one key is checked and copied while the others' lines arrive.
    let lead = LEAD.min(keys.len());
    for step in 0..keys.len() + 2 * lead {
        let behind = |stages: usize| step.checked_sub(stages * lead).filter(|&at| at < keys.len());
        if let Some(at) = behind(0) {
            let hash = KeyHash::of(keys[at].as_ref());
            probes[at % RING] = partition_for(at, hash).map(|partition| {
                let probe = partition.probe(hash);
                // The next block too: a spilled key would otherwise stall all behind it.
                let line = partition.index().as_ref().as_ptr().wrapping_add(probe.index_range().start);
                prefetch_line(line);
                prefetch_line(line.wrapping_add(CACHE_LINE_BYTES));
                (partition, hash, probe)
            });
        }
        if let Some(at) = behind(1)
            && let Some((partition, _, probe)) = &mut probes[at % RING]
        {
            candidates[at % RING] = partition.candidate(probe);
            if let Ok(Some(range)) = &candidates[at % RING] {
                prefetch(&partition.data().as_ref()[range.clone()]);
            }
        }
        if let Some(at) = behind(2)
            && let Some((partition, hash, _)) = probes[at % RING]
        {
            found(at, partition, hash, candidates[at % RING].clone());
        }
    }
}
