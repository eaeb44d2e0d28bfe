//! Writes `docs/reference.md` from the CRDs.

use lockstep_operator::definitions;
use serde_json::Value;

const OPENING: &str = "\
<!-- Generated from operator/src/resources. Do not edit. -->

# Resource reference

All kinds are `lockstep.dev/v1alpha1` and namespaced; `kubectl get lockstep` lists them together.
[deploy/examples](../deploy/examples) has whole manifests, and [Operating](operating.md#reasons) explains each
condition's reason. The chart's settings are in its [values.yaml](../charts/lockstep/values.yaml).
";

pub fn page() -> String {
    let mut page = String::from(OPENING);
    for definition in definitions() {
        let schema = &definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
        page += &format!(
            "\n## {}\n\n{}\n",
            text(&definition["spec"]["names"]["kind"]),
            text(&schema["description"])
        );
        for part in ["spec", "status"] {
            page += &format!("\n| `{part}` field | type | meaning |\n|---|---|---|\n");
            rows(&mut page, "", &schema["properties"][part]);
        }
    }
    page
}

fn rows(page: &mut String, prefix: &str, object: &Value) {
    let is_required =
        |name: &str| object["required"].as_array().is_some_and(|all| all.iter().any(|it| it == name));
    let mut fields: Vec<_> = object["properties"].as_object().into_iter().flatten().collect();
    fields.sort_by_key(|(name, _)| (!is_required(name), *name));
    for (name, field) in fields {
        let meaning = text(&field["description"]);
        assert!(!meaning.is_empty(), "{prefix}{name} needs a doc comment");
        let note = match &field["default"] {
            _ if is_required(name) => ", required".into(),
            Value::Null => String::new(),
            default => format!(", default `{}`", text(default)),
        };
        *page += &format!("| `{prefix}{name}` | {}{note} | {meaning} |\n", kind(field));
        // A table's checks and comparison have the fields of the version's, and so have a feed's checks.
        let is_listed_elsewhere = prefix == "tables.NAME." && name != "source"
            || prefix == "template."
            || meaning.contains("fields of a StoreCluster's");
        if name != "conditions" && !is_listed_elsewhere {
            rows(page, &format!("{prefix}{name}."), field);
            rows(page, &format!("{prefix}{name}[]."), &field["items"]);
            rows(page, &format!("{prefix}{name}.NAME."), &field["additionalProperties"]);
        }
    }
}

fn kind(field: &Value) -> String {
    if let Some(choices) = field["enum"].as_array() {
        return choices.iter().map(|choice| format!("`{}`", text(choice))).collect::<Vec<_>>().join(" or ");
    }
    match (field["type"].as_str(), field["maximum"].as_i64()) {
        (None, _) => "bytes".into(),
        (Some("array"), _) => format!("list of {}s", kind(&field["items"])),
        (Some("object"), _) if field["additionalProperties"].is_object() => "map".into(),
        (Some("integer"), Some(most)) if !matches!(most, 255 | 65_535) => {
            format!("{} to {most}", field["minimum"])
        }
        (Some(kind), _) => kind.into(),
    }
}

fn text(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}
