//! Voldemort's `json` serializer, which is a binary encoding that a schema drives.

use lockstep_rows::Unit;
use serde_json::Value;

use crate::cell::{self, Cell, Kind};

const CUT_SHORT: &str = "it is shorter than its schema says";

#[derive(Debug)]
pub(crate) enum JsonType {
    Boolean,
    /// Of so many bytes.
    Integer(usize),
    Float32,
    Float64,
    Date,
    String,
    Bytes,
    List(Box<Self>),
    Record(Vec<(String, Self)>),
}

impl JsonType {
    pub fn parse(schema: &str) -> Result<Self, String> {
        // Voldemort also takes single quotes. serde_json limits the depth, and so that of decoding.
        let parsed =
            serde_json::from_str(schema).or_else(|_| serde_json::from_str(&schema.replace('\'', "\"")));
        Self::of(&parsed.map_err(|error| format!("a json schema is not valid: {error}"))?)
    }

    fn of(schema: &Value) -> Result<Self, String> {
        Ok(match (schema, schema.as_str().unwrap_or_default()) {
            (_, "boolean") => Self::Boolean,
            (_, "int8") => Self::Integer(1),
            (_, "int16") => Self::Integer(2),
            (_, "int32") => Self::Integer(4),
            (_, "int64") => Self::Integer(8),
            (_, "float32") => Self::Float32,
            (_, "float64") => Self::Float64,
            (_, "date") => Self::Date,
            (_, "string") => Self::String,
            (_, "bytes") => Self::Bytes,
            (Value::Array(items), _) if items.len() == 1 => Self::List(Box::new(Self::of(&items[0])?)),
            (Value::Object(members), _) => {
                let fields = members.iter().map(|(name, schema)| Ok((name.clone(), Self::of(schema)?)));
                let mut fields = fields.collect::<Result<Vec<_>, String>>()?;
                // Fields are stored in Java's order of their names.
                fields.sort_by(|left, right| left.0.encode_utf16().cmp(right.0.encode_utf16()));
                Self::Record(fields)
            }
            _ => return Err(format!("{schema} is not a type of the json serializer")),
        })
    }

    /// Takes a value off the front of `bytes`. Each type has one pattern that stands for null.
    pub fn write(&self, bytes: &mut &[u8], out: &mut Vec<u8>) -> Cell {
        let written = match self {
            Self::Boolean => {
                Some(signed(bytes, 1)?).filter(|&byte| byte >= 0).map(|byte| cell::json(out, &(byte > 0)))
            }
            Self::Integer(size) => integer(bytes, *size)?.map(|number| cell::json(out, &number)),
            Self::Date => integer(bytes, 8)?.map(|millis| cell::timestamp(out, 0, millis, Unit::Milli, true)),
            Self::Float32 => float_bits(bytes, 4)?.map(|bits| cell::float(out, f32::from_bits(bits as u32))),
            Self::Float64 => float_bits(bytes, 8)?.map(|bits| cell::float(out, f64::from_bits(bits))),
            Self::String => sized(bytes)?.map(|text| cell::text(out, text)).transpose()?,
            Self::Bytes => sized(bytes)?.map(|raw| cell::raw(out, raw, Kind::Bytes)),
            Self::List(item) => {
                let Some(items) = length(bytes)? else { return Ok(cell::null(out)) };
                out.push(b'[');
                for _ in 0..items {
                    cell::separate(out);
                    cell::nested(out, |out| item.write(bytes, out))?;
                }
                Some(cell::raw(out, b"]", Kind::Json))
            }
            Self::Record(_) if signed(bytes, 1)? == -1 => None,
            Self::Record(fields) => {
                out.push(b'{');
                for (name, field) in fields {
                    cell::member(out, name);
                    cell::nested(out, |out| field.write(bytes, out))?;
                }
                Some(cell::raw(out, b"}", Kind::Json))
            }
        };
        Ok(written.unwrap_or_else(|| cell::null(out)))
    }
}

fn signed(bytes: &mut &[u8], size: usize) -> Result<i64, &'static str> {
    let bytes = bytes.split_off(..size).ok_or(CUT_SHORT)?;
    Ok(bytes[1..].iter().fold(i64::from(bytes[0] as i8), |number, &byte| number << 8 | i64::from(byte)))
}

fn integer(bytes: &mut &[u8], size: usize) -> Result<Option<i64>, &'static str> {
    Ok(Some(signed(bytes, size)?).filter(|&number| number != i64::MIN >> (64 - 8 * size)))
}

fn float_bits(bytes: &mut &[u8], size: usize) -> Result<Option<u64>, &'static str> {
    Ok(Some(signed(bytes, size)? as u64).filter(|&bits| bits != 1))
}

fn length(bytes: &mut &[u8]) -> Result<Option<usize>, &'static str> {
    Ok(match signed(bytes, 2)? {
        -1 => None,
        short @ 0.. => Some(short as usize),
        high => Some(((high & 0x3fff) << 16 | signed(bytes, 2)? & 0xffff) as usize),
    })
}

fn sized<'a>(bytes: &mut &'a [u8]) -> Result<Option<&'a [u8]>, &'static str> {
    length(bytes)?.map(|size| bytes.split_off(..size).ok_or(CUT_SHORT)).transpose()
}
