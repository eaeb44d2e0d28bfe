//! Reads part of an object, and refuses what it does not know.

use anyhow::{Result, ensure};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_yaml::Value;

/// Ignoring a misspelt `hold` would switch versions.
pub fn strictly<T: Serialize + DeserializeOwned>(kind: &str, path: &str, given: &Value) -> Result<T> {
    let (understood, mut unknown): (T, _) = (serde_path_to_error::deserialize(given.clone())?, Vec::new());
    find_unknown(path, given, &serde_yaml::to_value(&understood)?, &mut unknown);
    ensure!(unknown.is_empty(), "a {kind} has no field {}", unknown.join(" or "));
    Ok(understood)
}

fn find_unknown(path: &str, given: &Value, understood: &Value, unknown: &mut Vec<String>) {
    for (key, value) in given.as_mapping().into_iter().flatten().filter(|(_, value)| !value.is_null()) {
        let path = format!("{path}.{}", key.as_str().unwrap_or("?"));
        match understood.get(key) {
            Some(understood) => find_unknown(&path, value, understood, unknown),
            None => unknown.push(path),
        }
    }
}
