//! A made-up model: versions of `recs` with four tables.

use serde_json::{Value, json};

use crate::{KEYS, Scene};

/// The first is the same in every version.
pub const TABLES: [&str; 4] = ["countries", "features", "items", "users"];

/// The number in the values of the table at this place, by which a read tells it from every other table and version.
pub(crate) fn edition(place: usize, version: i64) -> i64 {
    if place == 0 { 0 } else { version * 10 + place as i64 }
}

impl Scene {
    /// Builds the tables that are not built yet, and gives the StoreVersion `recs`.
    pub fn build_model(&self, version: i64) -> Value {
        let table = |(place, name): (usize, &str)| {
            let edition = edition(place, version);
            let url = format!("s3://datasets/{name}/{edition}");
            if !self.s3.path(&format!("{name}/{edition}")).exists() {
                self.build_to(&url, edition, KEYS);
            }
            (name.to_owned(), json!({"source": {"url": url}}))
        };
        let tables: Value = TABLES.into_iter().enumerate().map(table).collect();
        let spec = json!({"cluster": "main", "store": "recs", "version": version, "tables": tables});
        json!({"apiVersion": "lockstep.dev/v1alpha1", "kind": "StoreVersion", "metadata": {"name": "recs"}, "spec": spec})
    }
}
