//! Packs an input's values as the types that a build gives them.
//!
//! Only a fraction is rounded, and only into a float. Whatever else a type cannot hold exactly is refused.

mod numbers;
mod text;
mod time_text;
mod times;

use std::fmt::Display;

pub use self::numbers::significant_digits;
pub use self::time_text::timestamp as parse_timestamp;
use crate::cell;
use crate::{Number, Packed, Type, Value};

const SHOWN_BYTES: usize = 60;
pub(crate) const OTHER_TYPE: &str = "--type NAME=TYPE states another type";

impl Type {
    #[inline]
    pub fn pack_value(&self, value: Value<'_>, out: &mut Vec<u8>) -> Packed {
        let fitted = match (self, value) {
            (_, Value::Null) => return Ok(false),
            (Self::Binary | Self::FixedBinary(_), _) => self.put_bytes(value, out),
            (Self::Uuid, Value::Uuid(bytes)) => return self.pack_native(bytes, out),
            (Self::Uuid, Value::Bytes(bytes)) if bytes.len() == 16 => return self.pack_native(bytes, out),
            (_, Value::Text(text)) => return self.pack_text_or_null(text, out),
            // Older writers do not mark their strings as text.
            (_, Value::Bytes(bytes)) => match str::from_utf8(bytes) {
                Ok(text) => return self.pack_text_or_null(text, out),
                Err(_) => None,
            },
            (Self::String, _) => {
                value.spell(out);
                Some(())
            }
            (Self::Json, _) => return cell::pack_json(out, |out| Ok(value.spell(out))),
            // A count of ticks is an integer; as a float or a flag it would be a slip.
            (&Self::Number(to), _) if let Some(count) = times::count(value) => (!to.is_float()
                && to != Number::Bool)
                .then(|| numbers::put(to, Value::Integer(count), out))
                .flatten(),
            (&Self::Number(number), _) => numbers::put(number, value, out),
            (&Self::Decimal { precision, scale }, _) => numbers::decimal(value, precision, scale)
                .zip(self.width())
                .map(|(digits, width)| out.extend_from_slice(&digits.to_le_bytes()[..width])),
            _ => times::put(self, value, out),
        };
        fitted.map(|()| true).ok_or_else(|| self.misfit_of(value))
    }

    fn put_bytes(&self, value: Value<'_>, out: &mut Vec<u8>) -> Option<()> {
        let bytes = match value {
            Value::Text(text) => text.as_bytes(),
            Value::Bytes(bytes) => bytes,
            Value::Uuid(bytes) => bytes,
            _ => return None,
        };
        let fits = !matches!(*self, Self::FixedBinary(size) if size as usize != bytes.len());
        fits.then(|| out.extend_from_slice(bytes))
    }

    /// Whether a list, a map or a struct is stored as its JSON, by [`cell::pack_json`].
    pub fn takes_json(&self) -> bool {
        matches!(self, Self::String | Self::Json)
    }

    /// Appends a list. `item` gets each position, and the type to pack that item as.
    pub fn pack_items(
        &self,
        count: usize,
        out: &mut Vec<u8>,
        mut item: impl FnMut(usize, &Self, &mut Vec<u8>) -> Packed,
    ) -> Packed {
        let Self::List(kind, size) = self else { return Err(self.misfit("a list")) };
        kind.pack_list((count, *size), out, |position, out| item(position, kind, out))
    }

    /// Appends a list of numbers without nulls, from their bytes in Arrow. `None` if this is no list of numbers.
    #[inline]
    pub fn pack_numbers(&self, from: Number, values: &[u8], out: &mut Vec<u8>) -> Option<Packed> {
        let Self::List(item, size) = self else { return None };
        let Self::Number(to) = **item else { return None };
        Some(item.begin_list((values.len() / from.width(), *size), out).and_then(|()| {
            numbers::put_all((from, to), values, out).map(|()| true).map_err(|value| item.misfit_of(value))
        }))
    }

    /// Appends a map or a struct. `key` and `value` get each member's position, and the type to pack its part as.
    pub fn pack_members(
        &self,
        count: usize,
        out: &mut Vec<u8>,
        key: impl Fn(usize, &Self, &mut Vec<u8>) -> Packed,
        value: impl Fn(usize, &Self, &mut Vec<u8>) -> Packed,
    ) -> Packed {
        match self {
            Self::Map(entry) if let Self::Struct(shape) = &**entry => {
                entry.pack_list((count, None), out, |at, out| {
                    shape.pack(out, |part, out| match &shape.fields()[part].kind {
                        kind if part == 1 => value(at, kind, out),
                        kind => key(at, kind, out)?.then_some(true).ok_or("a map's key is null".into()),
                    })
                })
            }
            // A field that the input lacks is null. A member that the struct lacks would be lost, and is refused.
            Self::Struct(shape) => {
                let (mut members, mut name) = (vec![None; shape.fields().len()], Vec::new());
                for at in 0..count {
                    name.clear();
                    key(at, &Self::String, &mut name)?;
                    let name = String::from_utf8_lossy(&name);
                    // In its own place first, since Arrow lets a struct have a name twice.
                    let in_place = shape.fields().get(at).filter(|field| *field.name == *name).map(|_| at);
                    let Some(position) = in_place.or_else(|| shape.position(&name)) else {
                        return Err(format!(
                            "its type has no field {:?}; {OTHER_TYPE}",
                            format!("{name:.80}")
                        ));
                    };
                    if members[position].replace(at).is_some() {
                        return Err(format!("it has the field {:?} twice", format!("{name:.80}")));
                    }
                }
                shape.pack(out, |position, out| {
                    members[position].map_or(Ok(false), |at| value(at, &shape.fields()[position].kind, out))
                })
            }
            _ => Err(self.misfit("a map or a struct")),
        }
    }

    #[cold]
    fn misfit(&self, what: impl Display) -> String {
        format!("{what} does not fit the type {:.80}; {OTHER_TYPE}", self.to_string())
    }

    #[cold]
    fn misfit_of(&self, value: Value<'_>) -> String {
        let mut cell = Vec::new();
        value.spell(&mut cell);
        let misfit = self.misfit(shown(&cell));
        match (self, value) {
            (Self::Number(number), Value::Integer(_) | Value::Decimal(_, ..=0)) if number.is_float() => {
                format!(
                    "{misfit}; an integer is never rounded, so to round it, make its column a float first"
                )
            }
            (Self::Timestamp { .. }, Value::Integer(_) | Value::Float(..) | Value::Decimal(..)) => {
                format!(
                    "{misfit}; a number counts that unit from 1970, and this one looks like another unit or a date"
                )
            }
            _ => misfit,
        }
    }
}

fn shown(cell: &[u8]) -> String {
    format!("{:?}", String::from_utf8_lossy(&cell[..cell.len().min(SHOWN_BYTES)]))
}
