//! Dates, times and durations as cells spell them, and as databases export them.

use jiff::civil::{Date, Time, date};
use jiff::fmt::strtime;
use jiff::fmt::temporal::SpanParser;
use jiff::{SignedDuration, Span};
use strum::VariantArray;

use crate::cell::SECONDS_PER_DAY;
use crate::{Unit, Value};

/// `13:05` or `13:05:09.25`.
pub(super) fn time(text: &str) -> Option<Value<'static>> {
    nanos_of_day(text).map(|nanos| Value::Time(nanos, Unit::Nano))
}

fn nanos_of_day(text: &str) -> Option<i64> {
    // Postgres has 24:00:00.
    if let Some(rest) = text.strip_prefix("24:") {
        return (nanos_of_day(&format!("00:{rest}"))? == 0)
            .then(|| SECONDS_PER_DAY * Unit::Nano.per_second());
    }
    let format = if text.matches(':').count() == 1 { "%H:%M" } else { "%H:%M:%S%.f" };
    // The library takes a leap second for the one before it.
    let time = Time::strptime(format, text).ok().filter(|_| !text.contains(":60"))?;
    time.duration_since(Time::midnight()).as_nanos().try_into().ok()
}

/// A date, perhaps with a time, and that perhaps with a zone.
pub fn timestamp(text: &str) -> Option<Value<'static>> {
    let (day, rest) = text.split_once(['T', ' ']).unwrap_or((text, "0:0"));
    let (clock, zone) = rest.split_at(rest.find(['Z', 'U', '+', '-']).unwrap_or(rest.len()));
    // Four digits, so that a day or a month in front is not taken for the year.
    let day = Date::strptime("%Y-%m-%d", day).ok().filter(|_| day.find('-') == Some(4))?;
    let ahead_seconds = match zone {
        "" | "Z" | "UTC" => 0,
        _ => ["%:::z", "%z"].iter().find_map(|format| strtime::parse(format, zone).ok()?.offset())?.seconds(),
    };
    Some(Value::Timestamp {
        days: day.duration_since(date(1970, 1, 1)).as_secs() / SECONDS_PER_DAY,
        ticks: nanos_of_day(clock.trim_end())? - i64::from(ahead_seconds) * Unit::Nano.per_second(),
        unit: Unit::Nano,
        in_utc: !zone.is_empty(),
    })
}

/// A date, or its midnight. An offset that would make it another day's is refused.
pub(super) fn day(text: &str) -> Option<Value<'static>> {
    timestamp(text).filter(|value| matches!(value, Value::Timestamp { ticks: 0, .. }))
}

/// ISO 8601, as in `P1DT2H`. A single part may be negative, as cells, Java and pandas write it: `PT-0.5S`.
pub(super) fn interval(text: &str) -> Option<Value<'static>> {
    let (sign, text) = text.strip_prefix('-').map_or((1, text), |rest| (-1, rest));
    let mut total = measure(&text.replace('-', ""))?;
    for (at, _) in text.match_indices('-') {
        let (before, after) = (&text[..at], &text[at + 1..]);
        let part = after.split_inclusive(char::is_alphabetic).next()?;
        let prefix = if before.contains(['T', 't']) { "PT" } else { "P" };
        let size = measure(&format!("{prefix}{part}")).filter(|_| before.ends_with(char::is_alphabetic))?;
        total = std::array::from_fn(|part| total[part] - 2 * size[part]);
    }
    let [months, days, nanos] = total.map(|part| sign * part);
    let per_tick = |unit: Unit| i128::from(Unit::Nano.per_second() / unit.per_second());
    let unit = Unit::VARIANTS.iter().copied().find(|&unit| nanos % per_tick(unit) == 0)?;
    Some(Value::Interval([months as i64, days as i64], (nanos / per_tick(unit)).try_into().ok()?, unit))
}

/// Months, days and nanoseconds.
fn measure(text: &str) -> Option<[i128; 3]> {
    let span: Span = SpanParser::new().parse_span(text).ok()?;
    let clock = SignedDuration::try_from(span.years(0).months(0).weeks(0).days(0)).ok()?;
    Some([
        12 * i128::from(span.get_years()) + i128::from(span.get_months()),
        7 * i128::from(span.get_weeks()) + i128::from(span.get_days()),
        clock.as_nanos(),
    ])
}
