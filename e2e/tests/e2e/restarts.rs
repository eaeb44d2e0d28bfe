//! The operator replaces pods only as the data allows.

use lockstep_e2e::*;
use serde_json::json;

fn waits_for(scene: &Scene, words: &str) {
    eventually(&format!("status says {words:?}"), || {
        condition(&scene.get("storecluster/main"), "Reconciling")["message"].to_string().contains(words)
    });
}

#[test]
#[ignore = "needs Kubernetes: e2e/run"]
fn a_rolling_restart_and_a_reverted_bad_image_lose_no_read() {
    let scene = Scene::serving("restart", json!({}));
    let reader = Reader::retrying(&scene.address());
    let before = scene.pods();
    scene.kubectl("rollout restart statefulset/main");
    scene.wait_for("storecluster/main", "condition=Reconciling");
    scene.ready("storecluster/main");
    let restarted = scene.pods();
    assert!(restarted.iter().all(|pod| !before.contains(pod)));

    scene.patch("storecluster/main", json!({"image": "localhost/absent:1", "imagePullPolicy": "Never"}));
    // The data decides which pod goes first, and the last to restart may not have said yet what it holds.
    let first = until("status names the pod and its trouble", || {
        let message = condition(&scene.get("storecluster/main"), "Ready")["message"].to_string();
        (0..3).find(|node| message.contains(&format!("main-{node}")) && message.contains("ErrImageNeverPull"))
    });
    scene.patch("storecluster/main", json!({"image": null, "imagePullPolicy": null}));
    scene.ready("storecluster/main");
    let after = scene.pods();
    let replaced = Vec::from_iter((0..3).filter(|&node| after[node] != restarted[node]));
    assert_eq!(replaced, [first], "the bad image went no further than one pod");
    assert_eq!(reader.finish(), [1]);
}

#[test]
#[ignore = "needs Kubernetes: e2e/run"]
fn a_restart_with_one_pod_down_loses_no_read_and_finishes_when_the_pod_is_back() {
    let scene = Scene::serving("down", json!({}));
    let (reader, before) = (Reader::retrying(&scene.address()), scene.pods());
    // A quota keeps the pod away, as cordoning the machines would, and spares the other tests.
    scene.kubectl("create quota two --hard pods=2");
    scene.wait_for("quota/two", "jsonpath={.status.hard}");
    scene.kubectl("delete pod main-0");
    scene.patch("storecluster/main", json!({"serviceAccount": {"annotations": {"iam.example/role": "new"}}}));
    waits_for(&scene, "0 of 3 pods are up to date, and the pod of node 0 does not exist");
    reader.reads_on();
    assert_eq!(scene.pods(), before[1..]);
    assert_eq!(condition(&scene.get("storeversion/recs"), "Ready")["status"], "True");

    scene.kubectl("delete quota two");
    scene.ready("storecluster/main");
    assert!(scene.pods().iter().all(|pod| !before.contains(pod)));
    assert_eq!(reader.finish(), [1]);
}

#[test]
#[ignore = "needs Kubernetes: e2e/run"]
fn a_ready_pod_whose_refill_has_failed_holds_up_drains_and_restarts() {
    let scene = Scene::new("refill");
    let resources = json!({"requests": {"ephemeral-storage": "1Gi"}});
    scene.start_cluster(json!({"nodes": 2, "storage": {"ephemeral": true}, "resources": resources}));
    scene.push(&scene.build(1));
    let (reader, holder) = (Reader::retrying(&scene.address()), scene.pods()[1].clone());
    // Files that are on a disk stay, and an empty disk has no space for them.
    scene.patch("storecluster/main", json!({"storage": {"size": "100Ki"}}));
    scene.ready("storecluster/main");
    scene.kubectl("delete pod main-0");
    scene.stalled("store/main.recs", "InsufficientDisk");
    scene.ready("pod/main-0");
    scene.wait_for("pdb/main", "jsonpath={.spec.maxUnavailable}=0");
    let eviction = json!({"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": "main-1"}});
    let evict =
        format!("kubectl create --raw /api/v1/namespaces/{}/pods/main-1/eviction -f -", scene.namespace);
    assert_says(&Run::new(&evict).input(&eviction.to_string()).fail(), &["disruption budget"]);

    scene.kubectl("rollout restart statefulset/main");
    waits_for(&scene, "1 of 2 pods are up to date, and node 1 must stay for store recs");
    assert_eq!(scene.pods()[1], holder);

    scene.patch("storecluster/main", json!({"storage": {"size": "1Gi"}}));
    scene.ready("storecluster/main");
    scene.wait_for("pdb/main", "jsonpath={.spec.maxUnavailable}=1");
    assert_ne!(scene.pods()[1], holder);
    assert_eq!(reader.finish(), [1]);
}

#[test]
#[ignore = "needs Kubernetes: e2e/run"]
fn a_restart_evicts_and_so_keeps_to_a_disruption_budget() {
    let scene = Scene::serving("evict", json!({"nodes": 2, "storage": {"ephemeral": true}}));
    let before = scene.pods();
    // A drain that has just been granted, and whose pod does not show it yet.
    let granted = json!({"status": {"disruptedPods": {"main-0": "2100-01-01T00:00:00Z"}}});
    scene
        .run("kubectl", "patch pdb/main --subresource status --type merge -p")
        .arg(granted.to_string())
        .succeed();
    scene.wait_for("pdb/main", "jsonpath={.status.disruptionsAllowed}=0");
    scene.kubectl("rollout restart statefulset/main");
    waits_for(&scene, "pod main-1 cannot be evicted");
    assert_eq!(scene.pods(), before);

    scene.kubectl("delete pod main-0");
    scene.ready("storecluster/main");
    assert!(scene.pods().iter().all(|pod| !before.contains(pod)));
}
