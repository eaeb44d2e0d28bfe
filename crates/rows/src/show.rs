//! Typed values as cells, spelled by the code that spells a plain build's.

use arrow_buffer::i256;
use half::f16;

use crate::cell::{self, Cell, Kind};
use crate::number::first;
use crate::types::WORD_BYTES;
use crate::unpack::{List, Malformed, Row, Slot};
use crate::{Field, Number, Scalar, Shape, Type, Unit};

pub(crate) fn value(kind: &Type, slot: Option<Slot<'_>>, out: &mut Vec<u8>) -> Cell {
    let Some(slot @ Slot { bytes, .. }) = slot else { return Ok(cell::null(out)) };
    let ticks = || {
        if bytes.len() == 4 {
            i32::from_le_bytes(first(bytes)).into()
        } else {
            i64::from_le_bytes(first(bytes))
        }
    };
    Ok(match kind {
        Type::Null => cell::null(out),
        Type::Number(Number::Bool) => cell::json(out, &(bytes != [0])),
        Type::Number(Number::Float16) => cell::float(out, f16::from_le_bytes(first(bytes)).to_f32()),
        Type::Number(Number::Float32) => cell::float(out, f32::from_le_bytes(first(bytes))),
        Type::Number(number) => match number.read(bytes) {
            Scalar::Integer(number) => cell::json(out, &number),
            Scalar::Float(number) => cell::float(out, number),
        },
        Type::Decimal { scale, .. } if bytes.len() == 16 => {
            cell::decimal(out, i128::from_le_bytes(first(bytes)), (*scale).into())
        }
        Type::Decimal { scale, .. } => cell::decimal(out, i256::from_le_bytes(first(bytes)), (*scale).into()),
        Type::String => cell::text(out, bytes)?,
        Type::Binary | Type::FixedBinary(_) => cell::raw(out, bytes, Kind::Bytes),
        Type::Uuid => cell::uuid(out, bytes),
        Type::Json if bytes.is_empty() => return Err(Malformed.into()),
        Type::Json => cell::raw(out, bytes, Kind::Json),
        Type::Date => cell::date(out, ticks()),
        Type::Time(unit) => cell::time(out, ticks(), unit.per_second()),
        Type::Timestamp { unit, in_utc } => cell::timestamp(out, ticks(), unit.per_second(), *in_utc),
        Type::Duration(unit) => cell::duration(out, [0, 0], ticks(), unit.per_second()),
        Type::Interval => {
            let months_and_days = [0, 4].map(|at| i32::from_le_bytes(first(&bytes[at..])).into());
            cell::duration(
                out,
                months_and_days,
                i64::from_le_bytes(first(&bytes[8..])),
                Unit::Nano.per_second(),
            )
        }
        Type::List(item, size) => {
            out.push(b'[');
            for slot in List::new(item, *size, slot)?.iter() {
                cell::separate(out);
                cell::nested(out, |out| value(item, slot, out))?;
            }
            cell::raw(out, b"]", Kind::Json)
        }
        Type::Map(entry) => {
            let Type::Struct(shape) = &**entry else { return Err(Malformed.into()) };
            out.push(b'{');
            for slot in List::new(entry, None, slot)?.iter() {
                let entry = Row::new(shape, slot.ok_or(Malformed)?.bytes)?;
                cell::map_key(out, |out| value(&shape.fields()[0].kind, entry.get(0), out))?;
                cell::nested(out, |out| value(&shape.fields()[1].kind, entry.get(1), out))?;
            }
            cell::raw(out, b"}", Kind::Json)
        }
        Type::Struct(shape) => object(shape, bytes, 0..shape.fields().len(), out)?,
    })
}

pub(crate) fn object(
    shape: &Shape,
    bytes: &[u8],
    positions: impl Iterator<Item = usize>,
    out: &mut Vec<u8>,
) -> Cell {
    let row = Row::new(shape, bytes)?;
    out.push(b'{');
    for position in positions {
        let Field { name, kind, .. } = &shape.fields()[position];
        cell::member(out, name);
        cell::nested(out, |out| value(kind, row.get(position), out))?;
    }
    Ok(cell::raw(out, b"}", Kind::Json))
}

/// The most JSON that a value gives: some bytes, and some more for each that is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Expansion {
    base: usize,
    per_byte: usize,
}

/// `\u0000`.
const ESCAPE_BYTES: usize = 6;

impl Expansion {
    pub fn most_bytes(self, stored_bytes: usize) -> usize {
        self.base.saturating_add(self.per_byte.saturating_mul(stored_bytes))
    }

    fn of(kind: &Type) -> Self {
        let (base, per_byte) = match kind {
            Type::Number(number) if number.is_float() => (24, 0),
            Type::Number(number) => (2 + 3 * number.width(), 0),
            Type::Decimal { scale, .. } => (84 + usize::from(scale.unsigned_abs()), 0),
            Type::String => (4, ESCAPE_BYTES),
            Type::Binary | Type::FixedBinary(_) | Type::Json => (8, 2),
            Type::List(item, _) => return Self::of(item).repeated(item.width().unwrap_or(WORD_BYTES)),
            Type::Map(entry) => {
                let is_escaped_again = entry.fields()[0].kind.is_nested();
                let (Self { base, per_byte }, factor) = (Self::of(entry), 1 + usize::from(is_escaped_again));
                let entry =
                    Self { base: base.saturating_mul(factor), per_byte: per_byte.saturating_mul(factor) };
                return entry.repeated(WORD_BYTES);
            }
            Type::Struct(shape) => return Self::of_object(shape),
            _ => (64, 0),
        };
        Self { base, per_byte }
    }

    /// For a list of such values, each of which takes at least `least_bytes`.
    fn repeated(self, least_bytes: usize) -> Self {
        Self {
            base: 4,
            per_byte: self.per_byte.saturating_add(self.base.saturating_add(1).div_ceil(least_bytes)),
        }
    }

    pub fn of_object(shape: &Shape) -> Self {
        shape.fields().iter().fold(Self { base: 4, per_byte: 0 }, |sum, field| {
            let (Self { base, per_byte }, mut label) = (Self::of(&field.kind), Vec::new());
            cell::member(&mut label, &field.name);
            Self {
                base: sum.base.saturating_add(base).saturating_add(label.len()),
                per_byte: sum.per_byte.max(per_byte),
            }
        })
    }
}
