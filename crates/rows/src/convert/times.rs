//! Conversions among dates, times and durations, and into them from counts.

use super::numbers::whole;
use crate::cell::SECONDS_PER_DAY;
use crate::{Type, Unit, Value};

const DAY: i128 = SECONDS_PER_DAY as i128;
const YEAR: i128 = 31_556_952;

/// Whether a bare number is believable as a time since 1970. A count in another unit, and digits such as 20240229,
/// fall in that year or far from now. The ends of the calendar and the counts around 0 stand for "never".
fn is_believable(count: i128, seconds: i128, is_days: bool) -> bool {
    match 1970 + seconds.div_euclid(YEAR) {
        1970 => is_days || count <= 1,
        year => matches!(year, 0..=2400 | 9999..=10_000),
    }
}

#[inline]
pub(super) fn put(to: &Type, value: Value<'_>, out: &mut Vec<u8>) -> Option<()> {
    let count = match (to, value) {
        (Type::Date, Value::Date(_) | Value::Timestamp { .. }) => {
            value.since_1970(Unit::Second).filter(|seconds| seconds % DAY == 0)? / DAY
        }
        (Type::Date, _) => {
            whole(value).filter(|&days| is_believable(days, days.saturating_mul(DAY), true))?
        }
        // Nothing says in which zone its clock is to be read.
        (Type::Timestamp { in_utc: false, .. }, Value::Timestamp { in_utc: true, .. }) => return None,
        (&Type::Timestamp { unit, .. }, Value::Date(_) | Value::Timestamp { .. }) => {
            value.since_1970(unit)?
        }
        (&Type::Timestamp { unit, .. }, _) => whole(value)
            .filter(|&ticks| is_believable(ticks, ticks.div_euclid(unit.per_second().into()), false))?,
        (&Type::Time(unit), _) => match value {
            Value::Time(ticks, own) => rescale(ticks, own, unit),
            _ => whole(value),
        }
        // Postgres has 24:00:00.
        .filter(|ticks| (0..=DAY * i128::from(unit.per_second())).contains(ticks))?,
        (&Type::Duration(unit), Value::Duration(ticks, own)) => rescale(ticks, own, unit)?,
        (&Type::Duration(unit), Value::Interval([0, days], ticks, own)) => {
            days_and_ticks(days, ticks, own, unit)?
        }
        (Type::Duration(_), _) => whole(value)?,
        (Type::Interval, Value::Duration(ticks, own)) => {
            return put(to, Value::Interval([0, 0], ticks, own), out);
        }
        (Type::Interval, Value::Interval(calendar, ticks, own)) => {
            for count in calendar {
                out.extend(i32::try_from(count).ok()?.to_le_bytes());
            }
            rescale(ticks, own, Unit::Nano)?
        }
        _ => return None,
    };
    match to.width() {
        Some(4) => out.extend(i32::try_from(count).ok()?.to_le_bytes()),
        _ => out.extend(i64::try_from(count).ok()?.to_le_bytes()),
    }
    Some(())
}

/// A date's days, or the ticks of a time, a timestamp or a duration.
#[inline]
pub(super) fn count(value: Value<'_>) -> Option<i128> {
    match value {
        Value::Date(count) | Value::Time(count, _) | Value::Duration(count, _) => Some(count.into()),
        Value::Timestamp { unit, .. } => value.since_1970(unit),
        _ => None,
    }
}

impl Value<'_> {
    /// The ticks of a date or a timestamp. `None` if the unit is too coarse.
    #[inline]
    pub fn since_1970(self, to: Unit) -> Option<i128> {
        match self {
            Self::Date(days) => days_and_ticks(days, 0, to, to),
            Self::Timestamp { days, ticks, unit, .. } => days_and_ticks(days, ticks, unit, to),
            _ => None,
        }
    }
}

#[inline]
fn days_and_ticks(days: i64, ticks: i64, from: Unit, to: Unit) -> Option<i128> {
    Some(i128::from(days) * DAY * i128::from(to.per_second()) + rescale(ticks, from, to)?)
}

/// `None` if the new unit is too coarse.
#[inline]
fn rescale(ticks: i64, from: Unit, to: Unit) -> Option<i128> {
    match (from.per_second(), to.per_second()) {
        (from, to) if from == to => Some(ticks.into()),
        (from, to) if from < to => Some(i128::from(ticks) * i128::from(to / from)),
        (from, to) => (ticks % (from / to) == 0).then(|| (ticks / (from / to)).into()),
    }
}
