//! One value without parts, as an input holds it. It is either spelled as a cell, or packed as some type.

use arrow_buffer::i256;

use crate::cell::{self, Kind};
use crate::{Number, Unit};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Value<'a> {
    Null,
    Bool(bool),
    Integer(i128),
    /// With the type that it has in the input.
    Float(f64, Number),
    /// The digits, and how many of them follow the point.
    Decimal(i256, i16),
    Text(&'a str),
    Bytes(&'a [u8]),
    Uuid(&'a [u8; 16]),
    /// Days since 1970.
    Date(i64),
    /// Since midnight.
    Time(i64, Unit),
    /// The ticks count from the start of that day since 1970, and may reach into other days.
    Timestamp {
        days: i64,
        ticks: i64,
        unit: Unit,
        in_utc: bool,
    },
    Duration(i64, Unit),
    /// Months and days, and ticks.
    Interval([i64; 2], i64, Unit),
}

impl Value<'_> {
    #[inline]
    pub fn spell(self, out: &mut Vec<u8>) -> Kind {
        match self {
            Self::Null => cell::null(out),
            Self::Bool(flag) => cell::json(out, &flag),
            // Narrower arithmetic finds the digits sooner.
            Self::Integer(number) if let Ok(number) = i64::try_from(number) => cell::json(out, &number),
            Self::Integer(number) => cell::json(out, &number),
            Self::Float(number, Number::Float16) => match cell::float(out, number as f32) {
                Kind::Float(_) => Kind::Float(half::f16::MANTISSA_DIGITS),
                other => other,
            },
            Self::Float(number, Number::Float32) => cell::float(out, number as f32),
            Self::Float(number, _) => cell::float(out, number),
            Self::Decimal(digits, scale) if let Some(digits) = digits.to_i128() => {
                cell::decimal(out, digits, scale)
            }
            Self::Decimal(digits, scale) => cell::decimal(out, digits, scale),
            Self::Text(text) => cell::raw(out, text.as_bytes(), Kind::Text),
            Self::Bytes(bytes) => cell::raw(out, bytes, Kind::Bytes),
            Self::Uuid(bytes) => cell::uuid(out, bytes),
            Self::Date(days) => cell::date(out, days),
            Self::Time(ticks, unit) => cell::time(out, ticks, unit),
            Self::Timestamp { days, ticks, unit, in_utc } => cell::timestamp(out, days, ticks, unit, in_utc),
            Self::Duration(ticks, unit) => cell::duration(out, [0, 0], ticks, unit),
            Self::Interval(calendar, ticks, unit) => cell::duration(out, calendar, ticks, unit),
        }
    }
}
