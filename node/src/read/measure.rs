//! Brings keys' pages into memory, and finds the sizes of their values without reading those.

use std::ops::Range;

use lockstep_format::{KeyHash, Partition, find_batch};
use lockstep_read::Size;
use lockstep_shelf::{LocalVersion, Mapped, index_range, load_ranges};

/// More than a record's checksum and lengths, and the header of a compressed value.
const HEAD_BYTES: usize = 64;
/// Asking whether a larger record is in memory would itself take long.
pub const LARGE_RECORD_BYTES: usize = 1 << 20;

fn record_range(partition: &Partition<Mapped>, hash: KeyHash) -> Option<Range<usize>> {
    partition.first_candidate(hash).ok().flatten()
}

fn locate<'a>(version: &'a LocalVersion, key: &[u8]) -> Option<(&'a Partition<Mapped>, KeyHash)> {
    let hash = KeyHash::of(key);
    Some((version.partition_of(hash)?, hash))
}

/// Whether a lookup needs no disk, as far as it goes before it sets a large record aside.
pub fn is_resident(partition: &Partition<Mapped>, hash: KeyHash) -> bool {
    partition.index().is_resident(index_range(partition, hash))
        && record_range(partition, hash)
            .is_none_or(|range| range.len() > LARGE_RECORD_BYTES || partition.data().is_resident(range))
}

/// Starts reading a key's record from the disk.
pub fn request(version: &LocalVersion, key: &[u8]) {
    if let Some((partition, hash)) = locate(version, key) {
        record_range(partition, hash).into_iter().for_each(|range| partition.data().request(range));
    }
}

/// Waits for the disk, and says whether all could be read. Records are loaded whole while they add up to no more than
/// `whole_bytes`; of the rest, only the start is.
pub fn load(version: &LocalVersion, keys: &[&[u8]], whole_bytes: usize) -> bool {
    let located = || keys.iter().filter_map(|key| Some((key, locate(version, key)?)));
    let blocks = located().map(|(_, (partition, hash))| (partition.index(), index_range(partition, hash)));
    let has_blocks =
        load_ranges(&blocks.filter(|(index, range)| !index.is_resident(range.clone())).collect::<Vec<_>>());
    let mut total_bytes = 0;
    let records = located().filter_map(|(key, (partition, hash))| {
        let range = record_range(partition, hash)?;
        total_bytes += range.len();
        let head = range.start..range.end.min(range.start + key.len() + HEAD_BYTES);
        Some((partition.data(), if total_bytes <= whole_bytes { range } else { head }))
    });
    load_ranges(&records.collect::<Vec<_>>()) && has_blocks
}

/// A key that is absent, or whose record is damaged, has no value's size.
pub fn measure(version: &LocalVersion, keys: &[&[u8]]) -> Vec<Size> {
    let mut sizes = vec![Size::default(); keys.len()];
    find_batch(
        keys,
        |_, hash| version.partition_of(hash),
        |at, partition, hash, candidate| {
            let size = partition.peek(hash, keys[at]).as_ref().map(Size::of).unwrap_or_default();
            // The lookup copies this record, even if it is another key's.
            let first_bytes = candidate.ok().flatten().map_or(0, |range| range.len());
            sizes[at] = Size { record_bytes: size.record_bytes.max(first_bytes), ..size };
        },
    );
    sizes
}
