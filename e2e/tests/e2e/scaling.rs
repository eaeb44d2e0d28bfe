//! Changes to the cluster under checked reads.

use lockstep_e2e::*;
use serde_json::json;

#[test]
#[ignore = "needs Kubernetes: e2e/run"]
fn three_nodes_become_five_and_then_two_without_the_source() {
    let mut scene = Scene::serving("scale", json!({}));
    scene.push(&scene.build(2));
    scene.s3.stop();
    let reader = Reader::retrying(&scene.address());
    let budget = |pods: u8| scene.wait_for("pdb/main", &format!("jsonpath={{.spec.maxUnavailable}}={pods}"));
    let resize = |nodes: usize| {
        scene.kubectl(&format!("scale storecluster/main --replicas {nodes}"));
        scene.ready("storecluster/main");
        assert_eq!(scene.pods().len(), nodes);
        scene.wait_for("storeversion/recs", &format!("jsonpath={{.status.staged}}={nodes}/{nodes}"));
        reader.reads_on();
    };
    let first_pods = scene.pods();
    budget(1);
    resize(5);
    let zones = replica_zones(&scene.address(), "recs");
    assert!(zones.len() == 12 && zones.iter().all(|pair| pair[0] != pair[1]), "{zones:?}");

    scene.patch("storeversion/recs", json!({"replicas": 3}));
    scene.ready("storeversion/recs");
    budget(2);
    scene.kubectl("scale storecluster/main --replicas 2");
    assert_says(&scene.stalled("storecluster/main", "TooFewNodes"), &["recs", "3 replicas"]);
    assert_eq!(scene.get("statefulset/main")["spec"]["replicas"], 5);

    // While the StatefulSet cannot be written, its pods keep their claims.
    scene.patch("storecluster/main", json!({"pod": {"affinity": {"misspelt": {}}}}));
    scene.patch("storeversion/recs", json!({"everyNode": true}));
    scene.wait_for("store/main.recs", "jsonpath={.status.replicas}=2");
    scene.ready("store/main.recs");
    scene.stalled("storecluster/main", "InvalidSpec");
    scene.patch("storecluster/main", json!({"pod": {"affinity": {"misspeltAgain": {}}}}));
    scene.stalled("storecluster/main", "InvalidSpec");
    assert!(scene.list("pvc").iter().all(|claim| claim["metadata"]["deletionTimestamp"].is_null()));
    scene.patch("storecluster/main", json!({"pod": null}));
    resize(2);
    assert_eq!(scene.get("store/main.recs")["status"]["replicas"], 2);
    budget(1);
    assert_eq!(scene.pods(), first_pods[..2]);
    eventually("the volumes go with their pods", || scene.list("pvc").len() == 2);

    // The retained version has followed.
    scene.run("lockstep rollback", "recs").succeed();
    reader.sees(1);
    assert_eq!(reader.finish(), [2, 1]);
}

#[test]
#[ignore = "needs Kubernetes: e2e/run"]
fn a_node_whose_volume_is_deleted_refills_from_its_peers() {
    let mut scene = Scene::serving("volume", json!({}));
    scene.s3.stop();
    let reader = Reader::retrying(&scene.address());
    // Were the first not whole again, losing the second would lose partitions.
    for node in [1, 2] {
        let claim = format!("pvc/data-main-{node}");
        let old = scene.get(&claim)["metadata"]["uid"].clone();
        scene.kubectl(&format!("delete {claim} pod/main-{node} --wait=false"));
        eventually("a new volume is bound", || {
            let new = scene.get(&claim);
            new["metadata"]["uid"] != old && new["status"]["phase"] == "Bound"
        });
        let pod = format!("pod/main-{node}");
        scene.ready(&pod);
        let is_whole = |metrics: String| metrics.contains("lockstep_fetch_pending_bytes{store=\"recs\"} 0");
        eventually("the node is whole", || scene.metrics(&pod).is_some_and(is_whole));
        reader.reads_on();
    }
    scene.ready("store/main.recs");
    assert_eq!(reader.finish(), [1]);
}
