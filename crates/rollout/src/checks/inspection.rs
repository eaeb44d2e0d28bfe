//! What a manifest says of a version's values, and which changes to that break readers.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// The type of a field that held nothing but nulls, which says nothing about its real type.
const NULL_TYPE: &str = "null";
/// Versions that the first release built have this index as a column.
const PANDAS_ROW_NUMBERS: &str = "__index_level_";

/// What a node found in a manifest.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Inspection {
    pub digest: String,
    pub partitions: u32,
    pub records: u64,
    pub bytes: u64,
    /// The value schema: each field's path and type.
    pub fields: BTreeMap<String, String>,
    pub content_type: String,
    /// The name and type of each column, if the version is typed.
    pub columns: Option<Vec<(String, String)>>,
}

impl Inspection {
    pub(crate) fn breaks_since(&self, serving: &Self) -> Vec<String> {
        // With no records there is no value for a reader to trip over.
        if self.records == 0 {
            return Vec::new();
        }
        if let Some((old, new)) = serving.media_type().zip(self.media_type()).filter(|(old, new)| old != new)
        {
            return vec![format!("the content type changes from {old} to {new}")];
        }
        let types: BTreeMap<_, _> =
            self.fields.iter().map(|(path, kind)| (self.identity(path), kind)).collect();
        let is_null = |path: &str| types.get(&serving.identity(path)).is_some_and(|kind| *kind == NULL_TYPE);
        let change = |(path, old): (&String, &String)| match types.get(&serving.identity(path)) {
            None if serving.parents(path).any(is_null) => None,
            None if path.starts_with(PANDAS_ROW_NUMBERS) => None,
            None => Some(format!("{path:?} is removed")),
            Some(&new) if is_among(new, old) || new == NULL_TYPE || old == NULL_TYPE => None,
            Some(new) => Some(format!("{path:?} changes from {old} to {new}")),
        };
        let changes: Vec<_> = serving.fields.iter().filter_map(change).collect();
        if changes.is_empty() { self.breaks_for_rows_since(serving) } else { changes }
    }

    /// Whether the manifest lists a field of this name at the top of its values.
    pub(crate) fn has_field(&self, name: &str) -> bool {
        self.fields.contains_key(name) || self.columns.iter().flatten().any(|(column, _)| column == name)
    }

    /// Readers of rows also depend on what JSON does not show.
    fn breaks_for_rows_since(&self, serving: &Self) -> Vec<String> {
        let Some(old) = &serving.columns else { return Vec::new() };
        let Some(new) = &self.columns else { return vec!["the rows are no longer typed".into()] };
        let types: BTreeMap<_, _> = new.iter().map(|(name, kind)| (name, kind)).collect();
        let change = |(name, old): &(String, String)| match types.get(name) {
            None => Some(format!("{name:?} is removed")),
            Some(&new) if new == old || old == NULL_TYPE => None,
            Some(new) => Some(format!("{name:?} changes from {old:.200} to {new:.200}")),
        };
        let changes: Vec<_> = old.iter().filter_map(change).collect();
        // A matrix of all columns would keep its width, and change its meaning.
        let is_reordered = old.len() == new.len() && old.iter().zip(new).any(|(old, new)| old.0 != new.0);
        if changes.is_empty() && is_reordered {
            vec!["the columns change their order".into()]
        } else {
            changes
        }
    }

    /// Without parameters such as the charset. That of an empty version means nothing.
    fn media_type(&self) -> Option<String> {
        let media_type = self.content_type.split(';').next().filter(|_| self.records > 0)?;
        Some(media_type.trim().to_ascii_lowercase())
    }

    /// `a.b` is a field of `a` only if that is listed as an object; otherwise its name has a dot.
    fn parents<'a>(&'a self, path: &'a str) -> impl Iterator<Item = &'a str> {
        let holds = |&(at, step): &(usize, &str)| {
            let needed = if step == "." { "object" } else { "array" };
            self.fields.get(&path[..at]).is_some_and(|kind| is_among(needed, kind))
        };
        path.match_indices(['.', '[']).filter(holds).map(|(at, _)| &path[..at])
    }

    /// The same for a field in any version, whether or not its name had to be escaped there.
    fn identity(&self, path: &str) -> (usize, String) {
        (self.parents(path).count(), path.replace('\\', ""))
    }
}

/// A field of several types is listed as `number|string`. Its readers cope with each of them alone.
fn is_among(types: &str, others: &str) -> bool {
    types.split('|').all(|one| others.split('|').any(|other| one == other))
}
