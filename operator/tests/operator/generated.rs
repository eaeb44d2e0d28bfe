//! Files that follow from the types. `UPDATE=1 cargo test --workspace --test operator` rewrites them.

use lockstep_operator::resources::StoreCluster;
use lockstep_operator::{definitions, pod_template};
use serde_json::{Value, json};

use crate::{path, read, reference};

const NOTICE: &str = "Generated from operator/src/resources. Do not edit.";

fn assert_current(file: &str, text: &str) {
    if std::env::var_os("UPDATE").is_some() {
        std::fs::write(path(file), text).unwrap();
    }
    assert!(read(file) == text, "{file} is stale; run `UPDATE=1 cargo test --workspace --test operator`");
}

fn yaml(value: &Value) -> String {
    serde_yaml::to_string(value).unwrap()
}

#[test]
fn the_crds_follow_the_types() {
    for definition in definitions() {
        let file = format!("crds/{}.yaml", definition["spec"]["names"]["plural"].as_str().unwrap());
        assert_current(&file, &format!("# {NOTICE}\n{}", yaml(&definition)));
    }
}

/// Helm never upgrades what lies in a chart's `crds/` folder.
#[test]
fn the_chart_templates_the_crds_and_keeps_them_on_uninstall() {
    let documents = definitions().map(|mut definition| {
        definition["metadata"]["annotations"] = json!({"helm.sh/resource-policy": "keep"});
        format!("---\n{}", yaml(&definition))
    });
    let text = format!(
        "{{{{- /* {NOTICE} */}}}}\n{{{{- if .Values.crds.enabled }}}}\n{}{{{{- end }}}}\n",
        documents.concat()
    );
    assert_current("charts/lockstep/templates/crds.yaml", &text);
}

#[test]
fn the_reference_follows_the_types() {
    assert_current("docs/reference.md", &reference::page());
}

/// A difference here restarts every cluster's pods when the operator is upgraded. Make sure that you mean it.
#[test]
fn the_pod_template_is_unchanged() {
    let templates = ["deploy/examples/cluster.yaml", "deploy/examples/cluster-production.yaml"].map(|file| {
        let cluster: StoreCluster = serde_yaml::from_str(&read(file)).unwrap();
        yaml(&pod_template("main", &cluster.spec, "lockstep:test", None, false))
    });
    assert_current("operator/tests/fixtures/pod-templates.yaml", &templates.join("---\n"));
}
