//! Brings keys' pages into memory, and finds the sizes of their values without reading those.

use std::ops::Range;

use lockstep_format::{KeyHash, Partition, find_batch};
use lockstep_read::{Shaping, Size};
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

/// Waits for the disk, and says whether all could be read. Records that are not large are loaded whole while they add
/// up to no more than a large one. Of the others, only the start is.
fn load(version: &LocalVersion, keys: &[&[u8]]) -> bool {
    let located = || keys.iter().filter_map(|key| Some((key, locate(version, key)?)));
    let blocks = located().map(|(_, (partition, hash))| (partition.index(), index_range(partition, hash)));
    let mut total_bytes = 0;
    let records = located().filter_map(|(key, (partition, hash))| {
        let range = record_range(partition, hash)?;
        total_bytes += if range.len() <= LARGE_RECORD_BYTES { range.len() } else { 0 };
        let head = range.start..range.end.min(range.start + key.len() + HEAD_BYTES);
        Some((
            partition.data(),
            if range.len().max(total_bytes) <= LARGE_RECORD_BYTES { range } else { head },
        ))
    });
    load_ranges(&blocks.filter(|(index, range)| !index.is_resident(range.clone())).collect::<Vec<_>>())
        && load_ranges(&records.collect::<Vec<_>>())
}

/// `None` for a key whose pages the disk cannot read: touching those would cost the rest of their mapping. A key
/// that is absent, or whose record is damaged, has no value's size.
pub fn measure(
    version: &LocalVersion,
    keys: &[&[u8]],
    shaping: &Shaping<'_>,
    is_warm: bool,
) -> Vec<Option<Size>> {
    let (mut sizes, is_readable) = (vec![None; keys.len()], is_warm || load(version, keys));
    let located = keys.iter().enumerate().filter_map(|(at, key)| Some((at, locate(version, key)?)));
    let readable = located.filter(|&(at, _)| is_readable || load(version, &[keys[at]]));
    find_batch(
        readable.map(|(at, (partition, hash))| (at, hash, partition)),
        |at, hash, partition, candidate| {
            let size = sizes[at]
                .insert(partition.peek(hash, keys[at]).map(|it| shaping.size_of(&it)).unwrap_or_default());
            // The lookup copies this record, even if it is another key's.
            size.record_bytes =
                size.record_bytes.max(candidate.ok().flatten().map_or(0, |range| range.len()));
        },
    );
    sizes
}
