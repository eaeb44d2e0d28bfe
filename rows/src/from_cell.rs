//! Typed values from cells. Any input can give a cell, so any can have its types stated.
//!
//! Only floats are rounded. Whatever else a type cannot hold exactly is refused.

use arrow_buffer::i256;
use base64::prelude::{BASE64_STANDARD, Engine};

use crate::cell::{self, Kind};
use crate::{Number, Packed, Scalar, Shape, Type, Unit, calendar, json};

impl Type {
    /// Appends the value that a cell spells. Empty text is null, unless this type has an empty value.
    pub fn pack_cell(&self, cell: &[u8], kind: Kind, out: &mut Vec<u8>) -> Packed {
        match (self, kind, cell) {
            (Self::String | Self::Binary | Self::Json, ..) => self.pack_bare(cell, kind, out),
            (_, Kind::Text, []) => Ok(false),
            _ => self.pack_bare(cell, kind, out),
        }
    }

    fn pack_json(&self, json: &str, out: &mut Vec<u8>) -> Packed {
        match json::text(json) {
            Some(text) => self.pack_bare(text.as_bytes(), Kind::Text, out),
            None => {
                self.pack_bare(json.as_bytes(), if json == "null" { Kind::Null } else { Kind::Json }, out)
            }
        }
    }

    fn pack_bare(&self, cell: &[u8], kind: Kind, out: &mut Vec<u8>) -> Packed {
        let misfit = || {
            let shown = String::from_utf8_lossy(&cell[..cell.len().min(60)]);
            format!("{shown:?} does not fit the type {:.80}", self.to_string())
        };
        let start = out.len();
        match self {
            _ if kind == Kind::Null => return Ok(false),
            Self::Json => {
                out.extend_from_slice(cell);
                cell::to_json(out, start, kind);
            }
            Self::List(item, size) => {
                let mut items = Vec::new();
                json::items(cell, |item| items.push(item)).map_err(|_| misfit())?;
                item.pack_list((items.len(), *size), out, |at, out| item.pack_json(items[at], out))?;
            }
            Self::Map(_) | Self::Struct(_) => {
                let mut members = Vec::new();
                json::members(cell, |name, json| members.push((name, json))).map_err(|_| misfit())?;
                self.pack_members(&members, out)?;
            }
            Self::Binary | Self::FixedBinary(_) | Self::Uuid if kind == Kind::Bytes => {
                out.extend_from_slice(cell)
            }
            _ => str::from_utf8(cell).ok().and_then(|text| self.pack_text(text, out)).ok_or_else(misfit)?,
        }
        match *self {
            Self::FixedBinary(bytes) if out.len() - start != bytes as usize => Err(misfit()),
            Self::Uuid if Some(out.len() - start) != self.width() => Err(misfit()),
            _ => Ok(true),
        }
    }

    fn pack_members(&self, members: &[(impl AsRef<str>, &str)], out: &mut Vec<u8>) -> Packed {
        match self {
            Self::Map(entry) if let Self::Struct(shape) = &**entry => {
                entry.pack_list((members.len(), None), out, |at, out| {
                    let (key, json) = &members[at];
                    shape.pack(out, |part, out| match &shape.fields()[part].kind {
                        kind if part == 0 => kind.pack_bare(key.as_ref().as_bytes(), Kind::Text, out),
                        kind => kind.pack_json(json, out),
                    })
                })
            }
            Self::Struct(shape) => pack_struct(shape, members, out),
            _ => Err("a map's entries are no structs".into()),
        }
    }

    fn pack_text(&self, text: &str, out: &mut Vec<u8>) -> Option<()> {
        let (trimmed, width) = (text.trim_ascii(), self.width().unwrap_or(0));
        let ticks = match *self {
            Self::String => {
                out.extend_from_slice(text.as_bytes());
                return Some(());
            }
            Self::Binary | Self::FixedBinary(_) => return BASE64_STANDARD.decode_vec(trimmed, out).ok(),
            Self::Uuid => return hex::decode(trimmed.replace('-', "")).map(|bytes| out.extend(bytes)).ok(),
            Self::Number(number) => {
                return number.write(scalar(number, trimmed)?, |bytes| _ = self.pack_native(bytes, out));
            }
            Self::Decimal { precision, scale } => {
                return unscaled(trimmed, precision, scale).map(|it| out.extend(&it.to_le_bytes()[..width]));
            }
            Self::Interval => {
                let ([months, days], nanos) = calendar::interval(trimmed, Unit::Nano)?;
                out.extend([months, days].into_iter().flat_map(i32::to_le_bytes));
                nanos
            }
            Self::Date => calendar::date(trimmed).filter(|&days| i32::try_from(days).is_ok())?,
            Self::Time(unit) => calendar::time(trimmed, unit)?,
            Self::Timestamp { unit, in_utc } => calendar::timestamp(trimmed, unit, in_utc)?,
            Self::Duration(unit) => calendar::interval(trimmed, unit).filter(|(rest, _)| *rest == [0, 0])?.1,
            _ => return None,
        };
        out.extend_from_slice(&ticks.to_le_bytes()[..width.min(8)]);
        Some(())
    }
}

/// A field that the object lacks is null. A member that the struct lacks would be lost, and is refused.
fn pack_struct(shape: &Shape, members: &[(impl AsRef<str>, &str)], out: &mut Vec<u8>) -> Packed {
    let mut cells = vec!["null"; shape.fields().len()];
    for (at, (name, json)) in members.iter().enumerate() {
        let name = name.as_ref();
        // In its own place first, since Arrow lets a struct have a name twice.
        let in_place = shape.fields().get(at).filter(|field| *field.name == *name).map(|_| at);
        let position = in_place.or_else(|| shape.position(name));
        cells[position.ok_or_else(|| format!("its type has no field {:?}", format!("{name:.80}")))?] = json;
    }
    shape.pack(out, |position, out| shape.fields()[position].kind.pack_json(cells[position], out))
}

fn scalar(number: Number, text: &str) -> Option<Scalar> {
    let is = |words: &[&str]| words.iter().any(|word| word.eq_ignore_ascii_case(text));
    let float = match number {
        Number::Bool if is(&["true", "t"]) => return Some(Scalar::Integer(1)),
        Number::Bool if is(&["false", "f"]) => return Some(Scalar::Integer(0)),
        Number::Float16 => half::f16::from_f32(text.parse().ok()?).into(),
        Number::Float32 => text.parse::<f32>().ok()?.into(),
        Number::Float64 => text.parse::<f64>().ok()?,
        _ => return text.parse().ok().or_else(|| unscaled(text, 38, 0)?.to_i128()).map(Scalar::Integer),
    };
    let has_overflowed = float.is_infinite() && text.contains(|it: char| it.is_ascii_digit());
    (!has_overflowed).then_some(Scalar::Float(float))
}

/// The number times 10^`scale`, if that is whole and has at most `precision` digits.
fn unscaled(text: &str, precision: u8, scale: i8) -> Option<i256> {
    let (sign, unsigned) = text.split_at(usize::from(text.starts_with(['-', '+'])));
    let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let all = Some([whole, fraction].concat())
        .filter(|all| !all.is_empty() && all.bytes().all(|it| it.is_ascii_digit()))?;
    let (digits, trailing_zeros) = (all.trim_matches('0'), all.len() - all.trim_end_matches('0').len());
    let zeros = i64::from(exponent.parse::<i32>().ok()?) + i64::from(scale) + trailing_zeros as i64
        - fraction.len() as i64;
    if digits.is_empty() {
        return Some(i256::ZERO);
    }
    let zeros = usize::try_from(zeros).ok().filter(|zeros| digits.len() + zeros <= precision.into())?;
    let magnitude = i256::from_string(&format!("{digits}{}", "0".repeat(zeros)))?;
    Some(if sign == "-" { magnitude.wrapping_neg() } else { magnitude })
}
