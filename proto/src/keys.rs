//! Keys that share one buffer, so that a batch costs no allocation per key.

use bytes::{Buf, BufMut};

#[inline]
pub(crate) fn append(bytes: &mut Vec<u8>, buf: &mut impl Buf, length: usize) {
    match buf.chunk().get(..length) {
        Some(whole) => {
            bytes.extend_from_slice(whole);
            buf.advance(length);
        }
        None => bytes.put(buf.take(length)),
    }
}

/// The keys of a batch.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Keys {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Keys {
    #[inline]
    pub fn push(&mut self, key: &[u8]) {
        self.bytes.extend_from_slice(key);
        self.ends.push(self.bytes.len());
    }

    pub fn extend_from(&mut self, other: &Self) {
        self.ends.extend(other.ends.iter().map(|end| self.bytes.len() + end));
        self.bytes.extend_from_slice(&other.bytes);
    }

    #[inline]
    pub(crate) fn push_from(&mut self, buf: &mut impl Buf, length: usize) {
        if self.ends.capacity() == 0 {
            self.bytes.reserve(buf.remaining());
            self.ends.reserve((buf.remaining() / (length + 1) + 1).min(crate::MAX_BATCH_KEYS));
        }
        append(&mut self.bytes, buf, length);
        self.ends.push(self.bytes.len());
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    pub fn reserve(&mut self, keys: usize, bytes: usize) {
        self.ends.reserve(keys);
        self.bytes.reserve(bytes);
    }

    /// The length of all keys together.
    pub fn total_bytes(&self) -> usize {
        self.bytes.len()
    }

    /// # Panics
    /// If `index` is out of range.
    #[inline]
    pub fn get(&self, index: usize) -> &[u8] {
        let start = index.checked_sub(1).map_or(0, |before| self.ends[before]);
        &self.bytes[start..self.ends[index]]
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        (0..self.len()).map(|index| self.get(index))
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.ends.clear();
    }
}

impl<K: AsRef<[u8]>> FromIterator<K> for Keys {
    fn from_iter<I: IntoIterator<Item = K>>(keys: I) -> Self {
        let mut list = Self::default();
        keys.into_iter().for_each(|key| list.push(key.as_ref()));
        list
    }
}
