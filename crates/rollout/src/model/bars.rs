//! The data that rollbacks by hand have left. They bar it instead of editing a wish, so that no sync undoes them.

use serde::{Deserialize, Serialize};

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
