//! The operator's long waits, at their real length. `e2e/extended.d/deadlines` runs this.

use std::thread::sleep;
use std::time::Duration;

use lockstep_e2e::*;
use serde_json::json;

#[test]
#[ignore = "needs Kubernetes and a quarter of an hour: e2e/extended.d/deadlines"]
fn a_store_that_was_deleted_with_no_operator_watching_leaves_the_nodes_ten_minutes_later() {
    let scene = Scene::serving("orphan", json!({"nodes": 1}));
    let address = scene.address();
    let read = || batch_get(&address, "recs", &[key(1)], None);
    scene.stop_operator();
    scene.kubectl("delete storeversion/recs store/main.recs");
    scene.start_operator();

    sleep(Duration::from_secs(9 * 60));
    assert_eq!(read().unwrap().values.hits(), 1);
    eventually("the store is gone", || read().is_err_and(|status| status.code() == tonic::Code::NotFound));
}

#[test]
#[ignore = "needs Kubernetes and a quarter of an hour: e2e/extended.d/deadlines"]
fn a_cluster_whose_pod_cannot_be_scheduled_stalls_and_recovers() {
    let scene = Scene::new("unscheduled");
    scene.apply(&scene.cluster(json!({"nodes": 1, "pod": {"nodeSelector": {"pool": "none"}}})));
    scene.unready("storecluster/main", "Reconciling", "WaitingForPods");
    sleep(Duration::from_secs(4 * 60));
    assert_says(&scene.stalled("storecluster/main", "PodsFailing"), &["main-0", "Unschedulable"]);
    scene.patch("storecluster/main", json!({"pod": null}));
    scene.ready("storecluster/main");
}
