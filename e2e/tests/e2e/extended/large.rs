use lockstep_e2e::*;
use serde_json::json;

#[test]
#[ignore = "needs Kubernetes: e2e/extended.d/large-cluster"]
fn status_stays_small_with_500_nodes() {
    let scene = Scene::new("large");
    let nowhere =
        json!({"nodes": 500, "storage": {"ephemeral": true}, "pod": {"nodeSelector": {"pool": "none"}}});
    scene.apply(&scene.cluster(nowhere));
    scene.apply(&scene.build(1));
    scene.wait_for("storecluster/main", "jsonpath={.status.nodes}=500");
    scene.unready("storeversion/recs", "Reconciling", "WaitingForNode");
    for object in ["storecluster/main", "storeversion/recs", "store/main.recs"] {
        let bytes = scene.get(object)["status"].to_string().len();
        println!("{object} with 500 pods that are not scheduled: {bytes} bytes of status");
        assert!(bytes < 4096);
    }
}
