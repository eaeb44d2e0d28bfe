//! Finds the values in a row or a list, without reading the others.

use crate::types::{Extent, WORD_BYTES};
use crate::{Shape, Type};

/// Bytes that are no value of their type.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Malformed;

impl From<Malformed> for String {
    #[cold]
    fn from(_: Malformed) -> Self {
        "its bytes do not fit the version's columns".into()
    }
}

/// Bits past the end are 0.
#[derive(Clone, Copy)]
pub(crate) struct Nulls<'a> {
    bits: &'a [u8],
    first: usize,
}

impl<'a> Nulls<'a> {
    fn new(bits: &'a [u8], count: usize) -> Result<Self, Malformed> {
        if bits.len() > count.div_ceil(8) { Err(Malformed) } else { Ok(Self { bits, first: 0 }) }
    }

    #[inline]
    pub fn has(self, position: usize) -> bool {
        let bit = self.first + position;
        self.bits.get(bit / 8).is_some_and(|byte| byte >> (bit % 8) & 1 == 1)
    }

    /// `false` proves that there is no null.
    #[inline]
    pub fn may_have_any(self) -> bool {
        self.bits.len() > self.first / 8
    }
}

/// Values of any length, after their end offsets.
#[derive(Clone, Copy)]
pub(crate) struct Parts<'a> {
    ends: &'a [[u8; WORD_BYTES]],
    bytes: &'a [u8],
}

impl<'a> Parts<'a> {
    /// Also gives what follows. Ends that went back would let a few bytes stand for any number of values.
    #[inline]
    fn split(bytes: &'a [u8], count: usize) -> Result<(Self, &'a [u8]), Malformed> {
        let (ends, rest) = bytes.split_at_checked(WORD_BYTES * count).ok_or(Malformed)?;
        let ends = ends.as_chunks().0;
        let rising = |before: u32, end: &[u8; 4]| Some(u32::from_le_bytes(*end)).filter(|&end| end >= before);
        let last = ends.iter().try_fold(0, rising).ok_or(Malformed)?;
        let (bytes, rest) = rest.split_at_checked(last as usize).ok_or(Malformed)?;
        Ok((Self { ends, bytes }, rest))
    }

    #[inline]
    pub fn get(self, number: usize) -> &'a [u8] {
        let end = |number: usize| u32::from_le_bytes(self.ends[number]) as usize;
        &self.bytes[number.checked_sub(1).map_or(0, end)..end(number)]
    }
}

/// One value that is not null. If its type has a width, it has that many bytes.
#[derive(Clone, Copy)]
pub(crate) struct Slot<'a> {
    pub bytes: &'a [u8],
    /// For a vector among a row's fixed-width fields.
    item_nulls: Option<Nulls<'a>>,
}

#[derive(Clone, Copy)]
pub(crate) struct Row<'a> {
    shape: &'a Shape,
    pub fixed: &'a [u8],
    pub parts: Parts<'a>,
    pub nulls: Nulls<'a>,
}

impl<'a> Row<'a> {
    #[inline]
    pub fn new(shape: &'a Shape, bytes: &'a [u8]) -> Result<Self, Malformed> {
        let (fixed, rest) = bytes.split_at_checked(shape.fixed_bytes).ok_or(Malformed)?;
        let (parts, bits) = Parts::split(rest, shape.variable_count)?;
        Ok(Self { shape, fixed, parts, nulls: Nulls::new(bits, shape.null_bits)? })
    }

    /// `None` for null.
    #[inline]
    pub fn get(&self, position: usize) -> Option<Slot<'a>> {
        let field = &self.shape.fields()[position];
        (!self.nulls.has(position)).then(|| Slot {
            bytes: match &field.extent {
                Extent::Fixed(place) => &self.fixed[place.clone()],
                Extent::Variable(number) => self.parts.get(*number),
            },
            item_nulls: (!field.item_bits.is_empty())
                .then_some(Nulls { first: field.item_bits.start, ..self.nulls }),
        })
    }
}

impl Shape {
    /// The items of the list at `position`, if they have a fixed width and none of them is null.
    #[inline]
    pub fn whole_list<'r>(&'r self, row: &'r [u8], position: usize) -> Result<Option<&'r [u8]>, String> {
        let (Type::List(item, size), Some(slot)) =
            (&self.fields()[position].kind, Row::new(self, row)?.get(position))
        else {
            return Ok(None);
        };
        let List { count, items: Items::Fixed { bytes, .. }, nulls } = List::new(item, *size, slot)? else {
            return Ok(None);
        };
        Ok(Some(bytes).filter(|_| !nulls.may_have_any() || !(0..count).any(|item| nulls.has(item))))
    }
}

pub(crate) struct List<'a> {
    pub count: usize,
    pub items: Items<'a>,
    pub nulls: Nulls<'a>,
}

pub(crate) enum Items<'a> {
    Fixed { bytes: &'a [u8], width: usize },
    Variable(Parts<'a>),
}

impl<'a> List<'a> {
    pub fn new(item: &Type, size: Option<u32>, slot: Slot<'a>) -> Result<Self, Malformed> {
        if let (Some(nulls), Some(width)) = (slot.item_nulls, item.width()) {
            return Ok(Self {
                count: slot.bytes.len() / width,
                items: Items::Fixed { bytes: slot.bytes, width },
                nulls,
            });
        }
        let (count, rest) = slot.bytes.split_first_chunk().ok_or(Malformed)?;
        let count = Some(u32::from_le_bytes(*count)).filter(|&count| size.is_none_or(|size| size == count));
        let count = count.ok_or(Malformed)? as usize;
        let (items, bits) = match item.width() {
            Some(width) => {
                let (bytes, bits) = rest.split_at_checked(count.saturating_mul(width)).ok_or(Malformed)?;
                (Items::Fixed { bytes, width }, bits)
            }
            None => Parts::split(rest, count).map(|(parts, bits)| (Items::Variable(parts), bits))?,
        };
        Ok(Self { count, items, nulls: Nulls::new(bits, count)? })
    }

    /// `None` stands for null.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = Option<Slot<'a>>> {
        self.some(0..self.count)
    }

    #[inline]
    pub fn some(&self, positions: std::ops::Range<usize>) -> impl Iterator<Item = Option<Slot<'a>>> {
        (positions.start..positions.end.min(self.count)).map(|position| {
            let bytes = match self.items {
                Items::Fixed { bytes, width } => &bytes[position * width..][..width],
                Items::Variable(parts) => parts.get(position),
            };
            (!self.nulls.has(position)).then_some(Slot { bytes, item_nulls: None })
        })
    }
}
