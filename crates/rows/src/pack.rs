//! Writes rows and lists. Each value is appended to a buffer by a callback, and then moved to its place.

use lockstep_format::MAX_VALUE_BYTES;

use crate::cell::TOO_LARGE;
use crate::convert::OTHER_TYPE;
use crate::types::{Extent, WORD_BYTES};
use crate::{Shape, Type};

/// `false` for null, of which nothing is written. The error says what is wrong with the value.
pub type Packed = Result<bool, String>;

/// As long as its last set bit needs, so a row without nulls has none.
#[derive(Default)]
pub(crate) struct NullBits(pub Vec<u8>);

impl NullBits {
    pub fn set(&mut self, bit: usize) {
        self.0.resize(self.0.len().max(bit / 8 + 1), 0);
        self.0[bit / 8] |= 1 << (bit % 8);
    }
}

#[inline]
fn check_size(bytes: usize) -> Result<(), String> {
    if bytes > MAX_VALUE_BYTES { Err(TOO_LARGE.into()) } else { Ok(()) }
}

/// Notes at `at` where the value that was just appended ends, counted from `first`.
pub(crate) fn mark_end(out: &mut [u8], at: usize, first: usize) {
    let end = (out.len() - first) as u32;
    out[at..at + WORD_BYTES].copy_from_slice(&end.to_le_bytes());
}

impl Shape {
    /// Appends a row. `write` gets each field's position, and appends a value of that field's type.
    pub fn pack(&self, out: &mut Vec<u8>, mut write: impl FnMut(usize, &mut Vec<u8>) -> Packed) -> Packed {
        let (start, mut nulls) = (out.len(), NullBits::default());
        out.resize(start + self.head_bytes(), 0);
        for (position, field) in self.fields().iter().enumerate() {
            let end = out.len();
            let is_present = write(position, out)?;
            check_size(out.len())?;
            if !is_present {
                nulls.set(position);
            }
            match &field.extent {
                Extent::Variable(number) => {
                    mark_end(out, start + self.fixed_bytes + WORD_BYTES * number, start + self.head_bytes());
                }
                Extent::Fixed(place) if is_present => {
                    // A vector comes as any list does: a count, the items, and their null bits.
                    let value = if field.item_bits.is_empty() { end } else { end + WORD_BYTES };
                    // With a constant length, the usual ones need no call.
                    match place.len() {
                        4 => out.copy_within(value..value + 4, start + place.start),
                        8 => out.copy_within(value..value + 8, start + place.start),
                        bytes => out.copy_within(value..value + bytes, start + place.start),
                    }
                    if let bits @ [_, ..] = &out[value + place.len()..] {
                        let items = (0..8 * bits.len()).filter(|item| bits[item / 8] >> (item % 8) & 1 == 1);
                        items.for_each(|item| nulls.set(field.item_bits.start + item));
                    }
                    out.truncate(end);
                }
                Extent::Fixed(_) => {}
            }
        }
        out.extend_from_slice(&nulls.0);
        Ok(true)
    }
}

impl Type {
    /// Appends a list of `count` values of this type, which `write` appends one by one.
    pub(crate) fn pack_list(
        &self,
        (count, size): (usize, Option<u32>),
        out: &mut Vec<u8>,
        mut write: impl FnMut(usize, &mut Vec<u8>) -> Packed,
    ) -> Packed {
        let (width, mut nulls) = (self.width(), NullBits::default());
        self.begin_list((count, size), out)?;
        let ends = out.len();
        out.resize(ends + if width.is_none() { WORD_BYTES * count } else { 0 }, 0);
        let first = out.len();
        for position in 0..count {
            if !write(position, out)? {
                nulls.set(position);
                out.resize(out.len() + width.unwrap_or(0), 0);
            }
            if width.is_none() {
                check_size(out.len())?;
                mark_end(out, ends + WORD_BYTES * position, first);
            }
        }
        out.extend_from_slice(&nulls.0);
        Ok(true)
    }

    /// Appends a value that has its stored form already.
    #[inline]
    pub(crate) fn pack_native(&self, value: &[u8], out: &mut Vec<u8>) -> Packed {
        out.extend_from_slice(value);
        Ok(true)
    }

    pub(crate) fn begin_list(
        &self,
        (count, size): (usize, Option<u32>),
        out: &mut Vec<u8>,
    ) -> Result<(), String> {
        if let Some(size) = size.filter(|&size| size as usize != count) {
            return Err(format!("a list has {count} items, and its type has {size}; {OTHER_TYPE}"));
        }
        check_size(count.saturating_mul(self.width().unwrap_or(WORD_BYTES)))?;
        out.extend_from_slice(&(count as u32).to_le_bytes());
        Ok(())
    }
}
