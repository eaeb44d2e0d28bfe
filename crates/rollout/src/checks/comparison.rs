//! How a table differs from the one of its name that serves. Figures only: no key is ever part of them.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::Table;

/// In hundredths, rounded up, so that a comparison with a whole percentage is exact.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Percent(i64);

impl Percent {
    /// Zero of nothing.
    pub fn of(part: i128, whole: i128) -> Self {
        let hundredths = if whole > 0 { -(-part * 10_000).div_euclid(whole) } else { 0 };
        Self(hundredths.try_into().unwrap_or(i64::MAX))
    }

    pub fn exceeds(self, limit: impl Into<i64>) -> bool {
        self.0 > 100 * limit.into()
    }

    pub fn as_f64(self) -> f64 {
        self.0 as f64 / 100.0
    }
}

impl fmt::Display for Percent {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.as_f64().fmt(formatter)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Comparison {
    /// The version that served.
    pub against: i64,
    /// Zero from an empty version, as for `bytes_growth`.
    pub records_growth: Percent,
    pub bytes_growth: Percent,
    /// Absent until the version is staged, and if the nodes could not say.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sampled: Option<Sampled>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Sampled {
    /// Unix time.
    pub at_ms: u64,
    pub lost_keys: LostKeys,
    pub null_rise: NullRise,
    /// Whether fields that are gone were left out of that.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub may_remove_fields: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct LostKeys {
    pub share: Percent,
    pub sample: u32,
    /// The sample is of recent hits. Otherwise it is of the serving version's keys.
    pub is_of_traffic: bool,
}

/// The largest rise in the share of null or missing values.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct NullRise {
    pub points: Percent,
    /// Absent if nothing rose, or whole values did.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub field: Option<String>,
    /// Records of the new version.
    pub sample: u32,
}

impl Comparison {
    pub(crate) fn of_manifests(table: &Table, serving: &Table, against: i64) -> Self {
        let growth = |now: u64, before: u64| {
            Percent::of(
                i128::from(now) - i128::from(before),
                if serving.records == 0 { 0 } else { before.into() },
            )
        };
        Self {
            against,
            records_growth: growth(table.records, serving.records),
            bytes_growth: growth(table.bytes, serving.bytes),
            sampled: None,
        }
    }
}

impl fmt::Display for LostKeys {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let Self { share, sample, is_of_traffic } = self;
        match is_of_traffic {
            true => write!(
                formatter,
                "{share}% of the keys that readers find (in a sample of {sample} recent hits)"
            ),
            false => write!(formatter, "{share}% of the serving version's keys (in a sample of {sample})"),
        }
    }
}

impl fmt::Display for NullRise {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let Self { points, field, sample } = self;
        let place = field.as_ref().map(|field| format!(" in {field:?}")).unwrap_or_default();
        write!(formatter, "nulls{place} rise by {points} points (in a sample of {sample} records)")
    }
}

impl fmt::Display for Comparison {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let Self { against, records_growth, bytes_growth, sampled } = self;
        write!(
            formatter,
            "against version {against}, records {records_growth:+}% and bytes {bytes_growth:+}%"
        )?;
        sampled.iter().try_for_each(|it| write!(formatter, "; it lacks {}; {}", it.lost_keys, it.null_rise))
    }
}
