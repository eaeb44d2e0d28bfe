//! A backup, as the operating guide takes it.

use lockstep_e2e::*;
use serde_json::{Value, json};

#[test]
#[ignore = "needs Kubernetes: e2e/run"]
fn a_restore_with_new_uids_and_empty_volumes_serves_what_served_and_not_what_was_refused() {
    let scene = Scene::serving("restore", json!({"nodes": 1, "storage": {"ephemeral": true}}));
    let policy = json!({"spec": {"deletionPolicy": "Delete"}});
    scene.apply(&merged(scene.build_to("s3://datasets/recs/2", 2, 5), policy));
    scene.stalled("storeversion/recs", "CheckFailed");

    scene.apply(&merged(scene.build(3), json!({"metadata": {"name": "bids"}})));
    scene.stalled("storeversion/bids", "StoreTaken");

    let guide = std::fs::read_to_string(path("docs/operating.md")).unwrap();
    let backup = guide.lines().find(|line| line.ends_with(">backup.json")).unwrap();
    let backup = backup.replace("kubectl", &format!("kubectl --namespace {}", scene.namespace));
    let backup = Run::new("sh -ec").arg(backup.trim_end_matches(">backup.json")).succeed();
    let uid = scene.get("store/main.recs")["metadata"]["uid"].clone();
    scene.kubectl("delete storecluster/main storeversion/recs storeversion/bids --cascade=foreground");
    eventually("all is gone", || scene.list("lockstep,pods").is_empty());

    scene.run("kubectl", "create -f -").input(&backup).succeed();
    scene.ready("storecluster/main");
    scene.stalled("storeversion/recs", "CheckFailed");
    scene.stalled("storeversion/bids", "StoreTaken");
    assert_eq!(scene.run("lockstep get", "recs key-9").succeed(), value(1, 9) + "\n");
    let owner = |store: &Value| store["metadata"]["ownerReferences"][0]["uid"].clone();
    let store = scene.get("store/main.recs");
    assert_ne!(store["metadata"]["uid"], uid);
    assert_eq!(owner(&store), scene.get("storecluster/main")["metadata"]["uid"]);
}
