//! From the last release to this build, under reads. `e2e/extended.d/upgrade` builds that release and runs this.

use lockstep_e2e::*;
use serde_json::{Value, json};

const READ: &str =
    "import sys, lockstep; print(lockstep.Client(sys.argv[1]).get('recs', 'key-1').value.decode())";

/// Refuses to evict `main-0`, so that the restart stops with old and new nodes side by side.
fn keep_first_pod(namespace: &str) -> Value {
    let object = |kind: &str, spec: Value| json!({"apiVersion": "admissionregistration.k8s.io/v1", "kind": kind, "metadata": {"name": namespace}, "spec": spec});
    let rule = json!({"apiGroups": [""], "apiVersions": ["v1"], "operations": ["CREATE"], "resources": ["pods/eviction"]});
    let policy = json!({
        "matchConstraints": {"resourceRules": [rule]},
        "validations": [{"expression": "request.name != 'main-0'", "reason": "Forbidden"}],
    });
    let binding = json!({"policyName": namespace, "validationActions": ["Deny"]});
    let items =
        [object("ValidatingAdmissionPolicy", policy), object("ValidatingAdmissionPolicyBinding", binding)];
    json!({"apiVersion": "v1", "kind": "List", "items": items})
}

#[test]
#[ignore = "needs Kubernetes and a build of the release: e2e/extended.d/upgrade"]
fn a_release_is_upgraded_with_no_failed_read_and_no_fetch_and_swaps_while_mixed() {
    let (release, image) = (setting("RELEASE"), setting("IMAGE"));
    let (repository, tag) = image.rsplit_once(':').unwrap();
    Run::new("kubectl delete -f crds").succeed();
    let mut scene = Scene::bare("release");
    let (namespace, old_command) = (scene.namespace.clone(), format!("{release}/lockstep"));
    scene.builder = old_command.clone();
    let install = |chart: &str, tag: &str| {
        let values = format!("--set image.repository={repository},image.tag={tag}");
        Run::new(&format!(
            "helm upgrade --install {namespace} {chart} -n {OPERATOR_NAMESPACE} --wait {values}"
        ))
        .succeed()
    };
    install(&format!("{release}/source/charts/lockstep"), "released");
    scene.start_cluster(json!({}));
    (1..=2).for_each(|version| scene.push(&scene.build(version)));
    scene.push(&merged(
        scene.build_to("s3://datasets/other/1", 1, 10),
        json!({"metadata": {"name": "other"}, "spec": {"store": "other"}}),
    ));
    assert!(scene.fetched_bytes(0) > 0);
    let (address, third) = (scene.address(), scene.build(3));
    let reader = Reader::strict(&address);

    let guard = keep_first_pod(&namespace);
    scene.apply(&guard);
    scene.s3.stop();
    install("charts/lockstep", tag);
    scene.stalled("storecluster/main", "OperatorForbidden");
    let tags = || image_tags(&namespace);
    assert_eq!(tags(), ["released", tag, tag]);
    assert_eq!([1, 2].map(|node| scene.fetched_bytes(node)), [0, 0]);

    // Version 1 was retained by the release.
    scene.run(&format!("{old_command} rollback"), "recs").succeed();
    reader.sees(1);
    scene.s3.start();
    scene.push(&third);
    reader.sees(3);
    scene.run("lockstep rollback", "recs").succeed();
    reader.sees(1);
    scene.builder = "lockstep".into();
    let typed = scene.lockstep("build --key id --type v=list<float32,1> --output s3://datasets/typed/1");
    let keys = Vec::from_iter((0..100).map(|id| id.to_string()));
    let rows: String = keys.iter().map(|id| format!("{id},[{id}]\n")).collect();
    let typed = serde_yaml::from_str(&typed.arg(scene.file("typed.csv", &format!("id,v\n{rows}"))).succeed());
    scene.apply(&merged(typed.unwrap(), json!({"spec": {"replicas": 1}})));
    scene.ready("storeversion/typed");
    // The old node's rows are as long as scores, and must not pass for them.
    for _ in 0..10 {
        let refusal = top_score(&address, "typed", &keys, &[2.0]).unwrap_err();
        assert!(
            ["needs nodes of release 0.2", "no such method"].iter().any(|it| refusal.message().contains(it)),
            "{refusal}"
        );
    }
    // The old node would drop what it does not know from the plan, so tables and channels wait for it.
    let named = |name: &str, spec: Value| json!({"metadata": {"name": name}, "spec": spec});
    scene.apply(&merged(scene.build_model(1), named("model", json!({"store": "model"}))));
    scene.apply(&merged(scene.build(9), named("recs-beta", json!({"store": "recs", "channel": "beta"}))));
    for (version, store) in
        [("storeversion/model", "store/main.model"), ("storeversion/recs-beta", "store/main.recs")]
    {
        assert_says(&scene.unready(version, "Reconciling", "WaitingForUpgrade"), &["node 0"]);
        assert_eq!(scene.get(store)["spec"]["format"], 1);
    }
    scene.builder = old_command.clone();
    assert_eq!(tags(), ["released", tag, tag]);

    scene.s3.stop();
    scene.run("kubectl", "delete -f -").input(&guard.to_string()).succeed();
    scene.ready("storecluster/main");
    assert_eq!((tags(), scene.fetched_bytes(0)), (vec![tag.to_owned(); 3], 0));
    assert_eq!(reader.finish(), [2, 1, 3, 1]);
    assert_eq!(batch_get(&address, "other", &[key(1)], None).unwrap().values.hits(), 1);

    assert_eq!(top_score(&address, "typed", &keys, &[2.0]).unwrap(), 198.0);

    let read = Run::new(&format!("{release}/venv/bin/python -I -c")).arg(READ).arg(&address).succeed();
    assert_eq!(read, value(1, 1) + "\n");
    assert_says(&scene.run(&format!("{old_command} status"), "").succeed(), &["recs", "other"]);
    Run::new(&format!("kubectl apply --dry-run=server -n default -f {release}/source/deploy/examples"))
        .succeed();
    scene.s3.start();
    scene.push(&scene.build(4));
    scene.wait_for("storeversion/model", "condition=Serving");
    assert_eq!(batch_get(&address, "model/users", &[key(1)], None).unwrap().values.hits(), 1);
    scene.wait_for("storeversion/recs-beta", "jsonpath={.status.phase}=OnChannel");
}

fn image_tags(namespace: &str) -> Vec<String> {
    let images =
        format!("kubectl get pods -n {namespace} -o jsonpath={{.items[*].spec.containers[0].image}}");
    Run::new(&images).succeed().split(' ').map(|image| image.rsplit(':').next().unwrap().into()).collect()
}
