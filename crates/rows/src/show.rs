//! Typed values as cells, spelled by the code that spells a plain build's.

use std::ops::Range;

use arrow_buffer::i256;
use half::f16;

use crate::cell::{self, Cell, Kind};
use crate::number::first;
use crate::unpack::{List, Malformed, Row, Slot};
use crate::{Field, Number, Scalar, Shape, Type, Unit, json};

/// How much of a row is shown.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    /// Of each column that is a list.
    pub items: Range<usize>,
    /// What follows so many bytes may be left out.
    pub enough_bytes: usize,
}

impl Part {
    pub const ALL: Self = Self { items: 0..usize::MAX, enough_bytes: usize::MAX };

    fn within_a_column(&self) -> Self {
        Self { enough_bytes: self.enough_bytes, ..Self::ALL }
    }
}

pub(crate) fn value(kind: &Type, slot: Option<Slot<'_>>, part: &Part, out: &mut Vec<u8>) -> Cell {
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
        Type::Json if part.items != Part::ALL.items && bytes.starts_with(b"[") => {
            json::slice(bytes, part.items.clone(), out).map(|()| Kind::Json).map_err(|_| Malformed)?
        }
        Type::Json => cell::raw(out, bytes, Kind::Json),
        Type::Date => cell::date(out, ticks()),
        Type::Time(unit) => cell::time(out, ticks(), *unit),
        Type::Timestamp { unit, in_utc } => cell::timestamp(out, 0, ticks(), *unit, *in_utc),
        Type::Duration(unit) => cell::duration(out, [0, 0], ticks(), *unit),
        Type::Interval => {
            let months_and_days = [0, 4].map(|at| i32::from_le_bytes(first(&bytes[at..])).into());
            cell::duration(out, months_and_days, i64::from_le_bytes(first(&bytes[8..])), Unit::Nano)
        }
        Type::List(item, size) => {
            out.push(b'[');
            let inner = &part.within_a_column();
            for slot in List::new(item, *size, slot)?.some(part.items.clone()) {
                if out.len() >= part.enough_bytes {
                    break;
                }
                cell::separate(out);
                cell::nested(out, |out| value(item, slot, inner, out))?;
            }
            cell::raw(out, b"]", Kind::Json)
        }
        Type::Map(entry) => {
            let Type::Struct(shape) = &**entry else { return Err(Malformed.into()) };
            out.push(b'{');
            for slot in List::new(entry, None, slot)?.iter() {
                if out.len() >= part.enough_bytes {
                    break;
                }
                let entry = Row::new(shape, slot.ok_or(Malformed)?.bytes)?;
                cell::map_key(out, |out| value(&shape.fields()[0].kind, entry.get(0), &Part::ALL, out))?;
                cell::nested(out, |out| {
                    value(&shape.fields()[1].kind, entry.get(1), &part.within_a_column(), out)
                })?;
            }
            cell::raw(out, b"}", Kind::Json)
        }
        Type::Struct(shape) => object(shape, bytes, 0..shape.fields().len(), &part.within_a_column(), out)?,
    })
}

pub(crate) fn object(
    shape: &Shape,
    bytes: &[u8],
    positions: impl Iterator<Item = usize>,
    part: &Part,
    out: &mut Vec<u8>,
) -> Cell {
    let row = Row::new(shape, bytes)?;
    out.push(b'{');
    for position in positions {
        if out.len() >= part.enough_bytes {
            break;
        }
        let Field { name, kind, .. } = &shape.fields()[position];
        cell::member(out, name);
        cell::nested(out, |out| value(kind, row.get(position), part, out))?;
    }
    Ok(cell::raw(out, b"}", Kind::Json))
}
