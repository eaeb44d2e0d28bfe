//! A record while it is sorted.

use lockstep_format::KeyHash;

use crate::Duplicates;

pub(crate) const HEADER_BYTES: usize = 24;

/// Where a record came from: a file's number, and a line or row in it. Ordered as the input is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Origin(u64);

impl Origin {
    const ROW_BITS: u32 = 40;

    pub fn new(file: usize, row: u64) -> Self {
        Self((file as u64) << Self::ROW_BITS | row)
    }

    pub fn file(self) -> usize {
        (self.0 >> Self::ROW_BITS) as usize
    }

    pub fn row(self) -> u64 {
        self.0 & ((1 << Self::ROW_BITS) - 1)
    }
}

/// Names a record's place for a message, such as `users.csv line 7`.
pub(crate) type PlaceOf<'a> = &'a (dyn Fn(Origin) -> String + Sync);

/// Hash, origin, two lengths, key, value. The slice may go on past its end.
#[derive(Clone, Copy)]
pub(crate) struct Item<'a>(pub &'a [u8]);

impl<'a> Item<'a> {
    /// The key and the value follow it.
    #[inline]
    pub fn header(hash: KeyHash, origin: Origin, key: &[u8], value: &[u8]) -> [[u8; 8]; 3] {
        [hash.0, origin.0, (key.len() as u64) << 32 | value.len() as u64].map(u64::to_ne_bytes)
    }

    /// The order among items of one hash. Of those with one key, the one that counts comes first.
    pub fn rank(self, duplicates: Duplicates) -> (&'a [u8], u64) {
        (self.key(), if duplicates == Duplicates::Last { !self.origin().0 } else { self.origin().0 })
    }

    #[inline]
    fn word(self, number: usize) -> u64 {
        u64::from_ne_bytes(self.0.as_chunks().0[number])
    }

    #[inline]
    pub fn hash(self) -> KeyHash {
        KeyHash(self.word(0))
    }

    #[inline]
    pub fn origin(self) -> Origin {
        Origin(self.word(1))
    }

    #[inline]
    pub fn key_end(self) -> usize {
        HEADER_BYTES + (self.word(2) >> 32) as usize
    }

    #[inline]
    pub fn size(self) -> usize {
        self.key_end() + self.word(2) as u32 as usize
    }

    #[inline]
    pub fn key(self) -> &'a [u8] {
        &self.0[HEADER_BYTES..self.key_end()]
    }

    #[inline]
    pub fn value(self) -> &'a [u8] {
        &self.0[self.key_end()..self.size()]
    }
}
