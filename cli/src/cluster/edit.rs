//! What a push changes in a store's StoreVersion.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use kube::{Resource, ResourceExt};
use lockstep_operator::resources::{StoreVersion, StoreVersionSpec};
use lockstep_rollout::Build;
use lockstep_storage::Location;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::Home;
use crate::strict::strictly;

/// What the last push's settings replaced. A check that was loosened for one push must not stay loose.
const UNDO_ANNOTATION: &str = "lockstep.dev/pushed-settings";
/// These describe the store, and not one push.
const LASTING: [&str; 4] = ["deletionPolicy", "everyNode", "replicas", "retain"];
const NOT_SETTINGS: [&str; 5] = ["cluster", "clusterNamespace", "store", "version", "source"];

/// One built version, for one store.
#[derive(Deserialize)]
pub struct Push {
    pub store: String,
    pub url: String,
    /// Empty until the manifest has been read.
    pub digest: String,
    /// When absent, one above the last.
    pub version: Option<i64>,
    /// Other fields of the spec.
    pub settings: Map<String, Value>,
}

#[derive(Serialize, Deserialize)]
struct Replaced {
    before: Value,
    after: Value,
}

pub struct Edit {
    /// A merge patch, or the whole object if there was none.
    pub patch: Value,
    pub spec: StoreVersionSpec,
}

impl Push {
    pub fn edit(
        &self,
        seen: Option<&StoreVersion>,
        (cluster, namespace): Home<'_>,
        now_seconds: i64,
    ) -> Result<Edit> {
        if let Some(name) = NOT_SETTINGS.iter().find(|&&name| self.settings.contains_key(name)) {
            bail!("{name} is no setting of a push; it follows from the cluster, the store and the build");
        }
        let source = json!({"url": self.url, "digest": self.digest});
        let mut patch = json!({"version": self.number(seen, now_seconds), "source": source});
        let mut spec = json!({"cluster": cluster, "clusterNamespace": namespace, "store": self.store});
        if let Some(seen) = seen {
            spec = json!(seen.spec);
            let noted =
                seen.annotations().get(UNDO_ANNOTATION).and_then(|json| serde_json::from_str(json).ok());
            let noted: BTreeMap<String, Replaced> = noted.unwrap_or_default();
            // What someone has changed since is theirs.
            for (path, replaced) in noted.into_iter().filter(|(path, it)| field(&spec, path) == it.after) {
                set(&mut patch, &path, replaced.before);
            }
        }
        let before = json!(understood(&spec, &patch)?);
        let settings: Vec<_> = self.settings.iter().flat_map(|(name, value)| leaves(name, value)).collect();
        settings.iter().for_each(|(path, value)| set(&mut patch, path, (*value).clone()));
        let spec_after = understood(&spec, &patch)?;
        let after = json!(spec_after);

        let replaced = |(path, _): &(String, _)| {
            (path.clone(), Replaced { before: field(&before, path), after: field(&after, path) })
        };
        let undo: BTreeMap<_, _> = settings
            .iter()
            .filter(|(path, _)| !LASTING.contains(&&**path))
            .map(replaced)
            .filter(|(_, it)| it.before != it.after)
            .collect();
        let undo = (!undo.is_empty()).then(|| json!(undo).to_string());
        let mut patch = json!({"spec": patch});
        if undo.is_some() || seen.is_some_and(|seen| seen.annotations().contains_key(UNDO_ANNOTATION)) {
            patch["metadata"] = json!({"annotations": {UNDO_ANNOTATION: undo}});
        }
        if seen.is_none() {
            let mut whole =
                json!({"apiVersion": StoreVersion::api_version(&()), "kind": StoreVersion::kind(&())});
            json_patch::merge(&mut whole, &json!({"metadata": {"name": self.store}, "spec": spec}));
            json_patch::merge(&mut whole, &patch);
            patch = whole;
        }
        Ok(Edit { patch, spec: spec_after })
    }

    /// By its number, or without one by the date in its folder's name.
    pub fn is_before(&self, last: &Build) -> bool {
        if let Some(number) = self.version {
            return number < last.version;
        }
        let split = |url: &str| Location::parse(url).ok()?.split_last();
        let Some(((parent, own), (other_parent, other))) = split(&self.url).zip(split(&last.url)) else {
            return false;
        };
        let form = |name: &str| name.replace(|it: char| it.is_ascii_digit(), "0");
        let starts_with_year = form(&own)
            .find('0')
            .is_some_and(|at| form(&own)[at..].starts_with("0000") && own[at..].starts_with("20"));
        parent == other_parent && form(&own) == form(&other) && starts_with_year && own < other
    }

    fn number(&self, seen: Option<&StoreVersion>, now_seconds: i64) -> i64 {
        let Some(Build { version: last, url, digest }) = seen.map(super::build_of) else {
            return self.version.unwrap_or(now_seconds);
        };
        let is_repeated = url == self.url && digest.as_ref() == Some(&self.digest);
        self.version.unwrap_or(if is_repeated { last } else { now_seconds.max(last.saturating_add(1)) })
    }
}

/// Each check is a setting of its own, so that a push which gives one leaves the others alone.
fn leaves<'a>(name: &str, value: &'a Value) -> Vec<(String, &'a Value)> {
    match value {
        Value::Object(fields) => {
            fields.iter().map(|(inner, value)| (format!("{name}.{inner}"), value)).collect()
        }
        Value::Null => Vec::new(),
        value => vec![(name.into(), value)],
    }
}

fn field(spec: &Value, path: &str) -> Value {
    path.split('.').fold(spec, |within, name| &within[name]).clone()
}

fn set(patch: &mut Value, path: &str, value: Value) {
    let place = path.split('.').fold(patch, |within, name| {
        if !within.is_object() {
            *within = json!({});
        }
        &mut within[name]
    });
    *place = value;
}

fn understood(spec: &Value, patch: &Value) -> Result<StoreVersionSpec> {
    let mut merged = spec.clone();
    json_patch::merge(&mut merged, patch);
    strictly("StoreVersion", "spec", &serde_yaml::to_value(merged)?)
}
