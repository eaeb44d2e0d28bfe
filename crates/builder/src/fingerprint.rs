//! Tells whether two versions have the same records, which their digests do not.

use lockstep_format::KeyHash;
use xxhash_rust::xxh3::xxh3_128_with_seed;

/// It does not depend on the records' order, their partitions, their compression or a base.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fingerprint(pub u128);

impl Fingerprint {
    pub(crate) fn of(key: KeyHash, plain_value: &[u8]) -> Self {
        Self(xxh3_128_with_seed(plain_value, key.0))
    }

    pub(crate) fn add(&mut self, other: Self) {
        self.0 = self.0.wrapping_add(other.0);
    }
}
