//! Reads dates and times as cells spell them, and as databases export them.
//!
//! The usual crates stop at the year 9999, and Arrow's types do not.

use crate::Unit;

const SECONDS_PER_DAY: i128 = 86_400;

fn digits(text: &str) -> Option<i64> {
    text.parse().ok().filter(|_| text.bytes().all(|byte| byte.is_ascii_digit()))
}

/// Days since 1970, from `2024-02-29`.
pub fn date(text: &str) -> Option<i64> {
    let mut parts = text.rsplitn(3, '-');
    let (day, month) = (digits(parts.next()?)?, digits(parts.next()?)?);
    // Four digits at least, so that a day or a month in front is not taken for the year.
    let year: i64 = parts.next().filter(|year| (4..=14).contains(&year.len()))?.parse().ok()?;
    let is_leap = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
    let last_day = match month {
        2 => 28 + i64::from(is_leap),
        4 | 6 | 9 | 11 => 30,
        1..=12 => 31,
        _ => return None,
    };
    // Years start in March here, which puts the leap day last.
    let (year, since_march) = (year - i64::from(month <= 2), (month + 9) % 12);
    let leap_days = year.div_euclid(4) - year.div_euclid(100) + year.div_euclid(400);
    (1..=last_day)
        .contains(&day)
        .then(|| 365 * year + leap_days + (153 * since_march + 2) / 5 + day - 719_469)
}

/// Ticks from `9.25`; `None` if the unit is too coarse for it.
fn seconds(text: &str, unit: Unit) -> Option<i128> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let (fraction, places) = (fraction.trim_end_matches('0'), 3 * unit as usize);
    let missing = places.checked_sub(fraction.len())? as u32;
    let fraction = if fraction.is_empty() { 0 } else { digits(fraction)? * 10_i64.pow(missing) };
    let whole = whole.parse::<u64>().ok().filter(|_| !whole.starts_with('+'))?;
    Some(i128::from(whole) * i128::from(unit.per_second()) + i128::from(fraction))
}

/// Ticks since midnight, from `13:05` or `13:05:09.25`.
pub fn time(text: &str, unit: Unit) -> Option<i64> {
    let mut parts = text.splitn(3, ':');
    let (hours, minutes) = (digits(parts.next()?)?, digits(parts.next()?)?);
    let ticks = i64::try_from(seconds(parts.next().unwrap_or("0"), unit)?).ok()?;
    // Postgres has 24:00:00.
    (hours <= 24 && minutes < 60 && ticks < 60 * unit.per_second())
        .then(|| (60 * hours + minutes) * 60 * unit.per_second() + ticks)
}

/// Ticks since 1970, from a date and perhaps a time. Only an instant may name a zone, which by default is UTC.
pub fn timestamp(text: &str, unit: Unit, in_utc: bool) -> Option<i64> {
    let (day, rest) = text.split_once(['T', ' ']).unwrap_or((text, "0:0"));
    let (clock, zone) = rest.split_at(rest.find(['Z', 'U', '+', '-']).unwrap_or(rest.len()));
    let ahead_minutes = match zone {
        "" => 0,
        _ if !in_utc => return None,
        "Z" | "UTC" => 0,
        _ => {
            let (sign, offset) = zone.split_at(1);
            let (hours, minutes) = offset.split_at_checked(2)?;
            let minutes = if minutes.is_empty() { 0 } else { digits(minutes.trim_start_matches(':'))? };
            let size = (minutes < 60).then_some(60 * digits(hours)?)? + minutes;
            [("+", size), ("-", -size)].into_iter().find(|(known, _)| *known == sign)?.1
        }
    };
    let midnight = i128::from(date(day)?) * SECONDS_PER_DAY - i128::from(60 * ahead_minutes);
    (midnight * i128::from(unit.per_second()) + i128::from(time(clock.trim_end(), unit)?)).try_into().ok()
}

/// Months and days, and ticks, from `PT90S` or `P1M2DT3.5S`.
pub fn interval(text: &str, unit: Unit) -> Option<([i32; 2], i64)> {
    let (calendar, clock) = text.strip_prefix('P')?.strip_suffix('S')?.split_once('T')?;
    let (months, days) =
        if calendar.is_empty() { ("0", "0") } else { calendar.strip_suffix('D')?.split_once('M')? };
    let ticks = match clock.strip_prefix('-') {
        Some(size) => -seconds(size, unit)?,
        None => seconds(clock, unit)?,
    };
    Some(([months.parse().ok()?, days.parse().ok()?], ticks.try_into().ok()?))
}
