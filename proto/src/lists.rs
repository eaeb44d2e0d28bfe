//! Lists of byte strings that share one buffer, so that a batch costs no allocation per key.

use std::hash::{Hash, Hasher};

use bytes::{Buf, BufMut};

#[inline]
fn append(bytes: &mut Vec<u8>, buf: &mut impl Buf, length: usize) {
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

/// The values of a batch, which may be filled in any order. `None` is an absent key.
#[derive(Clone, Debug, Default)]
pub struct Values {
    bytes: Vec<u8>,
    spans: Vec<(usize, usize)>,
    found: Vec<bool>,
}

impl Values {
    /// Makes this `count` absent values, keeping its memory.
    pub fn reset(&mut self, count: usize) {
        self.bytes.clear();
        self.spans.clear();
        self.spans.resize(count, (0, 0));
        self.found.clear();
        self.found.resize(count, false);
    }

    pub fn reserve_bytes(&mut self, bytes: usize) {
        self.bytes.reserve(bytes);
    }

    /// # Panics
    /// If `index` is out of range.
    #[inline]
    pub fn set(&mut self, index: usize, value: &[u8]) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(value);
        self.spans[index] = (start, self.bytes.len());
        self.found[index] = true;
    }

    /// Gives position `to` the value at `from`, or none if that is absent.
    ///
    /// # Panics
    /// If either is out of range.
    pub fn repeat(&mut self, from: usize, to: usize) {
        let (start, (first, end)) = (self.bytes.len(), self.spans[from]);
        self.bytes.extend_from_within(first..end);
        self.spans[to] = (start, self.bytes.len());
        self.found[to] = self.found[from];
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.spans.len()
    }

    pub fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    /// The length of all values together.
    #[inline]
    pub fn total_bytes(&self) -> usize {
        self.bytes.len()
    }

    /// How many keys were found.
    pub fn hits(&self) -> usize {
        self.found.iter().filter(|found| **found).count()
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<&[u8]> {
        let &(start, end) = self.spans.get(index)?;
        self.found.get(index)?.then(|| &self.bytes[start..end])
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = Option<&[u8]>> + Clone {
        (0..self.len()).map(|index| self.get(index))
    }

    /// Takes the first value, without a copy if it is the only one.
    pub fn into_first(mut self) -> Option<Vec<u8>> {
        let length = self.get(0)?.len();
        self.bytes.drain(..self.spans[0].0);
        self.bytes.truncate(length);
        Some(self.bytes)
    }

    #[inline]
    pub(crate) fn push_from(&mut self, buf: &mut impl Buf, length: usize) {
        if self.bytes.capacity() == 0 {
            self.bytes.reserve(buf.remaining());
        }
        let start = self.bytes.len();
        append(&mut self.bytes, buf, length);
        self.spans.push((start, self.bytes.len()));
    }

    pub(crate) fn found(&self) -> &Vec<bool> {
        &self.found
    }

    pub(crate) fn found_mut(&mut self) -> &mut Vec<bool> {
        &mut self.found
    }
}

impl PartialEq for Values {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other.iter())
    }
}

impl Eq for Values {}

impl Hash for Values {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.iter().for_each(|value| value.hash(state));
    }
}
