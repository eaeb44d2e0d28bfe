//! The tables of a StoreVersion, and the names that tables and channels may have.

use lockstep_rollout::{EVERY_NODE, MAX_TABLES};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Checks, Comparison};

const LONGEST_NAME: usize = 63;
const TABLE_NAME_RULE: &str =
    "a table's name has 1 to 63 letters, digits, dashes and underscores, and starts with a letter or digit";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct VersionSource {
    /// The folder that holds `manifest.json`, under one of the cluster's `sources`.
    #[schemars(length(min = 1, max = 1024))]
    pub url: String,
    /// The manifest's SHA-256. When absent, it is pinned on first sight.
    #[schemars(regex(pattern = "^sha256:[0-9a-f]{64}$"))]
    pub digest: Option<String>,
    /// The snapshot of the table or folder that it was built from. It is only shown, as by `lockstep history`.
    #[schemars(length(max = 128))]
    pub snapshot: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct TableSpec {
    /// Where `lockstep build` wrote the table.
    pub source: VersionSource,
    /// In place of the version's `replicas` and `everyNode`.
    #[schemars(range(min = 1, max = 9))]
    pub replicas: Option<u8>,
    /// In place of the version's `everyNode`.
    pub every_node: Option<bool>,
    /// Each field takes the place of that in the version's `checks`.
    pub checks: Option<Checks>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct TableStatus {
    /// The digest in use.
    pub digest: String,
    /// From the manifest.
    pub records: u64,
    /// The size of one copy.
    pub size: String,
    /// As the version's `comparison`, with the table of the same name. Absent for a new table.
    pub comparison: Option<Comparison>,
}

impl From<VersionSource> for TableSpec {
    fn from(source: VersionSource) -> Self {
        Self { source, replicas: None, every_node: None, checks: None }
    }
}

impl TableSpec {
    /// The count to ask the rollout for, given the version's own two fields.
    pub(super) fn replicas_or(&self, replicas: Option<u8>, every_node: Option<bool>) -> Option<u8> {
        let every_node = self.every_node.or(every_node.filter(|_| self.replicas.is_none()));
        if every_node == Some(true) { Some(EVERY_NODE) } else { self.replicas.or(replicas) }
    }
}

/// For the API server, what [`check_table_names`] is for objects that it does not see.
pub(super) fn table_rules() -> Value {
    json!([{
        "rule": "size(self) > 0",
        "message": "name at least one table",
    }, {
        "rule": "self.all(name, name.matches('^[A-Za-z0-9][-_A-Za-z0-9]{0,62}$'))",
        "message": TABLE_NAME_RULE,
    }])
}

pub(super) fn check_table_names<'a>(names: impl ExactSizeIterator<Item = &'a String>) -> Result<(), String> {
    match names.len() {
        0 => Err("name at least one table".into()),
        1..=MAX_TABLES => names.into_iter().try_for_each(|name| check_table_name(name)),
        count => Err(format!(
            "a version has at most {MAX_TABLES} tables, not {count}; join some, or use two stores"
        )),
    }
}

pub fn check_table_name(name: &str) -> Result<(), String> {
    let is_valid = name.len() <= LONGEST_NAME
        && name.starts_with(|it: char| it.is_ascii_alphanumeric())
        && name.chars().all(|it| it.is_ascii_alphanumeric() || "-_".contains(it));
    if is_valid { Ok(()) } else { Err(format!("{name:?} is not valid: {TABLE_NAME_RULE}")) }
}

pub fn check_channel_name(name: &str) -> Result<(), String> {
    let is_valid = (1..=LONGEST_NAME).contains(&name.len())
        && name.trim_matches('-') == name
        && name.chars().all(|it| matches!(it, 'a'..='z' | '0'..='9' | '-'));
    let rule =
        "a channel's name has 1 to 63 lower-case letters, digits and dashes, with no dash at either end";
    if is_valid { Ok(()) } else { Err(format!("{name:?} is not valid: {rule}")) }
}
