//! The data that rollbacks by hand have left. They bar it instead of editing a wish, so that no sync undoes them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::joint_digest;

/// The digest of each table of a version, by its name.
pub(crate) type Digests = BTreeMap<String, String>;

/// What the rollbacks so far have come to. A later one replaces this as a whole.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Bars {
    /// Unix time of the latest.
    pub at_ms: u64,
    /// The version that takes the place of a barred one that still serves.
    pub to: i64,
    /// The latest first.
    pub barred: Vec<Build>,
    /// The latest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub undone: Vec<Undone>,
}

/// The tables in which a barred version differs from the one that the store went back to, if that is not all. The fault
/// is among them, so a new version that has them all is barred too, whatever else it changes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Undone {
    pub version: i64,
    pub tables: Vec<String>,
    /// Of those tables alone.
    digest: String,
}

impl Undone {
    pub(crate) fn between(version: i64, left: &Digests, goal: &Digests) -> Option<Self> {
        let changed = || left.iter().filter(|&(name, digest)| goal.get(name) != Some(digest));
        (1..left.len()).contains(&changed().count()).then(|| Self {
            version,
            tables: changed().map(|(name, _)| name.clone()).collect(),
            digest: joint_digest(changed().map(|(name, digest)| (&**name, &**digest))),
        })
    }

    pub(crate) fn is_in(&self, version: &Digests) -> bool {
        let own = self.tables.iter().filter_map(|name| Some((&**name, &**version.get(name)?)));
        joint_digest(own) == self.digest
    }
}

/// A version as far as it is known. A push can be called off before its manifest has been read.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Build {
    pub version: i64,
    pub url: String,
    pub digest: Option<String>,
}

impl Build {
    pub fn has_data_of(&self, other: &Self) -> bool {
        match (&self.digest, &other.digest) {
            (Some(own), Some(other)) => own == other,
            _ => (self.version, &self.url) == (other.version, &other.url),
        }
    }
}
