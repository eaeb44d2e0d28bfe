//! The CustomResourceDefinitions, made from the resource types.

use kube::CustomResourceExt;
use serde_json::{Value, json};

use crate::owned::drop_fields;
use crate::resources::{LONGEST_FEED_NAME, Store, StoreCluster, StoreFeed, StoreVersion};

/// The definitions of StoreCluster, StoreVersion, StoreFeed and Store.
pub fn definitions() -> [Value; 4] {
    // A pod's revision label holds the cluster's name and 11 more characters, of 63.
    let cluster_name = json!([{
        "rule": "self.metadata.name.matches('^[a-z]([-a-z0-9]{0,50}[a-z0-9])?$')",
        "message": "the name must start with a letter and have at most 52 lower-case letters, digits and dashes",
    }]);
    let version_name = json!({
        "rule": "has(self.spec.store) || size(self.metadata.name) <= 63",
        "message": "a store's name has at most 63 characters; set spec.store",
    });
    let feed_name = json!({
        "rule": format!("size(self.metadata.name) <= {LONGEST_FEED_NAME}"),
        "message": format!("a feed's name has at most {LONGEST_FEED_NAME} characters; give the store a longer one with spec.store"),
    });
    let store_name = json!([{
        "rule": "has(self.spec.clusterNamespace) ? !self.metadata.name.contains('.') : self.metadata.name == self.spec.cluster + '.' + self.spec.store",
        "message": "a Store is named <cluster>.<store>, and only the operator makes one; apply a StoreVersion",
    }]);
    [
        finish(json!(StoreCluster::crd()), cluster_name),
        finish(json!(StoreVersion::crd()), of_one_store("StoreVersion", version_name)),
        finish(json!(StoreFeed::crd()), of_one_store("StoreFeed", feed_name)),
        finish(json!(Store::crd()), store_name),
    ]
}

/// With `deletionPolicy: Delete`, a move to another store would remove the one that the object leaves.
fn of_one_store(kind: &str, name_rule: Value) -> Value {
    json!([name_rule, {
        "rule": "self.spec.cluster == oldSelf.spec.cluster",
        "message": format!("spec.cluster cannot change; for another cluster, use another name or namespace, or delete this {kind} first"),
    }, {
        "rule": "(has(self.spec.clusterNamespace) ? self.spec.clusterNamespace : '') == (has(oldSelf.spec.clusterNamespace) ? oldSelf.spec.clusterNamespace : '')",
        "message": format!("spec.clusterNamespace cannot change; for another cluster, use another name, or delete this {kind} first"),
    }, {
        "rule": "(has(self.spec.store) ? self.spec.store : self.metadata.name) == (has(oldSelf.spec.store) ? oldSelf.spec.store : oldSelf.metadata.name)",
        "message": format!("the store's name cannot change; for another store, use a {kind} of another name"),
    }])
}

fn finish(mut definition: Value, rules: Value) -> Value {
    let schema = &mut definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
    schema["x-kubernetes-validations"] = rules;
    tidy(schema);
    let status = &mut schema["properties"]["status"];
    let fields = status["properties"].as_object_mut().into_iter().flat_map(|fields| fields.values_mut());
    for keywords in fields.filter_map(Value::as_object_mut) {
        keywords.remove("default");
    }
    // kstatus takes an object that has no status for finished.
    status["default"] = json!({"observedGeneration": -1});
    // The API server drops empty arrays, and Argo CD would report the difference for ever.
    drop_fields(&mut definition, |field| field.as_array().is_some_and(Vec::is_empty));
    definition
}

/// Rewrites what the API server would warn about or normalize, so that nothing drifts after an apply.
fn tidy(schema: &mut Value) {
    let Some(keywords) = schema.as_object_mut() else { return };
    keywords.retain(|keyword, value| !value.is_null() && keyword != "nullable" && keyword != "title");
    for (keyword, value) in keywords {
        match (keyword.as_str(), &mut *value) {
            ("properties", Value::Object(fields)) => fields.values_mut().for_each(tidy),
            ("items" | "additionalProperties", _) => tidy(value),
            ("enum", Value::Array(choices)) => choices.retain(|choice| !choice.is_null()),
            ("description", Value::String(text)) => *text = text.replace('\n', " "),
            ("minimum" | "maximum", Value::Number(bound)) => {
                *value = json!(bound.as_f64().map(|bound| bound as i64))
            }
            ("format", Value::String(format)) if format == "uint64" => *format = "int64".into(),
            ("format", Value::String(format)) if format.starts_with("uint") => *format = "int32".into(),
            _ => {}
        }
    }
}
