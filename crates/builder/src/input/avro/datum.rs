//! Avro's binary encoding.

use lockstep_format::{MAX_VALUE_BYTES, varint};
use lockstep_rows::{Number, Packed, Type, Unit, Value};
use num_bigint::BigInt;

use super::types::{Node, Types};
use crate::cell::{self, Cell, Kind, MAX_DEPTH, TOO_DEEP, TOO_LARGE};

const CUT_SHORT: &str = "its Avro data is cut short or damaged";
const TOO_MANY_DIGITS: &str = "a decimal has more than 76 digits; state the type string";
/// 153 digits. The conversion to digits takes quadratic time.
const MAX_DECIMAL_BYTES: usize = 64;

pub(crate) fn read_long(bytes: &mut &[u8]) -> Result<i64, &'static str> {
    let zigzag = varint::read(bytes).ok_or(CUT_SHORT)?;
    Ok((zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
}

/// Bytes of a known size, or else after their length.
fn read_bytes<'a>(bytes: &mut &'a [u8], size: Option<u32>) -> Result<&'a [u8], &'static str> {
    let size = match size {
        Some(size) => size as usize,
        None => usize::try_from(read_long(bytes)?).map_err(|_| CUT_SHORT)?,
    };
    bytes.split_off(..size).ok_or(CUT_SHORT)
}

fn read_array<const N: usize>(bytes: &mut &[u8]) -> Result<[u8; N], &'static str> {
    read_bytes(bytes, Some(N as u32))?.try_into().map_err(|_| CUT_SHORT)
}

fn pick<'a, T>(choices: &'a [T], bytes: &mut &[u8]) -> Result<&'a T, &'static str> {
    usize::try_from(read_long(bytes)?).ok().and_then(|choice| choices.get(choice)).ok_or(CUT_SHORT)
}

/// How many items follow in an array's or a map's next block; 0 at its end.
fn block_size(bytes: &mut &[u8]) -> Result<u64, &'static str> {
    let count = read_long(bytes)?;
    // A negative count is followed by the block's size, for readers that skip.
    if count < 0 {
        read_long(bytes)?;
    }
    Ok(count.unsigned_abs())
}

/// Calls `item` for each item of an array or map.
fn items<'a>(
    bytes: &mut &'a [u8],
    mut item: impl FnMut(&mut &'a [u8]) -> Result<(), String>,
) -> Result<(), String> {
    while let count @ 1.. = block_size(bytes)? {
        (0..count).try_for_each(|_| item(bytes))?;
    }
    Ok(())
}

fn read_text<'a>(bytes: &mut &'a [u8]) -> Result<Value<'a>, &'static str> {
    str::from_utf8(read_bytes(bytes, None)?).map(Value::Text).map_err(|_| "a string is not UTF-8")
}

impl Types {
    /// Takes a value without parts off the front of `bytes`.
    #[inline]
    fn value<'a>(&'a self, node: usize, bytes: &mut &'a [u8]) -> Result<Value<'a>, &'static str> {
        let kind = match &self.nodes[node] {
            Node::Scalar(kind) => kind,
            Node::Enum(symbols) => return Ok(Value::Text(pick(symbols, bytes)?)),
            _ => unreachable!("each caller takes the others apart itself"),
        };
        Ok(match *kind {
            Type::Null => Value::Null,
            Type::Number(Number::Bool) => Value::Bool(read_array(bytes)? != [0]),
            Type::Number(own @ Number::Float32) => {
                Value::Float(f32::from_le_bytes(read_array(bytes)?).into(), own)
            }
            Type::Number(own @ Number::Float64) => Value::Float(f64::from_le_bytes(read_array(bytes)?), own),
            Type::Number(_) => Value::Integer(read_long(bytes)?.into()),
            Type::String => read_text(bytes)?,
            Type::FixedBinary(size) => Value::Bytes(read_bytes(bytes, Some(size))?),
            Type::Uuid => Value::Uuid(read_bytes(bytes, Some(16))?.try_into().map_err(|_| CUT_SHORT)?),
            Type::Interval => {
                let mut part = || read_array(bytes).map(|part| i64::from(u32::from_le_bytes(part)));
                Value::Interval([part()?, part()?], part()?, Unit::Milli)
            }
            Type::Date => Value::Date(read_long(bytes)?),
            Type::Time(unit) => Value::Time(read_long(bytes)?, unit),
            Type::Timestamp { unit, in_utc } => {
                Value::Timestamp { days: 0, ticks: read_long(bytes)?, unit, in_utc }
            }
            _ => Value::Bytes(read_bytes(bytes, None)?),
        })
    }

    fn branch(&self, branches: &[usize], bytes: &mut &[u8]) -> Result<usize, &'static str> {
        let branch = *pick(branches, bytes)?;
        if matches!(self.nodes[branch], Node::Union(_)) { Err("a union holds a union") } else { Ok(branch) }
    }

    /// Takes a value off the front of `bytes`, and returns its bytes.
    pub fn take<'a>(&'a self, node: usize, bytes: &mut &'a [u8]) -> Result<&'a [u8], String> {
        let all = *bytes;
        self.skip(node, bytes, 0, &mut { MAX_VALUE_BYTES })?;
        Ok(&all[..all.len() - bytes.len()])
    }

    /// Nulls take no bytes, so only `parts_left` bounds how many there are.
    fn skip<'a>(
        &'a self,
        node: usize,
        bytes: &mut &'a [u8],
        depth: usize,
        parts_left: &mut usize,
    ) -> Result<(), String> {
        *parts_left = parts_left.checked_sub(1).ok_or(TOO_LARGE)?;
        let mut inner = |node: usize, bytes: &mut &'a [u8]| match depth {
            MAX_DEPTH => Err(TOO_DEEP.into()),
            _ => self.skip(node, bytes, depth + 1, parts_left),
        };
        match &self.nodes[node] {
            Node::Scalar(Type::String) => _ = read_bytes(bytes, None)?,
            Node::Decimal { size, .. } => _ = read_bytes(bytes, *size)?,
            Node::Union(branches) => self.skip(self.branch(branches, bytes)?, bytes, depth, parts_left)?,
            Node::Array(item) => items(bytes, |bytes| inner(*item, bytes))?,
            Node::Map(value) => items(bytes, |bytes| {
                read_bytes(bytes, None)?;
                inner(*value, bytes)
            })?,
            Node::Record(fields) => fields.iter().try_for_each(|(_, field)| inner(*field, bytes))?,
            _ => _ = self.value(node, bytes)?,
        }
        Ok(())
    }

    /// Takes a value of type `node` off the front of `bytes`, as a cell.
    pub fn write<'a>(&'a self, node: usize, bytes: &mut &'a [u8], out: &mut Vec<u8>, depth: usize) -> Cell {
        let inner = |node: usize, bytes: &mut &'a [u8], out: &mut Vec<u8>| match depth {
            MAX_DEPTH => Err(TOO_DEEP.into()),
            _ => cell::nested(out, |out| self.write(node, bytes, out, depth + 1)),
        };
        Ok(match &self.nodes[node] {
            Node::Decimal { size, scale, .. } => {
                cell::decimal(out, digits(read_bytes(bytes, *size)?)?, *scale)
            }
            Node::Union(branches) => self.write(self.branch(branches, bytes)?, bytes, out, depth)?,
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
                    cell::map_key(out, |out| Ok(read_text(bytes)?.spell(out)))?;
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
            _ => self.calendar.check(self.value(node, bytes)?)?.spell(out),
        })
    }

    /// Packs the value that [`Types::take`] gave as `kind`.
    pub fn pack<'a>(&'a self, node: usize, mut bytes: &'a [u8], kind: &Type, out: &mut Vec<u8>) -> Packed {
        let bytes = &mut bytes;
        let mut members = Vec::new();
        match &self.nodes[node] {
            // Its text becomes a JSON string, where other text is JSON itself.
            Node::Union(branches) if *kind != Type::Json || self.sole_branch(branches).is_some() => {
                return self.pack(self.branch(branches, bytes)?, bytes, kind, out);
            }
            Node::Union(_) | Node::Array(_) | Node::Map(_) | Node::Record(_) | Node::Decimal { .. }
                if kind.takes_json() =>
            {
                return cell::pack_json(out, |out| self.write(node, bytes, out, 0));
            }
            Node::Decimal { size, scale, .. } => {
                let digits = digits(read_bytes(bytes, *size)?)?.to_string().parse();
                return kind.pack_value(Value::Decimal(digits.map_err(|_| TOO_MANY_DIGITS)?, *scale), out);
            }
            Node::Array(item) => {
                let (mut count, mut left_in_block) = (0, 0);
                items(&mut { *bytes }, |bytes| self.take(*item, bytes).map(|_| count += 1))?;
                return kind.pack_items(count, out, |_, kind, out| {
                    left_in_block = if left_in_block == 0 { block_size(bytes)? } else { left_in_block } - 1;
                    self.pack(*item, self.take(*item, bytes)?, kind, out)
                });
            }
            Node::Map(value) => items(bytes, |bytes| {
                members.push((read_text(bytes)?, *value, self.take(*value, bytes)?));
                Ok(())
            })?,
            Node::Record(fields) => {
                for (name, field) in fields {
                    members.push((Value::Text(name), *field, self.take(*field, bytes)?));
                }
            }
            _ => return kind.pack_value(self.calendar.check(self.value(node, bytes)?)?, out),
        }
        kind.pack_members(
            members.len(),
            out,
            |at, kind, out| kind.pack_value(members[at].0, out),
            |at, kind, out| self.pack(members[at].1, members[at].2, kind, out),
        )
    }
}

fn digits(bytes: &[u8]) -> Result<BigInt, &'static str> {
    let fits = bytes.len() <= MAX_DECIMAL_BYTES;
    fits.then(|| BigInt::from_signed_bytes_be(bytes)).ok_or("a decimal is longer than 64 bytes")
}
