//! Whether the first of a key's rows may stand for a later one. Pure.

use lockstep_format::KeyHash;

use super::item::{Action, Item, Origin};
use crate::record::stamp;
use crate::{Duplicates, Error, show_key};

/// The row that counts for the last key.
pub(super) struct Winner {
    hash: KeyHash,
    key: Vec<u8>,
    stamp: Vec<u8>,
    /// Only with a stamp.
    value: Vec<u8>,
    action: Action,
    origin: Origin,
}

impl Winner {
    pub fn of(item: Item<'_>) -> Self {
        let (key, stamp, value) = Default::default();
        let mut winner =
            Self { hash: item.hash(), key, stamp, value, action: item.action(), origin: item.origin() };
        winner.set(item);
        winner
    }

    /// Keeps its buffers.
    #[inline]
    pub fn set(&mut self, item: Item<'_>) {
        (self.hash, self.action, self.origin) = (item.hash(), item.action(), item.origin());
        item.key().clone_into(&mut self.key);
        self.stamp.clear();
        if !item.stamp().is_empty() {
            self.stamp.extend_from_slice(item.stamp());
            item.value().clone_into(&mut self.value);
        }
    }

    #[inline]
    pub fn has_key_of(&self, item: Item<'_>) -> bool {
        self.hash == item.hash() && self.key == item.key()
    }

    /// Fails unless the options say that `other` is to be dropped.
    pub fn beat(
        &self,
        other: Item<'_>,
        duplicates: Duplicates,
        place: impl Fn(Action, Origin) -> String,
    ) -> Result<(), Error> {
        let places = || (place(self.action, self.origin), place(other.action(), other.origin()));
        let undecided = |cause: &str| {
            let (first, second) = places();
            Err(Error::Undecided { key: show_key(&self.key), first, second, cause: cause.into() })
        };
        let is_newer = stamp::is_newer(&self.stamp, other.stamp());
        match (self.action, other.action()) {
            (Action::Clear | Action::Delete, Action::Clear | Action::Delete) => Ok(()),
            _ if is_newer == Ok(true) => Ok(()),
            (Action::Delete, _) | (_, Action::Delete) => undecided(
                "it is both changed and deleted; leave it out of one input, or give both a column for --latest-by \
                 that says which came last",
            ),
            _ if let Err(cause) = is_newer => undecided(cause),
            (Action::Clear, _) | (_, Action::Clear) => Ok(()),
            _ if duplicates != Duplicates::Fail => Ok(()),
            _ if self.stamp.is_empty() => {
                let (first, second) = places();
                Err(Error::Duplicate { key: show_key(&self.key), first, second })
            }
            // Logs repeat their entries.
            _ if self.value == other.value() => Ok(()),
            _ => undecided(
                "its newest rows differ, and are equal in --latest-by; keep one with --duplicates first or last",
            ),
        }
    }
}
