//! A row's cell in the column of `--latest-by`, as bytes that sort as its number or time does. Pure.
//!
//! The first byte says which of them it is. A null has no bytes.

use lockstep_rows::{Unit, Value, parse_timestamp, significant_digits};

use crate::cell::{self, Kind};
use crate::show_key;

const NUMBER: u8 = 1;
const LOCAL_TIME: u8 = 2;
const INSTANT: u8 = 3;
/// More than any decimal type has. The sort keeps a stamp's length in one byte.
const MOST_DIGITS: usize = 200;

/// Replaces `stamp`.
pub(crate) fn of_cell(cell: &[u8], kind: Kind, stamp: &mut Vec<u8>) -> Result<(), String> {
    stamp.clear();
    if matches!(kind, Kind::Null | Kind::Blank) || cell.is_empty() || cell::is_word_for_missing(cell) {
        return Ok(());
    }
    let text = str::from_utf8(cell).unwrap_or_default().trim();
    if let Some((digits, power)) = significant_digits(text).filter(|(digits, _)| digits.len() <= MOST_DIGITS)
    {
        let sign = if digits == "0" {
            1
        } else if text.starts_with('-') {
            0
        } else {
            2
        };
        stamp.extend([NUMBER, sign]);
        stamp.extend(((power + digits.len() as i64) ^ i64::MIN).to_be_bytes());
        // Lower than any digit, so that a number comes before the longer ones that it starts.
        stamp.extend(digits.bytes().chain([0]));
        if sign == 0 {
            stamp[2..].iter_mut().for_each(|byte| *byte = !*byte);
        }
    } else if let Some(Value::Timestamp { days, ticks, in_utc, .. }) = parse_timestamp(text) {
        let nanos_per_day = i128::from(cell::SECONDS_PER_DAY * Unit::Nano.per_second());
        stamp.push(if in_utc { INSTANT } else { LOCAL_TIME });
        stamp.extend(((i128::from(days) * nanos_per_day + i128::from(ticks)) ^ i128::MIN).to_be_bytes());
    } else {
        return Err(format!(
            "{} is neither a number nor a time such as 2024-02-29T13:05:09Z, so --latest-by cannot order it",
            show_key(cell)
        ));
    }
    Ok(())
}

/// The error says why the two have no order.
pub(crate) fn is_newer(stamp: &[u8], than: &[u8]) -> Result<bool, &'static str> {
    match (stamp.first(), than.first()) {
        (own, other) if own == other => Ok(stamp > than),
        (None, _) | (_, None) => Err("one is null in --latest-by, so neither is the newer; fill the nulls"),
        (Some(&NUMBER), _) | (_, Some(&NUMBER)) => {
            Err("one has a number in --latest-by, and the other a time; write all in one way")
        }
        _ => Err("only one has a time zone in --latest-by; give all times a zone, or none"),
    }
}

/// A typed column with a zone takes a time without one for UTC, and so must what is compared with it.
pub(crate) fn adopt_zone(stamp: &mut [u8], of: &[u8]) {
    if let ([kind @ LOCAL_TIME, ..], [INSTANT, ..]) = (stamp, of) {
        *kind = INSTANT;
    }
}
