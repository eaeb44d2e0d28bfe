//! Fields for lengths of time and for times that recur.

use croner::Cron;
use jiff::{SignedDuration, Span, SpanRelativeTo, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const LONGEST: SignedDuration = SignedDuration::from_hours(100 * 366 * 24);

/// Such as `90s`, `1h30m` or `7d`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String", into = "String")]
#[schemars(with = "String", description = "", extend("pattern" = "^([0-9]+d)?([0-9]+h)?([0-9]+m)?([0-9]+s)?$"))]
pub struct Period {
    text: String,
    length: SignedDuration,
}

impl Period {
    pub fn length(&self) -> SignedDuration {
        self.length
    }
}

impl TryFrom<String> for Period {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let length =
            text.parse().and_then(|span: Span| span.to_duration(SpanRelativeTo::days_are_24_hours()));
        match length {
            Ok(length) if (SignedDuration::from_secs(1)..=LONGEST).contains(&length) => {
                Ok(Self { text, length })
            }
            _ => Err(format!(
                "{text:?} is not a length of time of at least a second, such as 30s, 1h30m or 7d"
            )),
        }
    }
}

impl From<Period> for String {
    fn from(period: Period) -> Self {
        period.text
    }
}

/// In cron's five fields.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String", description = "", extend("maxLength" = 256))]
pub struct Schedule(String);

impl Schedule {
    /// In UTC.
    pub fn after(&self, time: Timestamp) -> Option<Timestamp> {
        let start = chrono::DateTime::from_timestamp(time.as_second(), 0)?;
        let next = self.0.parse::<Cron>().ok()?.find_next_occurrence(&start, false).ok()?;
        Timestamp::from_second(next.timestamp()).ok()
    }
}

impl TryFrom<String> for Schedule {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        // With a sixth field the library would read the first as seconds.
        let has_five_fields = text.starts_with('@') || text.split_whitespace().count() == 5;
        let schedule = Self(text);
        match has_five_fields && schedule.after(Timestamp::UNIX_EPOCH).is_some() {
            true => Ok(schedule),
            false => Err(format!(
                "{:?} names no time; give the minute, hour, day, month and weekday, such as \"30 2 * * *\"",
                schedule.0
            )),
        }
    }
}
