//! Where a key belongs.

use xxhash_rust::xxh3::xxh3_64;

pub const MAX_PARTITIONS: u32 = 4096;

/// Enough for a small store to spread over a cluster.
const MIN_DEFAULT_PARTITIONS: u32 = 16;
const PARTITION_TARGET_BYTES: u64 = 256 << 20;
/// Whoever writes a partition holds about 20 bytes a record until its index is laid out.
const PARTITION_TARGET_RECORDS: u64 = 1 << 20;

/// XXH3-64 of a key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct KeyHash(pub u64);

impl KeyHash {
    #[inline]
    pub fn of(key: &[u8]) -> Self {
        Self(xxh3_64(key))
    }

    /// Partitions are equal ranges of the hash, so one sort by hash serves any partition count.
    #[inline]
    pub fn partition(self, partition_count: u32) -> u32 {
        scale(self.0, partition_count.into()) as u32
    }

    /// The greatest hash in a partition.
    pub fn last_of(partition: u32, partition_count: u32) -> Self {
        let end = u128::from(partition + 1) << u64::BITS;
        Self((end.div_ceil(partition_count.into()) - 1) as u64)
    }

    /// The index block where the search starts, from the bits that the partition left over.
    #[inline]
    pub(crate) fn home_block(self, partition_count: u32, home_blocks: u64) -> u64 {
        scale(self.0.wrapping_mul(partition_count.into()), home_blocks)
    }

    #[inline]
    pub(crate) fn fingerprint(self) -> u16 {
        self.0 as u16
    }
}

#[inline]
fn scale(fraction: u64, range: u64) -> u64 {
    ((u128::from(fraction) * u128::from(range)) >> 64) as u64
}

#[inline]
pub fn partition_of(key: &[u8], partition_count: u32) -> u32 {
    KeyHash::of(key).partition(partition_count)
}

/// The partition count for `records` whose keys and values take `bytes`.
///
/// A power of two, so it changes only when the data doubles, and placements last from version to version.
pub fn default_partition_count(records: u64, bytes: u64) -> u32 {
    let wanted = bytes.div_ceil(PARTITION_TARGET_BYTES).max(records.div_ceil(PARTITION_TARGET_RECORDS));
    (wanted.min(MAX_PARTITIONS.into()) as u32).next_power_of_two().max(MIN_DEFAULT_PARTITIONS)
}
