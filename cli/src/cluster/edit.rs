//! What a push changes in its StoreVersion.

use std::collections::BTreeMap;

use anyhow::{Result, bail, ensure};
use kube::{Resource, ResourceExt};
use lockstep_operator::resources::{StoreVersion, StoreVersionSpec};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::Home;
use super::pushed::Push;
use crate::strict::strictly;

/// What the last push replaced. A check that was loosened for one push must not stay loose, and a table that was left
/// out by a slip must not come back without its checks.
const UNDO_ANNOTATION: &str = "lockstep.dev/pushed-settings";
/// These describe the store or a table, and not one push.
const LASTING: [&str; 4] = ["deletionPolicy", "everyNode", "replicas", "retain"];
const NOT_SETTINGS: [&str; 6] = ["channel", "cluster", "clusterNamespace", "store", "version", "source"];

#[derive(Serialize, Deserialize)]
struct Replaced {
    before: Value,
    after: Value,
}

/// By the path in the spec, such as `tables.users.checks.minRecords`.
type Undo = BTreeMap<String, Replaced>;

pub struct Edit {
    /// A merge patch, or the whole object if there was none.
    pub patch: Value,
    pub spec: StoreVersionSpec,
}

impl Push {
    /// The settings come from the `model` if there is one, and else stay those of the object that was `seen`.
    pub fn edit(
        &self,
        (seen, model): (Option<&StoreVersion>, Option<&StoreVersion>),
        (cluster, namespace): Home<'_>,
        number: i64,
    ) -> Result<Edit> {
        let settings = self.settings_by_path()?;
        let identity = json!({"cluster": cluster, "clusterNamespace": namespace, "store": self.store, "version": number});
        let mut spec = model.or(seen).map_or(identity.clone(), standing_spec);
        if model.is_some() {
            json_patch::merge(&mut spec, &json!({"store": self.store, "hold": null, "activateAfter": null}));
        }
        (spec["version"], spec["channel"]) = (json!(number), json!(self.channel));
        let mut undo = self.put_sources(&mut spec);

        let before = json!(understood(&spec)?);
        settings.iter().for_each(|(path, value)| set(&mut spec, path, (*value).clone()));
        let spec = understood(&spec)?;
        let after = json!(spec);
        for (path, _) in settings {
            let replaced = Replaced { before: field(&before, &path), after: field(&after, &path) };
            if replaced.before != replaced.after
                && !path.split('.').next_back().is_some_and(|it| LASTING.contains(&it))
            {
                undo.insert(path, replaced);
            }
        }

        let unchanged = seen.map_or_else(|| understood(&identity), |seen| Ok(seen.spec.clone()))?;
        let mut patch = json!({"spec": difference(&json!(unchanged), &after)});
        let undo = (!undo.is_empty()).then(|| json!(undo).to_string());
        if undo.is_some() || seen.is_some_and(|seen| seen.annotations().contains_key(UNDO_ANNOTATION)) {
            patch["metadata"] = json!({"annotations": {UNDO_ANNOTATION: undo}});
        }
        if seen.is_none() {
            let mut whole =
                json!({"apiVersion": StoreVersion::api_version(&()), "kind": StoreVersion::kind(&())});
            json_patch::merge(
                &mut whole,
                &json!({"metadata": {"name": self.object_name()}, "spec": identity}),
            );
            json_patch::merge(&mut whole, &patch);
            patch = whole;
        }
        Ok(Edit { patch, spec })
    }

    /// Each check is a setting of its own, so that a push which gives one leaves the others alone.
    fn settings_by_path(&self) -> Result<Vec<(String, &Value)>> {
        if let Some(name) = NOT_SETTINGS.iter().find(|&&name| self.settings.contains_key(name)) {
            bail!("{name} is no setting of a push; it follows from the cluster, the store and the build");
        }
        for (table, settings) in self.settings.get("tables").and_then(Value::as_object).into_iter().flatten()
        {
            ensure!(
                !table.is_empty() && self.tables.contains_key(table),
                "there are settings for the table {table:?}, which is not pushed; check its name"
            );
            ensure!(
                settings.get("source").is_none(),
                "source is no setting of a table; it follows from the build"
            );
        }
        let given = self.settings.iter().filter(|(_, value)| !value.is_null());
        Ok(given.flat_map(|(name, value)| leaves(name.clone(), value)).collect())
    }

    /// The spec ends with this push's tables and no others. Gives the settings of those that it loses.
    fn put_sources(&self, spec: &mut Value) -> Undo {
        let mut known: Map<_, _> = serde_json::from_value(spec["tables"].take()).unwrap_or_default();
        spec["source"] = json!(self.lone_source());
        for (name, source) in self.tables.iter().filter(|(name, _)| !name.is_empty()) {
            spec["tables"][name] = known.remove(name).unwrap_or_default();
            spec["tables"][name]["source"] = json!(source);
        }
        let lost = |(name, mut table): (String, Value)| {
            json_patch::merge(&mut table, &json!({"source": null}));
            let before = without_nulls(&table);
            (before != json!({})).then(|| (format!("tables.{name}"), Replaced { before, after: Value::Null }))
        };
        known.into_iter().filter_map(lost).collect()
    }
}

/// Without what held for the last push alone.
fn standing_spec(version: &StoreVersion) -> Value {
    let mut spec = json!(version.spec);
    let noted: Option<Undo> =
        version.annotations().get(UNDO_ANNOTATION).and_then(|json| serde_json::from_str(json).ok());
    for (path, Replaced { before, after }) in noted.unwrap_or_default() {
        // What someone has changed since is theirs.
        if field(&spec, &path) == after {
            set(&mut spec, &path, before);
        }
    }
    spec
}

fn leaves(path: String, value: &Value) -> Vec<(String, &Value)> {
    match value.as_object() {
        Some(fields) => {
            fields.iter().flat_map(|(name, value)| leaves(format!("{path}.{name}"), value)).collect()
        }
        None => vec![(path, value)],
    }
}

fn field(spec: &Value, path: &str) -> Value {
    path.split('.').fold(spec, |within, name| &within[name]).clone()
}

fn set(spec: &mut Value, path: &str, value: Value) {
    let place = path.split('.').fold(spec, |within, name| {
        if !within.is_object() {
            *within = json!({});
        }
        &mut within[name]
    });
    *place = value;
}

/// The merge patch that leads from one to the other.
fn difference(from: &Value, to: &Value) -> Value {
    let (Value::Object(before), Value::Object(after)) = (from, to) else { return without_nulls(to) };
    let changed = before.keys().chain(after.keys()).filter(|&name| from[name] != to[name]);
    Value::Object(changed.map(|name| (name.clone(), difference(&from[name], &to[name]))).collect())
}

pub fn without_nulls(value: &Value) -> Value {
    let mut rest = Value::Null;
    json_patch::merge(&mut rest, value);
    rest
}

fn understood(spec: &Value) -> Result<StoreVersionSpec> {
    strictly("StoreVersion", "spec", &serde_yaml::to_value(without_nulls(spec))?)
}
