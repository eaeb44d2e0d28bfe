//! Avro's binary encoding.

use lockstep_format::varint;

use super::{Node, Types};
use crate::cell::{self, Cell, Kind, MAX_DEPTH, TOO_DEEP};

const CUT_SHORT: &str = "its Avro data is cut short or damaged";
/// 153 digits. The conversion to digits takes quadratic time.
const MAX_DECIMAL_BYTES: usize = 64;

pub(crate) fn read_long(bytes: &mut &[u8]) -> Result<i64, &'static str> {
    let zigzag = varint::read(bytes).ok_or(CUT_SHORT)?;
    Ok((zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
}

/// Bytes of a known size, or else after their length.
fn read_bytes<'a>(bytes: &mut &'a [u8], size: Option<usize>) -> Result<&'a [u8], &'static str> {
    let size = match size {
        Some(size) => size,
        None => usize::try_from(read_long(bytes)?).map_err(|_| CUT_SHORT)?,
    };
    bytes.split_off(..size).ok_or(CUT_SHORT)
}

fn read_array<const N: usize>(bytes: &mut &[u8]) -> Result<[u8; N], &'static str> {
    read_bytes(bytes, Some(N))?.try_into().map_err(|_| CUT_SHORT)
}

fn pick<'a, T>(choices: &'a [T], bytes: &mut &[u8]) -> Result<&'a T, &'static str> {
    usize::try_from(read_long(bytes)?).ok().and_then(|choice| choices.get(choice)).ok_or(CUT_SHORT)
}

/// Calls `item` for each item of an array or map.
fn items(bytes: &mut &[u8], mut item: impl FnMut(&mut &[u8]) -> Result<(), String>) -> Result<(), String> {
    loop {
        let count = read_long(bytes)?;
        match count {
            0 => return Ok(()),
            // A negative count is followed by the block's size, for readers that skip.
            ..0 => _ = read_long(bytes)?,
            1.. => {}
        }
        (0..count.unsigned_abs()).try_for_each(|_| item(bytes))?;
    }
}

impl Types {
    /// Takes a value of type `node` off the front of `bytes`.
    pub fn write(&self, node: usize, bytes: &mut &[u8], out: &mut Vec<u8>, depth: usize) -> Cell {
        let inner = |node: usize, bytes: &mut &[u8], out: &mut Vec<u8>| match depth {
            MAX_DEPTH => Err(TOO_DEEP.into()),
            _ => cell::nested(out, |out| self.write(node, bytes, out, depth + 1)),
        };
        Ok(match &self.nodes[node] {
            Node::Null => cell::null(out),
            Node::Boolean => cell::json(out, &(read_array(bytes)? != [0])),
            Node::Integer { .. } => cell::json(out, &read_long(bytes)?),
            Node::Float => cell::float(out, f32::from_le_bytes(read_array(bytes)?)),
            Node::Double => cell::float(out, f64::from_le_bytes(read_array(bytes)?)),
            Node::String => cell::text(out, read_bytes(bytes, None)?)?,
            Node::Bytes(size) => cell::raw(out, read_bytes(bytes, *size)?, Kind::Bytes),
            Node::Decimal { size, scale, .. } => {
                cell::decimal(out, digits(read_bytes(bytes, *size)?)?, *scale)
            }
            Node::Uuid => cell::uuid(out, &read_array::<16>(bytes)?),
            Node::Duration => {
                let mut part = || read_array(bytes).map(|part| i64::from(u32::from_le_bytes(part)));
                cell::duration(out, [part()?, part()?], part()?, 1000)
            }
            Node::Date => cell::date(out, read_long(bytes)?),
            Node::Time { per_second } => cell::time(out, read_long(bytes)?, *per_second),
            Node::Timestamp { per_second, in_utc } => {
                cell::timestamp(out, read_long(bytes)?, *per_second, *in_utc)
            }
            Node::Enum(symbols) => cell::raw(out, pick(symbols, bytes)?.as_bytes(), Kind::Text),
            Node::Union(branches) => match *pick(branches, bytes)? {
                branch if matches!(self.nodes[branch], Node::Union(_)) => {
                    return Err("a union holds a union".into());
                }
                branch => self.write(branch, bytes, out, depth)?,
            },
            Node::Array(item) => {
                out.push(b'[');
                items(bytes, |bytes| {
                    cell::separate(out);
                    inner(*item, bytes, out)
                })?;
                cell::raw(out, b"]", Kind::Json)
            }
            Node::Map(value) => {
                out.push(b'{');
                items(bytes, |bytes| {
                    cell::map_key(out, |out| cell::text(out, read_bytes(bytes, None)?))?;
                    inner(*value, bytes, out)
                })?;
                cell::raw(out, b"}", Kind::Json)
            }
            Node::Record(fields) => {
                out.push(b'{');
                for (name, field) in fields {
                    cell::member(out, name);
                    inner(*field, bytes, out)?;
                }
                cell::raw(out, b"}", Kind::Json)
            }
        })
    }
}

/// The decimal digits of a big-endian two's-complement number.
fn digits(bytes: &[u8]) -> Result<String, &'static str> {
    if bytes.len() > MAX_DECIMAL_BYTES {
        return Err("a decimal is longer than 64 bytes");
    }
    let is_negative = bytes.first().is_some_and(|&byte| byte >= 0x80);
    // Least significant first. A negative number's size is its complement plus one.
    let mut digits = vec![0u8];
    let mut multiply_add = |factor: u32, mut carry: u32| {
        for digit in &mut digits {
            carry += u32::from(*digit) * factor;
            (*digit, carry) = ((carry % 10) as u8, carry / 10);
        }
        while carry > 0 {
            digits.push((carry % 10) as u8);
            carry /= 10;
        }
    };
    bytes.iter().for_each(|&byte| multiply_add(256, (if is_negative { !byte } else { byte }).into()));
    multiply_add(1, is_negative.into());
    Ok(is_negative
        .then_some('-')
        .into_iter()
        .chain(digits.iter().rev().map(|digit| char::from(b'0' + digit)))
        .collect())
}
