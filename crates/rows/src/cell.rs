//! How a typed cell is spelled. Every input format goes through here, and so do typed rows, so all spell a value alike.
//!
//! A reader appends a cell's bare form to a buffer and returns its [`Kind`]. That form is what a key or a
//! lone value stores; [`to_json`] turns it into JSON in place.

use std::io::Write;

use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::Timestamp;
use jiff::tz::Offset;

use crate::Unit;

pub const MAX_DEPTH: usize = 128;
pub const TOO_DEEP: &str = "it is nested more than 128 levels deep";
pub const TOO_LARGE: &str = "its value is past the limit of 64 MiB";
pub const SECONDS_PER_DAY: i64 = 86_400;
const DAYS_IN_400_YEARS: i64 = 146_097;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Valid UTF-8, unquoted.
    Text,
    /// Empty and unquoted, in a file that could have quoted it. It is null, except as a plain value.
    Blank,
    Bytes,
    Json,
    /// The word `null`.
    Null,
    /// A JSON number that may have been rounded. Whole ones are exact up to this many bits.
    Float(u32),
    /// `NaN` or an infinity. JSON has neither, so they are text.
    NotFinite,
}

/// What a reader returns; the error says what is wrong with the row.
pub type Cell = Result<Kind, String>;

/// Whether text is what R, pandas, a spreadsheet or a database writes for a missing value.
#[inline]
pub fn is_word_for_missing(text: &[u8]) -> bool {
    matches!(
        text,
        b"NA" | b"<NA>" | b"N/A" | b"#N/A" | b"nan" | b"NaN" | b"NaT" | b"None" | b"null" | b"NULL" | b"\\N"
    )
}

/// Rewrites the cell at `out[start..]` as JSON.
#[inline]
pub fn to_json(out: &mut Vec<u8>, start: usize, kind: Kind) {
    // No early exit, so that the scan vectorizes.
    let is_plain = |text: &[u8]| {
        text.iter().fold(true, |plain, &byte| plain & (byte >= b' ') & (byte != b'"') & (byte != b'\\'))
    };
    match kind {
        Kind::Json | Kind::Null | Kind::Float(_) => {}
        Kind::Text | Kind::Blank | Kind::NotFinite if is_plain(&out[start..]) => {
            out.insert(start, b'"');
            out.push(b'"');
        }
        Kind::Text | Kind::Blank | Kind::NotFinite => {
            let text = out.split_off(start);
            json(out, &String::from_utf8_lossy(&text));
        }
        Kind::Bytes => {
            let bytes = out.split_off(start);
            json(out, &BASE64_STANDARD.encode(bytes));
        }
    }
}

/// Writes the cell that `write` gives as JSON.
#[inline]
pub fn nested(out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>) -> Cell) -> Result<(), String> {
    let start = out.len();
    let kind = write(out)?;
    to_json(out, start, kind);
    // A few bytes of a list of nulls, or of a dictionary, can stand for any amount of JSON.
    if out.len() > lockstep_format::MAX_VALUE_BYTES {
        return Err(TOO_LARGE.into());
    }
    Ok(())
}

/// Appends the cell that `write` gives as a typed row's JSON. `false` for null, of which nothing is written.
pub fn pack_json(out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>) -> Cell) -> Result<bool, String> {
    let start = out.len();
    let kind = write(out)?;
    if kind == Kind::Null {
        out.truncate(start)
    } else {
        to_json(out, start, kind)
    }
    Ok(kind != Kind::Null)
}

/// Starts the next item of an array or object.
#[inline]
pub fn separate(out: &mut Vec<u8>) {
    if !matches!(out.last(), Some(b'[' | b'{')) {
        out.push(b',');
    }
}

/// Starts the next member of an object.
pub fn member(out: &mut Vec<u8>, name: &str) {
    separate(out);
    json(out, name);
    out.push(b':');
}

/// Starts the next member of an object with a map's key, which may be of any type.
pub fn map_key(out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>) -> Cell) -> Result<(), String> {
    separate(out);
    nested(out, |out| Ok(if write(out)? == Kind::Bytes { Kind::Bytes } else { Kind::Text }))?;
    out.push(b':');
    Ok(())
}

#[inline]
pub fn raw(out: &mut Vec<u8>, bytes: &[u8], kind: Kind) -> Kind {
    out.extend_from_slice(bytes);
    kind
}

pub fn null(out: &mut Vec<u8>) -> Kind {
    raw(out, b"null", Kind::Null)
}

pub fn text(out: &mut Vec<u8>, bytes: &[u8]) -> Cell {
    str::from_utf8(bytes).map(|_| raw(out, bytes, Kind::Text)).map_err(|_| "a string is not UTF-8".into())
}

/// For integers, booleans and strings.
#[inline]
pub fn json(out: &mut Vec<u8>, value: &(impl serde::Serialize + ?Sized)) -> Kind {
    serde_json::to_writer(out, value).expect("plain values serialize, and vectors take any write");
    Kind::Json
}

/// The shortest digits that read back to the same number.
pub fn float<F: serde::Serialize + Into<f64> + Copy>(out: &mut Vec<u8>, number: F) -> Kind {
    match number.into() {
        f64::INFINITY => raw(out, b"Infinity", Kind::NotFinite),
        f64::NEG_INFINITY => raw(out, b"-Infinity", Kind::NotFinite),
        wide if wide.is_nan() => raw(out, b"NaN", Kind::NotFinite),
        _ => {
            json(out, &number);
            Kind::Float(if size_of::<F>() == 4 { f32::MANTISSA_DIGITS } else { f64::MANTISSA_DIGITS })
        }
    }
}

/// The exact number `unscaled` / 10^`scale`.
pub fn decimal(out: &mut Vec<u8>, unscaled: impl ToString, scale: i16) -> Kind {
    let unscaled = unscaled.to_string();
    let (sign, digits) = unscaled.split_at(usize::from(unscaled.starts_with('-')));
    let places = usize::from(scale.unsigned_abs());
    let text = if scale > 0 {
        let padded = format!("{digits:0>width$}", width = places + 1);
        let (whole, fraction) = padded.split_at(padded.len() - places);
        format!("{sign}{whole}.{fraction}")
    } else {
        format!("{unscaled}{}", "0".repeat(if digits == "0" { 0 } else { places }))
    };
    raw(out, text.as_bytes(), Kind::Json)
}

/// `2024-02-29`, from days since 1970, in the proleptic Gregorian calendar.
pub fn date(out: &mut Vec<u8>, days: i64) -> Kind {
    // The calendar repeats, which lets the library's years stand for all of Arrow's.
    let seconds = days.rem_euclid(DAYS_IN_400_YEARS) * SECONDS_PER_DAY;
    let date = Offset::UTC.to_datetime(Timestamp::constant(seconds, 0));
    let (year, month, day) =
        (i64::from(date.year()) + 400 * days.div_euclid(DAYS_IN_400_YEARS), date.month(), date.day());
    let _ = match year {
        0..=9999 => write!(out, "{year:04}-{month:02}-{day:02}"),
        _ => write!(out, "{year:+07}-{month:02}-{day:02}"),
    };
    Kind::Text
}

/// `13:05:09.25`, from ticks since midnight.
pub fn time(out: &mut Vec<u8>, ticks: i64, unit: Unit) -> Kind {
    let seconds = ticks.div_euclid(unit.per_second());
    let _ = write!(out, "{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60);
    fraction(out, ticks.rem_euclid(unit.per_second()), unit);
    Kind::Text
}

/// `2024-02-29T13:05:09.25Z`, without the `Z` for a time in no zone. The ticks may reach into other days.
pub fn timestamp(out: &mut Vec<u8>, days: i64, ticks: i64, unit: Unit, in_utc: bool) -> Kind {
    let per_day = unit.per_second() * SECONDS_PER_DAY;
    date(out, days + ticks.div_euclid(per_day));
    out.push(b'T');
    time(out, ticks.rem_euclid(per_day), unit);
    raw(out, if in_utc { b"Z" } else { b"" }, Kind::Text)
}

/// ISO 8601, as in `P1M2DT3.5S` or `PT90S`.
pub fn duration(out: &mut Vec<u8>, [months, days]: [i64; 2], ticks: i64, unit: Unit) -> Kind {
    let _ = if months == 0 && days == 0 { write!(out, "PT") } else { write!(out, "P{months}M{days}DT") };
    let _ = write!(out, "{}{}", if ticks < 0 { "-" } else { "" }, (ticks / unit.per_second()).unsigned_abs());
    fraction(out, (ticks % unit.per_second()).abs(), unit);
    raw(out, b"S", Kind::Text)
}

/// Without trailing zeros, so that the same instant is spelled alike in any unit.
fn fraction(out: &mut Vec<u8>, ticks: i64, unit: Unit) {
    if ticks != 0 {
        let _ = write!(out, ".{:09}", ticks * (Unit::Nano.per_second() / unit.per_second()));
        while out.pop_if(|digit| *digit == b'0').is_some() {}
    }
}

pub fn uuid(out: &mut Vec<u8>, bytes: &[u8]) -> Kind {
    for (position, byte) in bytes.iter().enumerate() {
        let _ = write!(out, "{}{byte:02x}", if matches!(position, 4 | 6 | 8 | 10) { "-" } else { "" });
    }
    Kind::Text
}
