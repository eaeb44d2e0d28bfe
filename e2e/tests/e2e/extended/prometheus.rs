//! The dashboard and the alerts in a real Prometheus. `e2e/extended.d/prometheus` runs this.

use std::fs;
use std::path::PathBuf;

use lockstep_e2e::*;
use lockstep_proto::v1::pin;
use serde_json::{Value, json};

const ADDRESS: &str = "127.0.0.1:19090";

/// Lists the targets that the chart's ServiceMonitors would find now, with their labels. Debian builds
/// Prometheus without Kubernetes discovery.
fn discover(scene: &Scene) -> PathBuf {
    let slices = scene.list("endpointslices -l kubernetes.io/service-name=main-nodes");
    let nodes = slices.iter().filter_map(|slice| slice["endpoints"].as_array()).flatten().map(|endpoint| {
        let labels = json!({"namespace": scene.namespace, "pod": endpoint["targetRef"]["name"], "store_cluster": "main"});
        json!({"targets": [at(&endpoint["addresses"][0], 7401)], "labels": labels})
    });
    let operator = scene.list(&format!("pods {}", scene.operator())).remove(0);
    let operator = json!({"targets": [at(&operator["status"]["podIP"], 8080)], "labels": {"namespace": OPERATOR_NAMESPACE}});
    let draft = scene.file("draft", &nodes.chain([operator]).collect::<Value>().to_string());
    let targets = draft.with_file_name("targets.json");
    fs::rename(draft, &targets).unwrap();
    targets
}

/// Alerts wait seconds instead of minutes.
fn start(scene: &Scene) -> Following {
    let mut rules: Value = serde_yaml::from_str(&monitoring("alerts.yaml")).unwrap();
    rules["groups"][0]["rules"]
        .as_array_mut()
        .unwrap()
        .iter_mut()
        .for_each(|rule| rule["for"] = json!("10s"));
    let config = json!({
        "global": {"scrape_interval": "2s", "evaluation_interval": "2s"},
        "rule_files": [scene.file("rules.yaml", &rules.to_string())],
        "scrape_configs": [{"job_name": "lockstep", "file_sd_configs": [{"files": [discover(scene)], "refresh_interval": "2s"}]}],
    });
    let config = scene.file("prometheus.yaml", &config.to_string());
    let run = Run::new(&format!("prometheus --log.level=warn --web.listen-address={ADDRESS} --config.file"));
    run.arg(&config).arg("--storage.tsdb.path").arg(config.with_file_name("series")).follow()
}

fn monitoring(file: &str) -> String {
    fs::read_to_string(path("charts/lockstep/monitoring").join(file)).unwrap()
}

fn query(expression: &str) -> Vec<Value> {
    let curl = Run::new(&format!("curl -fs http://{ADDRESS}/api/v1/query --data-urlencode"));
    let answer = curl.arg(format!("query={expression}")).attempt().unwrap_or_default();
    serde_json::from_str::<Value>(&answer).unwrap_or_default()["data"]["result"]
        .as_array()
        .cloned()
        .unwrap_or_default()
}

fn firing() -> Vec<String> {
    query(r#"count by (alertname) (ALERTS{alertstate="firing"})"#)
        .iter()
        .map(|it| text(&it["metric"]["alertname"]))
        .collect()
}

#[test]
#[ignore = "needs Kubernetes and Prometheus: e2e/extended.d/prometheus"]
fn every_panel_has_data_and_a_stalled_version_and_a_lost_node_fire_their_alerts() {
    let scene = Scene::serving("prometheus", json!({}));
    // Finding the address reads an unknown store, which must not be seen to happen.
    let (address, _prometheus) = (scene.address(), start(&scene));
    let reader = Reader::retrying(&address);
    eventually("every node and the operator are scraped", || query("up == 1").len() == 4);
    scene.push(&scene.build(2));
    batch_get(&address, "recs", &[key(1)], Some(pin::To::Version(99))).unwrap_err();
    eventually("no alert is even pending", || query("ALERTS").is_empty());

    scene.patch("storeversion/recs", json!({"replicas": 4}));
    eventually("the stall fires", || firing() == ["LockstepStalled"]);
    let dashboard: Value = serde_json::from_str(&monitoring("dashboard.json")).unwrap();
    let panels = dashboard["panels"].as_array().unwrap();
    let targets: Vec<&Value> =
        panels.iter().filter_map(|panel| panel["targets"].as_array()).flatten().collect();
    assert!(targets.len() > 10);
    for target in targets {
        let variables = [("$namespace", &*scene.namespace), ("$cluster", "main"), ("$__rate_interval", "5m")];
        let expression =
            variables.iter().fold(text(&target["expr"]), |text, (name, value)| text.replace(name, value));
        eventually(&format!("{expression} has data"), || !query(&expression).is_empty());
    }
    scene.patch("storeversion/recs", json!({"replicas": null}));
    eventually("the alert ends", || firing().is_empty());

    // A pod that cannot come back is no target at all, so no series says that it is down.
    scene.kubectl("create quota two --hard pods=2");
    scene.wait_for("quota/two", "jsonpath={.status.hard}");
    scene.kubectl("delete pod main-0");
    eventually("the lost node fires", || {
        discover(&scene);
        firing() == ["LockstepNodeLost"]
    });
    assert_eq!(reader.finish(), [1, 2]);

    eventually("an unknown store fires", || {
        batch_get(&address, "misspelt", &[key(1)], None).unwrap_err();
        firing().contains(&"LockstepUnknownStore".into())
    });
}
