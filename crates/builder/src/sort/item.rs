//! A record while it is sorted.

use std::cmp::Reverse;

use lockstep_format::KeyHash;

use crate::Duplicates;

pub(crate) const HEADER_BYTES: usize = 24;
// In the header's last word, above the value's length.
const KEY_SHIFT: u32 = 32;
const ACTION_SHIFT: u32 = 54;
const STAMP_SHIFT: u32 = 56;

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

/// What a row does to its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    Put,
    /// Its value is a null that is to be skipped, or it has left its table. No earlier value may serve in its place.
    Clear,
    /// It is one of the deletes.
    Delete,
}

/// A record on its way into the sort.
#[derive(Clone, Copy)]
pub(crate) struct Entry<'a> {
    pub key: &'a [u8],
    /// See [`crate::record::stamp`].
    pub stamp: &'a [u8],
    pub value: &'a [u8],
    pub action: Action,
    pub origin: Origin,
}

impl<'a> Entry<'a> {
    pub fn plain(action: Action, key: &'a [u8], value: &'a [u8], origin: Origin) -> Self {
        Self { key, stamp: &[], value, action, origin }
    }

    /// The key, the stamp and the value follow it.
    #[inline]
    pub fn header(&self, hash: KeyHash) -> [[u8; 8]; 3] {
        let [key, stamp, value] = [self.key, self.stamp, self.value].map(|part| part.len() as u64);
        let sizes = stamp << STAMP_SHIFT | (self.action as u64) << ACTION_SHIFT | key << KEY_SHIFT | value;
        [hash.0, self.origin.0, sizes].map(u64::to_ne_bytes)
    }
}

/// An [`Entry`] in bytes. The slice may go on past its end.
#[derive(Clone, Copy)]
pub(crate) struct Item<'a>(pub &'a [u8]);

impl<'a> Item<'a> {
    /// The order among items of one hash. Of those with one key, the one that counts comes first.
    pub fn rank(self, duplicates: Duplicates) -> impl Ord + use<'a> {
        let place = if duplicates == Duplicates::Last { !self.origin().0 } else { self.origin().0 };
        let applies_whenever = self.action() == Action::Delete && self.stamp().is_empty();
        (self.key(), !applies_whenever, Reverse(self.stamp()), self.action() as u8, place)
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
    pub fn action(self) -> Action {
        match self.word(2) >> ACTION_SHIFT & 3 {
            0 => Action::Put,
            1 => Action::Clear,
            _ => Action::Delete,
        }
    }

    #[inline]
    fn key_end(self) -> usize {
        HEADER_BYTES + ((self.word(2) & ((1 << ACTION_SHIFT) - 1)) >> KEY_SHIFT) as usize
    }

    /// What comes before this is all that the order needs.
    #[inline]
    pub fn value_start(self) -> usize {
        self.key_end() + (self.word(2) >> STAMP_SHIFT) as usize
    }

    #[inline]
    pub fn size(self) -> usize {
        self.value_start() + self.word(2) as u32 as usize
    }

    #[inline]
    pub fn key(self) -> &'a [u8] {
        &self.0[HEADER_BYTES..self.key_end()]
    }

    #[inline]
    pub fn stamp(self) -> &'a [u8] {
        &self.0[self.key_end()..self.value_start()]
    }

    #[inline]
    pub fn value(self) -> &'a [u8] {
        &self.0[self.value_start()..self.size()]
    }
}
