//! Finds keys of which only the hash is known. Everything here waits for the disk.

use std::ops::Range;

use lockstep_format::{KeyHash, Partition};

use crate::memory::mapped::Mapped;
use crate::system::{PAGE_BYTES, evict_pages};
use crate::version::LocalVersion;

/// Reads that are asked of the disk together. More would make a reader's own wait behind them.
const WINDOW: usize = 64;
const EVICTION_BYTES: usize = 1 << 20;

/// What the index says of a hash. It takes about one absent key in 4,000 for present.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Location {
    At(Range<usize>),
    Absent,
    /// The partition is missing or damaged here.
    Unknown,
}

/// The key's index block, and the next one, into which it may have spilled.
pub fn index_range(partition: &Partition<Mapped>, hash: KeyHash) -> Range<usize> {
    let block = partition.probe(hash).index_range();
    block.start..block.end + block.len()
}

/// Says whether all could be read.
pub fn load_ranges(reads: &[(&Mapped, Range<usize>)]) -> bool {
    let mut is_whole = true;
    for window in reads.chunks(WINDOW) {
        window.iter().for_each(|(file, range)| file.request(range.clone()));
        window.iter().for_each(|(file, range)| is_whole &= file.load(range.clone()).is_ok());
    }
    is_whole
}

impl LocalVersion {
    pub fn locate(&self, hashes: &[u64]) -> Vec<Location> {
        let block = |&hash: &u64| {
            self.partition_of(KeyHash(hash)).map(|it| (it.index(), index_range(it, KeyHash(hash))))
        };
        // A block that could not be read fails its checksum below.
        load_ranges(&hashes.iter().filter_map(block).collect::<Vec<_>>());
        let place = |&hash: &u64| match self
            .partition_of(KeyHash(hash))
            .map(|it| it.first_candidate(KeyHash(hash)))
        {
            Some(Ok(range)) => range.map_or(Location::Absent, Location::At),
            _ => Location::Unknown,
        };
        hashes.iter().map(place).collect()
    }

    /// The hashes whose keys are here. Without `reads_records` it trusts the index, as [`Location`] does.
    pub fn find_hashes(&self, hashes: &[u64], reads_records: bool) -> Vec<u64> {
        let is_here = |&(hash, ref place): &(u64, Location)| match (self.partition_of(KeyHash(hash)), place) {
            (Some(partition), Location::At(range)) if reads_records => {
                partition.peek_at(range.clone()).is_some_and(|record| KeyHash::of(record.key).0 == hash)
            }
            (_, place) => matches!(place, Location::At(_)),
        };
        hashes.iter().copied().zip(self.locate(hashes)).filter(is_here).map(|(hash, _)| hash).collect()
    }

    /// Reads the keys' records into memory, as far as their pages fit in `free_bytes`. Gives what is left of that.
    pub fn warm_keys(&self, hashes: &[u64], mut free_bytes: u64) -> u64 {
        let mut records = Vec::new();
        for (&hash, place) in hashes.iter().zip(self.locate(hashes)) {
            if let (Some(partition), Location::At(range)) = (self.partition_of(KeyHash(hash)), place) {
                let pages = range.end.div_ceil(*PAGE_BYTES) - range.start / *PAGE_BYTES;
                if let Some(left) = free_bytes.checked_sub((pages * *PAGE_BYTES) as u64) {
                    free_bytes = left;
                    records.push((partition.data(), range));
                }
            }
        }
        load_ranges(&records);
        if free_bytes < *PAGE_BYTES as u64 { 0 } else { free_bytes }
    }

    /// Evicts a partition's records but for these keys', until `bytes` are free. Gives the bytes that are still due.
    pub fn evict_other_keys(&self, number: u32, hashes: &[u64], mut bytes: u64) -> u64 {
        let Some(data) = self.partition(number).map(|partition| partition.data().as_ref()) else {
            return bytes;
        };
        let places = self.locate(hashes).into_iter();
        let mut kept: Vec<_> = places
            .filter_map(|place| if let Location::At(range) = place { Some(range) } else { None })
            .collect();
        kept.sort_unstable_by_key(|range| range.start);
        let (page, mut start) = (*PAGE_BYTES, 0);
        for range in kept.into_iter().chain(std::iter::once(data.len()..data.len())) {
            for stretch in
                data.get(start..range.start / page * page).unwrap_or_default().chunks(EVICTION_BYTES)
            {
                if bytes == 0 {
                    return 0;
                }
                bytes = bytes.saturating_sub(evict_pages(stretch));
            }
            start = range.end.next_multiple_of(page);
        }
        bytes
    }
}
