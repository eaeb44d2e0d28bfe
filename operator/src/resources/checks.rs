//! What a version is refused for, and the figures that it is judged by.

use lockstep_rollout as rollout;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Checks {
    #[serde(flatten)]
    pub limits: Limits,
    /// Keys that must be present.
    #[schemars(length(max = 100), inner(length(max = 1024)))]
    pub probe_keys: Option<Vec<String>>,
    /// Accept another content type, or a value schema that removes or retypes a field of the serving version's.
    /// In a version's own `checks`, also accept that a table is gone.
    pub allow_schema_change: Option<bool>,
}

// The schema has no defaults: one that the API server wrote into a StoreVersion would go before the cluster's.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Limits {
    /// The fewest records that the version may have.
    pub min_records: Option<u64>,
    /// The largest drop in records from the serving version.
    #[schemars(range(max = 100))]
    pub max_shrink_percent: Option<u8>,
    /// The largest growth in records or bytes from the serving version.
    #[schemars(range(max = 1_000_000))]
    pub max_growth_percent: Option<u32>,
    /// The largest share of recent hits that would be absent; with little traffic, of the serving version's keys.
    /// When set nowhere, 50; 100 turns it off.
    #[schemars(range(max = 100))]
    pub max_lost_keys_percent: Option<u8>,
    /// The largest rise, in points, of a top-level field's share of null, missing, NaN or infinite values.
    /// When set nowhere, 50; 100 turns it off.
    #[schemars(range(max = 100))]
    pub max_null_rise_percent: Option<u8>,
}

impl Checks {
    /// In JSON Schema, for tools that write checks.
    pub fn schema() -> serde_json::Value {
        schemars::schema_for!(Self).to_value()
    }

    /// Field by field.
    pub(super) fn or(self, defaults: Self) -> Self {
        let (own, other) = (self.limits, defaults.limits);
        Self {
            limits: Limits {
                min_records: own.min_records.or(other.min_records),
                max_shrink_percent: own.max_shrink_percent.or(other.max_shrink_percent),
                max_growth_percent: own.max_growth_percent.or(other.max_growth_percent),
                max_lost_keys_percent: own.max_lost_keys_percent.or(other.max_lost_keys_percent),
                max_null_rise_percent: own.max_null_rise_percent.or(other.max_null_rise_percent),
            },
            probe_keys: self.probe_keys.or(defaults.probe_keys),
            allow_schema_change: self.allow_schema_change.or(defaults.allow_schema_change),
        }
    }
}

impl From<Checks> for rollout::Checks {
    fn from(Checks { limits, probe_keys, allow_schema_change }: Checks) -> Self {
        let built_in = Self::default();
        Self {
            min_records: limits.min_records,
            max_shrink_percent: limits.max_shrink_percent,
            max_growth_percent: limits.max_growth_percent,
            max_lost_keys_percent: limits.max_lost_keys_percent.unwrap_or(built_in.max_lost_keys_percent),
            max_null_rise_percent: limits.max_null_rise_percent.unwrap_or(built_in.max_null_rise_percent),
            probe_keys: probe_keys.unwrap_or_default(),
            allow_schema_change: allow_schema_change.unwrap_or(false),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Comparison {
    /// The version that it is compared with.
    pub version: i64,
    /// Growth in records; negative for a drop.
    pub records_growth_percent: f64,
    /// Growth in bytes; negative for a drop.
    pub bytes_growth_percent: f64,
    /// The share of the sampled keys that it lacks. Like all sampled figures, known once it is staged.
    pub lost_keys_percent: Option<f64>,
    /// `Traffic` for a sample of recent hits, `Uniform` for one of the other version's keys.
    pub key_sample: Option<String>,
    /// How many hits or keys were sampled.
    pub sampled_keys: Option<u32>,
    /// The largest rise, in points, of a field's share of null or missing values.
    pub null_rise_percent: Option<f64>,
    /// The field whose nulls rose most. Absent if none rose, or whole values are null.
    pub null_rise_field: Option<String>,
    /// How many of its records were read for nulls.
    pub sampled_records: Option<u32>,
}

impl From<&rollout::Comparison> for Comparison {
    fn from(found: &rollout::Comparison) -> Self {
        let (lost, nulls) = found.sampled.as_ref().map(|it| (it.lost_keys, &it.null_rise)).unzip();
        Self {
            version: found.against,
            records_growth_percent: found.records_growth.as_f64(),
            bytes_growth_percent: found.bytes_growth.as_f64(),
            lost_keys_percent: lost.map(|lost| lost.share.as_f64()),
            key_sample: lost.map(|lost| if lost.is_of_traffic { "Traffic" } else { "Uniform" }.into()),
            sampled_keys: lost.map(|lost| lost.sample),
            null_rise_percent: nulls.map(|nulls| nulls.points.as_f64()),
            null_rise_field: nulls.and_then(|nulls| nulls.field.clone()),
            sampled_records: nulls.map(|nulls| nulls.sample),
        }
    }
}
