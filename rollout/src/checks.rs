//! The refusals that a StoreVersion asks for before its swap.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{Cause, Reason};

/// What a node found in a manifest.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inspection {
    pub digest: String,
    pub partitions: u32,
    pub records: u64,
    pub bytes: u64,
    /// The value schema: each field's path and type.
    pub fields: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Checks {
    pub min_records: Option<u64>,
    pub max_shrink_percent: Option<u8>,
    pub probe_keys: Vec<String>,
    pub allow_schema_change: bool,
}

/// The type of a field that held nothing but nulls, which says nothing about its real type.
const NULL_TYPE: &str = "null";
const MOST_NAMED: usize = 5;

impl Checks {
    /// `serving_records` is absent when there is nothing to compare with, as in a rollback.
    pub(crate) fn count(&self, records: u64, serving_records: Option<u64>) -> Result<(), Cause> {
        if let Some(least) = self.min_records.filter(|&least| records < least) {
            return refuse(format!("the version has {records} records, and checks.minRecords is {least}"));
        }
        if let Some((percent, before)) = self.max_shrink_percent.zip(serving_records)
            && u128::from(before.saturating_sub(records)) * 100 > u128::from(before) * u128::from(percent)
        {
            return refuse(format!(
                "the version has {records} records and the serving one has {before}, \
                 which is a larger drop than checks.maxShrinkPercent ({percent}) allows"
            ));
        }
        Ok(())
    }
}

pub(crate) fn schema(serving: &Inspection, next: &Inspection) -> Result<(), Cause> {
    // With no records there is no value for a reader to trip over.
    if next.records == 0 {
        return Ok(());
    }
    let under_null = |path: &str| {
        let is_parent =
            |parent: &str| path.strip_prefix(parent).is_some_and(|rest| rest.starts_with(['.', '[', '{']));
        next.fields.iter().any(|(parent, kind)| kind == NULL_TYPE && is_parent(parent))
    };
    let change = |(path, old): (&String, &String)| match next.fields.get(path) {
        None if under_null(path) => None,
        None => Some(format!("{path:?} is removed")),
        Some(new) if is_among(new, old) || new == NULL_TYPE || old == NULL_TYPE => None,
        Some(new) => Some(format!("{path:?} changes from {old} to {new}")),
    };
    let changes: Vec<String> = serving.fields.iter().filter_map(change).collect();
    if changes.is_empty() {
        return Ok(());
    }
    refuse(format!(
        "the value schema would break readers: {}; set checks.allowSchemaChange to accept that",
        some_of(&changes)
    ))
}

/// A field of several types is listed as `number|string`. Its readers cope with each of them alone.
fn is_among(types: &str, others: &str) -> bool {
    types.split('|').all(|one| others.split('|').any(|other| one == other))
}

pub(crate) fn probes(absent: &[String]) -> Result<(), Cause> {
    if absent.is_empty() {
        return Ok(());
    }
    let keys: Vec<String> = absent.iter().map(|key| format!("{key:?}")).collect();
    refuse(format!("the version lacks keys that checks.probeKeys asks for: {}", some_of(&keys)))
}

fn refuse(message: String) -> Result<(), Cause> {
    Err(Cause::new(Reason::CheckFailed, message))
}

/// A list that stays short however long `items` is, since it ends up in a status.
pub(crate) fn some_of(items: &[String]) -> String {
    match items.split_at_checked(MOST_NAMED) {
        Some((named, rest)) if !rest.is_empty() => format!("{} and {} more", named.join(", "), rest.len()),
        _ => items.join(", "),
    }
}
