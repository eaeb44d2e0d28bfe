//! Changes to the operator under checked reads.

use lockstep_e2e::*;
use serde_json::json;

#[test]
#[ignore = "needs Kubernetes: e2e/run"]
fn a_failover_and_an_operator_upgrade_lose_no_read_and_restart_no_pinned_node() {
    let scene = Scene::bare("upgrade");
    scene.install("--set replicas=2");
    scene.start_cluster(merged(Scene::throttled(), json!({"image": setting("IMAGE")})));
    scene.push(&scene.build(1));
    let (reader, pods) = (Reader::strict(&scene.address()), scene.pods());

    let leader = scene.leader();
    let is_leading = |pod: &serde_json::Value| {
        let pod = format!("pod/{} -n {OPERATOR_NAMESPACE}", text(&pod["metadata"]["name"]));
        scene.metrics(&pod).unwrap().contains("\nlockstep_operator_leader 1")
    };
    let operators = scene.list(&format!("pods {}", scene.operator()));
    assert_eq!((operators.len(), operators.iter().filter(|pod| is_leading(pod)).count()), (2, 1));

    scene.apply(&scene.build_large(2));
    scene.fetching("storeversion/recs");
    scene.kubectl(&format!("delete pod {leader} -n {OPERATOR_NAMESPACE} --force --grace-period 0"));
    scene.unthrottle();
    scene.ready("storeversion/recs");
    assert_ne!(scene.leader(), leader);
    reader.sees(2);

    let leader = scene.leader();
    scene.install(&format!("--set replicas=2,image.tag={}", setting("NEXT_TAG")));
    eventually("a new operator leads", || scene.leader() != leader);
    scene.push(&scene.build(3));
    reader.sees(3);
    assert_eq!(reader.finish(), [1, 2, 3]);
    assert_eq!(scene.pods(), pods);

    // Without an image of their own, the nodes follow the operator's.
    let reader = Reader::retrying(&scene.address());
    scene.patch("storecluster/main", json!({"image": null}));
    scene.ready("storecluster/main");
    assert!(text(&scene.get("pod/main-0")["spec"]["containers"][0]["image"]).ends_with(&setting("NEXT_TAG")));
    assert_eq!(reader.finish(), [3]);
}

#[test]
#[ignore = "needs Kubernetes: e2e/run"]
fn the_authority_is_renewed_when_asked_when_old_and_when_lost_with_no_restart_and_no_lost_read() {
    let scene = Scene::serving("renew", json!({}));
    let (reader, pods) = (Reader::strict(&scene.address()), scene.pods());
    let uid = text(&scene.get("storecluster/main")["metadata"]["uid"]);
    let keys = format!("secret/lockstep-authority-{uid} -n {OPERATOR_NAMESPACE}");
    let authorities = || text(&scene.get("configmap/main-nodes")["data"]["ca.crt"]);
    let renew = |version: i64, cause: &dyn Fn()| {
        let old = authorities();
        cause();
        // A change to the StoreCluster spares waiting for the operator's next look.
        scene.kubectl(&format!("annotate storecluster/main --overwrite round={version}"));
        eventually("the old authority is dropped", || !authorities().contains(&old));
        assert_eq!(authorities().matches("BEGIN CERTIFICATE").count(), 1);
        scene.push(&scene.build(version));
        reader.sees(version);
    };

    renew(2, &|| drop(scene.kubectl("annotate storecluster/main lockstep.dev/renew-authority=once")));
    renew(3, &|| {
        let state = scene
            .run("kubectl", &format!("get {keys} -o go-template --template"))
            .arg(r#"{{index .data "authority.json" | base64decode}}"#);
        let state = serde_json::from_str(&state.succeed()).unwrap();
        let aged = merged(state, json!({"current": {"created": "2001-01-01T00:00:00Z"}}));
        let patch = json!({"stringData": {"authority.json": aged.to_string()}});
        scene.run("kubectl", &format!("patch {keys} -p")).arg(patch.to_string()).succeed();
    });
    renew(4, &|| drop(scene.kubectl(&format!("delete {keys}"))));
    assert_eq!(reader.finish(), [1, 2, 3, 4]);
    assert_eq!(scene.pods(), pods);

    scene.kubectl("delete secret/main-nodes pod/main-0");
    eventually("the nodes' Secret is written again", || !scene.get("secret/main-nodes").is_null());
    scene.kubectl(&format!("delete namespace {} --wait=false", scene.namespace));
    scene.wait_for(&format!("namespace/{}", scene.namespace), "delete");
}
