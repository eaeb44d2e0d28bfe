//! The types of columns, and where a row keeps each.
//!
//! They are Arrow's, without its choices of encoding, so that equal rows have one type whatever wrote them.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use lockstep_format::MAX_VALUE_BYTES;

use crate::Number;

/// Of a count, and of an end offset.
pub(crate) const WORD_BYTES: usize = 4;
const DIGITS_IN_128_BITS: u8 = 38;

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::EnumString, strum::VariantArray)]
pub enum Unit {
    #[strum(to_string = "s")]
    Second,
    #[strum(to_string = "ms")]
    Milli,
    #[strum(to_string = "us")]
    Micro,
    #[strum(to_string = "ns")]
    Nano,
}

impl Unit {
    pub fn per_second(self) -> i64 {
        1000_i64.pow(self as u32)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Type {
    Null,
    Number(Number),
    Decimal {
        precision: u8,
        scale: i8,
    },
    String,
    Binary,
    FixedBinary(u32),
    Uuid,
    /// For what has no single type: a union, or a record that holds itself.
    Json,
    Date,
    Time(Unit),
    Timestamp {
        unit: Unit,
        in_utc: bool,
    },
    Duration(Unit),
    Interval,
    /// With the size that every list has, if there is one.
    List(Arc<Type>, Option<u32>),
    /// A list of these entries. Made by [`Type::map`].
    Map(Arc<Type>),
    Struct(Arc<Shape>),
}

impl Type {
    pub const MAX_PRECISION: u8 = 76;

    pub fn map(key: Self, value: Self) -> Result<Self, String> {
        // A key is spelled as text, whatever it is.
        let key = if key == Self::Json { Self::String } else { key };
        let entry = Shape::new([("key".into(), key), ("value".into(), value)])?;
        Ok(Self::Map(Arc::new(Self::Struct(Arc::new(entry)))))
    }

    /// The fields of a struct or of a map's entry, and none for other types.
    pub fn fields(&self) -> &[Field] {
        match self {
            Self::Struct(shape) => shape.fields(),
            Self::Map(entry) => entry.fields(),
            _ => &[],
        }
    }

    /// The bytes of every value, as in Arrow. Never 0, so that no count stands for more items than bytes.
    #[inline]
    pub fn width(&self) -> Option<usize> {
        Some(match *self {
            Self::Null => 1,
            Self::Number(number) => number.width(),
            Self::Date | Self::Time(Unit::Second | Unit::Milli) => 4,
            Self::Time(_) | Self::Timestamp { .. } | Self::Duration(_) => 8,
            Self::Decimal { precision: ..=DIGITS_IN_128_BITS, .. } | Self::Uuid | Self::Interval => 16,
            Self::Decimal { .. } => 32,
            Self::FixedBinary(bytes @ 1..) => bytes as usize,
            _ => return None,
        })
    }

    /// The items and their count, if this is a list that a row keeps among its fixed-width fields.
    #[inline]
    pub fn vector(&self) -> Option<(Number, usize)> {
        match self {
            Self::List(item, Some(size @ 1..)) if let Self::Number(number) = **item => {
                Some((number, *size as usize))
            }
            _ => None,
        }
    }

    pub fn is_nested(&self) -> bool {
        matches!(self, Self::List(..) | Self::Map(_) | Self::Struct(_))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Extent {
    Fixed(Range<usize>),
    /// Its number among the fields that have end offsets.
    Variable(usize),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Field {
    pub name: Arc<str>,
    pub kind: Type,
    pub(crate) extent: Extent,
    /// The null bits of a vector's items, which follow those of all fields. Empty for other types.
    pub(crate) item_bits: Range<usize>,
}

/// The fields of a row or of a struct.
#[derive(Clone, Debug)]
pub struct Shape {
    fields: Vec<Field>,
    pub(crate) fixed_bytes: usize,
    pub(crate) variable_count: usize,
    pub(crate) null_bits: usize,
    positions: OnceLock<HashMap<Arc<str>, usize>>,
}

impl PartialEq for Shape {
    fn eq(&self, other: &Self) -> bool {
        self.fields == other.fields
    }
}

impl Eq for Shape {}

impl Shape {
    pub fn new(
        fields: impl IntoIterator<Item = (Arc<str>, Type), IntoIter: ExactSizeIterator>,
    ) -> Result<Self, String> {
        let fields = fields.into_iter();
        let (mut fixed_bytes, mut variable_count, mut null_bits) = (0, 0, fields.len());
        let lay_out = |(name, kind): (Arc<str>, Type)| {
            let (vector, start, first_bit) = (kind.vector(), fixed_bytes, null_bits);
            null_bits += vector.map_or(0, |(_, size)| size);
            let extent = match vector.map(|(number, size)| number.width() * size).or(kind.width()) {
                Some(width) => {
                    fixed_bytes += width;
                    Extent::Fixed(start..fixed_bytes)
                }
                None => {
                    variable_count += 1;
                    Extent::Variable(variable_count - 1)
                }
            };
            Field { name, kind, extent, item_bits: first_bit..null_bits }
        };
        let fields = fields.map(lay_out).collect();
        if fixed_bytes > MAX_VALUE_BYTES {
            return Err("its fields of fixed width are past the limit of 64 MiB".into());
        }
        Ok(Self { fields, fixed_bytes, variable_count, null_bits, positions: OnceLock::new() })
    }

    pub fn fields(&self) -> &[Field] {
        &self.fields
    }

    /// The first field of this name.
    pub fn position(&self, name: &str) -> Option<usize> {
        let index = || self.fields.iter().enumerate().rev().map(|(at, it)| (it.name.clone(), at)).collect();
        self.positions.get_or_init(index).get(name).copied()
    }

    /// What every row starts with: its fixed-width fields and its end offsets.
    #[inline]
    pub fn head_bytes(&self) -> usize {
        self.fixed_bytes + WORD_BYTES * self.variable_count
    }
}
