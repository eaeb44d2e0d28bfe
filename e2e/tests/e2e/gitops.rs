//! Helm, whose `--wait` is kstatus, and Argo CD's health check.

use lockstep_e2e::*;
use serde_json::{Value, json};

/// What the script in `deploy/argocd` makes of an object, in the Lua version that Argo CD embeds.
pub fn health(scene: &Scene, object: &str) -> String {
    let (object, patch) =
        (scene.get(object), std::fs::read_to_string(path("deploy/argocd/health.yaml")).unwrap());
    let patch: Value = serde_yaml::from_str(&patch).unwrap();
    let script = text(
        &patch["data"][format!("resource.customizations.health.lockstep.dev_{}", text(&object["kind"]))],
    );
    let program = format!(
        "obj = {}\nlocal it = (function()\n{script}\nend)()\nio.write(it.status, ': ', it.message)",
        lua(&object)
    );
    Run::new("lua5.1 -").input(&program).succeed()
}

fn lua(value: &Value) -> String {
    match value {
        Value::Null => "nil".into(),
        Value::Array(items) => format!("{{{}}}", items.iter().map(lua).collect::<Vec<_>>().join(",")),
        Value::Object(fields) => {
            let fields = fields.iter().map(|(name, field)| format!("[{}]={}", json!(name), lua(field)));
            format!("{{{}}}", fields.collect::<Vec<_>>().join(","))
        }
        scalar => scalar.to_string(),
    }
}

/// A failure must not look like work in progress, nor a stale condition pass a wait.
#[test]
#[ignore = "needs Kubernetes: e2e/run"]
fn helm_waits_fails_and_rolls_back_and_argo_reads_each_state() {
    let scene = Scene::bare("helm");
    let upgrade = |version: &Value| {
        let chart =
            scene.file("chart/Chart.yaml", "{apiVersion: v2, name: data, version: 1.0.0}").with_file_name("");
        scene.file("chart/templates/version.yaml", &version.to_string());
        scene.run("helm upgrade", "--install data --wait").arg(chart)
    };
    let patient = |run: Run| run.arg(format!("--timeout={}s", PATIENCE.as_secs()));
    // On a busy machine a node may answer late, and the object then says so for a moment.
    let has_health = |object, parts: &[&str]| {
        eventually(&format!("the health of {object} is {parts:?}"), || {
            let health = health(&scene, object);
            parts.iter().all(|part| health.contains(part))
        });
    };

    // With no operator the objects have no status of its making, and must not look finished.
    let first = scene.build(1);
    scene.apply(&scene.cluster(merged(Scene::throttled(), json!({"nodes": 2}))));
    assert_says(&upgrade(&first).arg("--timeout=5s").fail(), &["deadline exceeded"]);
    has_health("storeversion/recs", &["Progressing"]);
    scene.install("");
    patient(upgrade(&first)).succeed();
    assert_eq!(scene.get("store/main.recs")["status"]["version"], 1);
    for object in ["storecluster/main", "store/main.recs", "storeversion/recs"] {
        scene.ready(object);
        has_health(object, &["Healthy"]);
    }

    let reader = Reader::strict(&scene.address());
    let mut waiting = patient(upgrade(&scene.build_large(2))).spawn();
    scene.fetching("storeversion/recs");
    has_health("storeversion/recs", &["Progressing", "staged"]);
    assert!(waiting.try_wait().unwrap().is_none(), "Helm did not wait for the swap");
    scene.unthrottle();
    assert!(waiting.wait().unwrap().success());
    assert_eq!(scene.get("store/main.recs")["status"]["version"], 2);
    reader.sees(2);

    let third = scene.build(3);
    let refused = merged(third.clone(), json!({"spec": {"checks": {"minRecords": 1_000_000}}}));
    assert_says(&patient(upgrade(&refused)).fail(), &["Failed", "minRecords"]);
    has_health("storeversion/recs", &["Degraded", "minRecords"]);

    patient(scene.run("helm rollback", "data 2 --wait")).succeed();
    assert_eq!(scene.get("store/main.recs")["status"]["version"], 1);
    reader.sees(1);

    patient(upgrade(&merged(third, json!({"spec": {"hold": true}})))).succeed();
    has_health("storeversion/recs", &["Healthy", "hold"]);

    // A rollback by hand leaves nothing behind that stalls the next push, though the chart gives no digest.
    let unpinned = |number| merged(scene.build(number), json!({"spec": {"source": {"digest": null}}}));
    patient(upgrade(&unpinned(4))).succeed();
    reader.sees(4);
    scene.run("lockstep rollback", "recs").succeed();
    reader.sees(1);
    has_health("storeversion/recs", &["Degraded", "barred"]);
    patient(upgrade(&unpinned(5))).succeed();
    reader.sees(5);
    assert_eq!(reader.finish(), [1, 2, 1, 4, 1, 5]);
}

#[test]
#[ignore = "needs Kubernetes: e2e/run"]
fn a_version_that_arrives_together_with_its_source_waits_for_it_and_never_stalls() {
    let scene = Scene::bare("source");
    scene.install("--set rbac.readNodes=false");
    scene.start_cluster(json!({"nodes": 1, "sources": [{"prefix": "s3://others/"}]}));
    let changes = [scene.cluster(json!({"nodes": 1})), scene.build(1)];
    scene.apply(&json!({"apiVersion": "v1", "kind": "List", "items": changes}));
    scene.ready("storeversion/recs");
    let events = || scene.kubectl("events --for storeversion/recs");
    eventually("the last Event is posted", || events().contains("version 1 serves"));
    assert!(!events().contains("Warning"), "{}", events());
}
