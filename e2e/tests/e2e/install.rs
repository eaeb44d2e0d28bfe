//! The chart and the CRDs, as a new user meets them.

use std::collections::BTreeMap;
use std::time::Duration;

use lockstep_e2e::*;
use serde_json::{Value, json};

const REGISTRY: &str = "/usr/share/ieee-data/oui.csv";
const READ_REGISTRY: &str = r#"
import csv, json, sys
found = {}
for row in csv.DictReader(open(sys.argv[1], encoding="utf-8", newline="")):
    found.setdefault(row.pop("Assignment"), row)
json.dump(found, sys.stdout)
"#;

/// Also: no status is written while idle, owned objects inherit no GitOps labels, and no finalizer hangs.
#[test]
#[ignore = "needs Kubernetes: e2e/run"]
fn the_packaged_chart_serves_the_vendor_registry_then_idles_and_uninstalls_with_data_serving() {
    let scene = Scene::bare("install");
    let (release, image) = (&scene.namespace, setting("IMAGE"));
    let (repository, tag) = image.rsplit_once(':').unwrap();
    let folder = scene.file("package/empty", "").with_file_name("");
    let packaged = Run::new("helm package charts/lockstep --destination").arg(folder).succeed();
    let chart = packaged.split_whitespace().last().unwrap();
    let installed = Run::new(&format!(
        "helm install {release} {chart} -n {OPERATOR_NAMESPACE} --wait --take-ownership --force-conflicts \
         --set image.repository={repository},image.tag={tag}"
    ))
    .finish();
    assert_eq!((installed.code, &*installed.stderr), (Some(0), ""), "no warning either");
    let tracked = json!({"metadata": {"labels": {"app.kubernetes.io/instance": "app", "kustomize.toolkit.fluxcd.io/name": "app"}}});
    let cluster = merged(scene.cluster(json!({"networkPolicy": {}})), tracked.clone());
    scene.apply(&cluster);
    scene.ready("storecluster/main");

    let build = "--key Assignment --duplicates first --output s3://datasets/oui/1 --store oui --version 1 --cluster main";
    let version = scene.lockstep(&format!("build {REGISTRY} {build}")).succeed();
    scene.run("kubectl", "apply -f -").input(&version).succeed();
    scene.ready("storeversion/oui");
    let expected = Run::new("python3 -c").arg(READ_REGISTRY).arg(REGISTRY).succeed();
    let expected: BTreeMap<String, Value> = serde_json::from_str(&expected).unwrap();
    assert!(expected.values().any(|row| text(&row["Organization Address"]).contains('\n')));
    let (address, keys) = (scene.address(), expected.keys().cloned().collect::<Vec<_>>());
    for keys in keys.chunks(2000) {
        let answer = batch_get(&address, "oui", keys, None).unwrap();
        assert_eq!(answer.values.len(), keys.len());
        for (key, found) in keys.iter().zip(answer.values.iter()) {
            assert_eq!(serde_json::from_slice::<Value>(found.unwrap()).unwrap(), expected[key]);
        }
    }
    let listing = scene.kubectl("get storeversions").split_whitespace().collect::<Vec<_>>().join(" ");
    let row = format!("oui oui 1 Serving 3/3 {} ", keys.len());
    assert_says(&listing, &["NAME STORE VERSION PHASE STAGED RECORDS SIZE AGE", &row, " MiB "]);
    eventually("an Event tells of the swap", || {
        scene.kubectl("events --for storeversion/oui").contains("version 1 serves")
    });

    let owned = scene.list("sts,svc,cm,secret,sa,pdb,netpol,pods,pvc,stores -l lockstep.dev/cluster=main");
    assert_eq!(owned.len(), 15);
    for label in tracked["metadata"]["labels"].as_object().unwrap().keys() {
        assert!(
            owned.iter().all(|object| object["metadata"]["labels"][label].is_null()),
            "{label} was copied"
        );
    }
    let account = format!("--as system:serviceaccount:{OPERATOR_NAMESPACE}:{release}-operator");
    for verb in ["get", "list", "watch", "patch", "delete"] {
        assert_eq!(
            scene.run("kubectl", &format!("auth can-i {verb} secrets {account}")).finish().stdout,
            "no\n"
        );
    }
    assert_eq!(scene.kubectl(&format!("auth can-i update secrets {account}")), "yes\n");

    // Longer than any of the operator's polls. A node that answers late on a busy machine is news, so
    // the first stretch need not be the quiet one.
    eventually("the operator writes nothing for a while", || {
        let before = writes();
        std::thread::sleep(Duration::from_secs(35));
        before == writes()
    });
    scene.run("kubectl", "diff -f -").input(&format!("{cluster}\n")).succeed();
    scene.run("kubectl", "diff -f -").input(&version).succeed();

    let pods = scene.pods();
    Run::new(&format!("helm uninstall {release} -n {OPERATOR_NAMESPACE} --wait")).succeed();
    eventually("the operator is gone", || scene.list(&format!("pods {}", scene.operator())).is_empty());
    assert_eq!(batch_get(&address, "oui", &keys[..100], None).unwrap().values.hits(), 100);
    assert_eq!((scene.list("lockstep").len(), scene.pods()), (3, pods));

    // With no operator at all, so nothing can wait for a finalizer.
    scene.kubectl(&format!("delete namespace {release} --timeout {}s", PATIENCE.as_secs()));
}

/// The API server's own count of requests that write any kind that the operator may, Leases aside.
fn writes() -> u64 {
    let kinds = "storeclusters storefeeds storeversions stores jobs statefulsets services configmaps secrets serviceaccounts \
                 poddisruptionbudgets networkpolicies pods persistentvolumeclaims events";
    let has = |line: &str, label: &str, words: &str| {
        words.split_whitespace().any(|it| line.contains(&format!(",{label}=\"{it}\"")))
    };
    let metrics = Run::new("kubectl get --raw /metrics").succeed();
    let counters = metrics.lines().filter(|line| line.starts_with("apiserver_request_total{"));
    let counters = counters
        .filter(|line| has(line, "resource", kinds) && has(line, "verb", "POST PUT PATCH APPLY DELETE"));
    let total = counters.map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap()).sum();
    assert!(total > 0, "the API server's metrics have changed shape");
    total
}

#[test]
#[ignore = "needs Kubernetes: e2e/run"]
fn the_plain_manifests_follow_the_chart_and_the_api_server_takes_them_and_the_examples() {
    let rendered = Run::new("deploy/render").succeed();
    let committed = std::fs::read_to_string(path("deploy/operator.yaml")).unwrap();
    assert!(rendered == committed, "run `deploy/render >deploy/operator.yaml`");

    let scene = Scene::bare("manifests");
    scene.kubectl("apply --server-side --force-conflicts --warnings-as-errors -f crds");
    scene.wait_for("-f crds", "condition=Established");
    scene.kubectl("diff --server-side -f crds");
    let here = committed.replace("lockstep-system", &scene.namespace);
    scene
        .run("kubectl", "apply --dry-run=server --server-side --force-conflicts -f -")
        .input(&here)
        .succeed();
    scene.kubectl("apply --dry-run=server --warnings-as-errors -f deploy/examples");

    let misspelt = Run::new("helm template charts/lockstep --set replica=2").fail();
    assert_says(&misspelt, &["replica", "not allowed"]);
    let monitored = "--set monitoring.serviceMonitor=true,monitoring.alerts=true,monitoring.dashboard=true";
    let monitored = Run::new(&format!("helm template charts/lockstep {monitored}")).succeed();
    assert_says(&monitored, &["kind: ServiceMonitor", "alert: LockstepStalled", "grafana_dashboard"]);
}
