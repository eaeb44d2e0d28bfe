//! Values that share a few buffers, so that a batch costs no allocation per key, and no copy per hop.

use std::hash::{Hash, Hasher};

use bytes::{Buf, Bytes};

use crate::keys::append;

const ABSENT: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, Default)]
struct Span {
    /// 0 for `bytes`, and from 1 for `adopted`.
    buffer: usize,
    start: usize,
    end: usize,
}

/// The values of a batch, which may be filled in any order. `None` is an absent key.
#[derive(Clone, Debug, Default)]
pub struct Values {
    bytes: Vec<u8>,
    /// The buffers of other answers, taken over whole.
    adopted: Vec<Bytes>,
    adopted_bytes: usize,
    spans: Vec<Span>,
    found: Vec<bool>,
}

impl Values {
    /// When packed, a start and a length of 32 bits each.
    pub const SPAN_BYTES: usize = 8;

    /// Makes this `count` absent values, keeping its memory.
    pub fn reset(&mut self, count: usize) {
        self.bytes.clear();
        self.adopted.clear();
        self.adopted_bytes = 0;
        self.spans.clear();
        self.spans.resize(count, Span::default());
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
        self.spans[index] = Span { buffer: 0, start, end: self.bytes.len() };
        self.found[index] = true;
    }

    /// Gives position `to` the value at `from`, or none if that is absent.
    ///
    /// # Panics
    /// If either is out of range.
    pub fn repeat(&mut self, from: usize, to: usize) {
        let (start, source) = (self.bytes.len(), self.spans[from]);
        match source.buffer.checked_sub(1) {
            None => self.bytes.extend_from_within(source.start..source.end),
            Some(adopted) => self.bytes.extend_from_slice(&self.adopted[adopted][source.start..source.end]),
        }
        self.spans[to] = Span { buffer: 0, start, end: self.bytes.len() };
        self.found[to] = self.found[from];
    }

    /// Puts all of `other` at these positions, without a copy.
    ///
    /// # Panics
    /// If a position is out of range.
    pub fn adopt(&mut self, other: Self, positions: impl Iterator<Item = usize>) {
        let first = self.adopted.len() + 1;
        for ((position, span), &is_found) in positions.zip(&other.spans).zip(&other.found) {
            (self.spans[position], self.found[position]) =
                (Span { buffer: first + span.buffer, ..*span }, is_found);
        }
        self.adopted_bytes += other.total_bytes();
        self.adopted.push(other.bytes.into());
        self.adopted.extend(other.adopted);
    }

    /// The spans of `BatchGetPackedRowsResponse`, and the pieces of its rows.
    pub fn into_packed(mut self) -> (Vec<u8>, Vec<Bytes>) {
        // What waits for a slow reader is counted by its length.
        if self.bytes.capacity() > 2 * self.bytes.len() {
            self.bytes.shrink_to_fit();
        }
        let mut spans = Vec::new();
        self.put_spans(&mut spans);
        (spans, [self.bytes.into()].into_iter().chain(self.adopted).collect())
    }

    /// Appends the spans, and then the bytes that they point into.
    pub fn put_packed(&self, out: &mut Vec<u8>) {
        self.put_spans(out);
        out.extend_from_slice(&self.bytes);
        self.adopted.iter().for_each(|piece| out.extend_from_slice(piece));
    }

    fn put_spans(&self, out: &mut Vec<u8>) {
        let place = |end: &mut usize, piece: &Bytes| Some(std::mem::replace(end, *end + piece.len()));
        let offsets: Vec<_> = self.adopted.iter().scan(self.bytes.len(), place).collect();
        out.reserve(Self::SPAN_BYTES * self.len());
        for (&Span { buffer, start, end }, &is_found) in self.spans.iter().zip(&self.found) {
            let offset = buffer.checked_sub(1).map_or(0, |adopted| offsets[adopted]);
            let length = if is_found { (end - start) as u32 } else { ABSENT };
            out.extend_from_slice(&(u64::from(length) << 32 | (offset + start) as u64).to_le_bytes());
        }
    }

    /// `None` if a span lies outside the rows.
    pub fn from_packed(spans: &[u8], rows: Bytes) -> Option<Self> {
        let (packed, []) = spans.as_chunks::<{ Self::SPAN_BYTES }>() else { return None };
        let mut values = Self::default();
        values.reset(packed.len());
        for (position, span) in packed.iter().map(|span| u64::from_le_bytes(*span)).enumerate() {
            let (start, length) = (span as u32 as usize, (span >> 32) as u32);
            if length != ABSENT {
                let end = start.checked_add(length as usize).filter(|&end| end <= rows.len())?;
                (values.spans[position], values.found[position]) = (Span { buffer: 1, start, end }, true);
            }
        }
        Some(Self { adopted_bytes: rows.len(), adopted: vec![rows], ..values })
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
        self.bytes.len() + self.adopted_bytes
    }

    /// How many keys were found.
    pub fn hits(&self) -> usize {
        self.found.iter().filter(|found| **found).count()
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<&[u8]> {
        let &Span { buffer, start, end } = self.spans.get(index)?;
        let bytes = buffer.checked_sub(1).map_or(&self.bytes[..], |adopted| &self.adopted[adopted]);
        self.found.get(index)?.then(|| &bytes[start..end])
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = Option<&[u8]>> + Clone {
        (0..self.len()).map(|index| self.get(index))
    }

    /// A copy of some values, which keeps no others alive.
    pub fn part(&self, range: std::ops::Range<usize>) -> Self {
        let (values, mut part) = (range.map(|index| self.get(index)), Self::default());
        part.reset(values.len());
        part.reserve_bytes(values.clone().flatten().map(<[u8]>::len).sum());
        for (index, value) in values.enumerate() {
            value.into_iter().for_each(|value| part.set(index, value));
        }
        part
    }

    /// Takes the first value, without a copy.
    pub fn into_first(mut self) -> Option<Bytes> {
        let Span { buffer, start, end } = self.get(0).map(|_| self.spans[0])?;
        let mut bytes = buffer
            .checked_sub(1)
            .map_or_else(|| self.bytes.into(), |adopted| self.adopted.swap_remove(adopted));
        bytes.advance(start);
        bytes.truncate(end - start);
        Some(bytes)
    }

    #[inline]
    pub(crate) fn push_from(&mut self, buf: &mut impl Buf, length: usize) {
        if self.bytes.capacity() == 0 {
            self.bytes.reserve(buf.remaining());
        }
        let start = self.bytes.len();
        append(&mut self.bytes, buf, length);
        self.spans.push(Span { buffer: 0, start, end: self.bytes.len() });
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
