//! Brings keys' pages into memory, and finds the sizes of their values without reading those.

use std::ops::Range;

use lockstep_format::{KeyHash, Partition};
use lockstep_proto::Keys;
use lockstep_shelf::{LocalVersion, Mapped, index_range};

/// More than a record's checksum and lengths, and the header of a compressed value.
const HEAD_BYTES: usize = 64;
/// Asking whether a larger record is in memory would itself take long.
pub const LARGE_RECORD_BYTES: usize = 1 << 20;

/// All zero for a key that is absent, or whose record is damaged.
#[derive(Clone, Default)]
pub struct Size {
    pub record_bytes: usize,
    pub plain_bytes: usize,
    pub is_compressed: bool,
    /// The file that the disk could not read.
    pub unreadable: Option<Mapped>,
}

fn record_range(partition: &Partition<Mapped>, hash: KeyHash) -> Option<Range<usize>> {
    partition.candidate(&mut partition.probe(hash)).ok().flatten()
}

/// Whether a lookup needs no disk, as far as it goes before it sets a large record aside.
pub fn is_resident(partition: &Partition<Mapped>, hash: KeyHash) -> bool {
    partition.index().is_resident(index_range(partition, hash))
        && record_range(partition, hash)
            .is_none_or(|range| range.len() > LARGE_RECORD_BYTES || partition.data().is_resident(range))
}

/// Starts reading a key's record from the disk.
pub fn request(local: &LocalVersion, key: &[u8]) {
    let hash = KeyHash::of(key);
    if let Some(partition) = local.partition_of(hash) {
        record_range(partition, hash).into_iter().for_each(|range| partition.data().request(range));
    }
}

/// Waits for the disk, and issues all the reads of a stage before it waits for any. Records are loaded whole
/// while they add up to no more than `whole_bytes`; of the rest, only the start is.
pub fn measure(local: &LocalVersion, keys: &Keys, whole_bytes: usize) -> Vec<Size> {
    let place = |(at, key)| {
        let hash = KeyHash::of(key);
        Some((at, local.partition_of(hash)?, hash))
    };
    let mut places: Vec<_> = keys.iter().enumerate().filter_map(place).collect();
    let mut sizes = vec![Size::default(); keys.len()];

    let blocks =
        places.iter().map(|&(at, partition, hash)| (at, partition.index(), index_range(partition, hash)));
    load_together(blocks.filter(|(_, index, range)| !index.is_resident(range.clone())).collect(), &mut sizes);
    places.retain(|&(at, ..)| sizes[at].unreadable.is_none());

    let (mut records, mut total_bytes) = (Vec::new(), 0);
    for &(at, partition, hash) in &places {
        let Some(range) = record_range(partition, hash) else { continue };
        sizes[at].record_bytes = range.len();
        total_bytes += range.len();
        let head_end = range.end.min(range.start + keys.get(at).len() + HEAD_BYTES);
        records.push((
            at,
            partition.data(),
            if total_bytes <= whole_bytes { range } else { range.start..head_end },
        ));
    }
    load_together(records, &mut sizes);

    for (at, partition, hash) in places {
        if sizes[at].unreadable.is_none()
            && let Some(value) = partition.peek(hash, keys.get(at))
        {
            (sizes[at].plain_bytes, sizes[at].is_compressed) = (value.plain_bytes(), value.compressed);
        }
    }
    sizes
}

fn load_together(reads: Vec<(usize, &Mapped, Range<usize>)>, sizes: &mut [Size]) {
    reads.iter().for_each(|(_, file, range)| file.request(range.clone()));
    for (at, file, range) in reads {
        sizes[at].unreadable = file.load(range).err().map(|_| file.clone());
    }
}
