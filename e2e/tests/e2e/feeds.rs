//! StoreFeeds, with real Jobs.

use std::fs;
use std::ops::Range;

use lockstep_e2e::*;
use serde_json::{Value, json};

const FEED: &str = "storefeed/recs";

fn example(spec: Value) -> Value {
    let example =
        serde_yaml::from_str(&fs::read_to_string(path("deploy/examples/feed.yaml")).unwrap()).unwrap();
    merged(example, json!({"spec": merged(json!({"every": "2s"}), spec)}))
}

fn let_write(scene: &Scene, namespace: &str) {
    let (endpoint, [access, secret, region]) = (scene.s3.endpoint(), S3::CREDENTIALS);
    let entries: Value = [access, secret, region, ("AWS_ENDPOINT_URL", &endpoint)].into_iter().collect();
    let secret = json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "datasets-writer"}, "stringData": entries});
    Run::new(&format!("kubectl apply -n {namespace} -f -")).input(&secret.to_string()).succeed();
}

/// The values name an edition, since the feed chooses the versions' numbers.
fn rows(edition: i64, keys: Range<usize>) -> String {
    keys.fold("key,value\n".into(), |text, index| {
        text + &format!("{},{}\n", key(index), value(edition, index))
    })
}

fn commit(scene: &Scene, how: &str, edition: i64, keys: Range<usize>) {
    let script = Run::new(&setting("DELTA_PYTHON")).arg(path("e2e/delta_table.py"));
    script.arg(scene.s3.path("exports/recs")).arg(how).input(&rows(edition, keys)).succeed();
}

#[test]
#[ignore = "needs Kubernetes: e2e/run"]
fn a_feed_follows_its_table_under_reads_through_a_refusal_a_killed_job_and_a_restart() {
    let scene = Scene::new("feeds");
    scene.start_cluster(json!({"nodes": 2, "storage": {"ephemeral": true}}));
    // Readers ask for the first of these files' keys.
    commit(&scene, "append", 1, 0..KEYS);
    commit(&scene, "append", 1, KEYS..3 * KEYS);
    scene.apply(&example(json!({"keep": 1, "resources": {"limits": {"memory": "512Mi"}}})));
    assert_says(&scene.stalled(FEED, "JobBlocked"), &["datasets-writer"]);
    let_write(&scene, &scene.namespace);
    scene.ready(FEED);
    let (reader, status) = (Reader::of_editions(&scene.address()), || scene.get(FEED)["status"].take());
    let first = status();

    assert_eq!(first["snapshot"], "1");

    commit(&scene, "merge", 2, 0..KEYS);
    reader.sees(2);
    commit(&scene, "delete", 0, KEYS..KEYS + 7);
    eventually("the delete serves", || status()["snapshot"] == "3");
    let (records, deleted) = (scene.get("storeversion/recs-feed")["status"]["records"].take(), status());
    assert_eq!(records, 3 * KEYS - 7);
    commit(&scene, "compact", 0, 0..0);
    eventually("the compaction is seen", || status()["snapshot"] == "4");
    assert_eq!(status()["version"], deleted["version"]);

    commit(&scene, "overwrite", 3, 0..KEYS / 10);
    assert_says(&scene.stalled(FEED, "CheckFailed"), &["template.checks."]);
    let listing = scene.kubectl("get storefeeds");
    assert_says(&listing, &["SNAPSHOT", "WRITTEN", &text(&status()["snapshot"]), "CheckFailed: version"]);

    // A server that does not answer holds the run until its pod is killed.
    let silent = std::net::TcpListener::bind(format!("{}:0", setting("HOST"))).unwrap();
    let stuck =
        json!([{"name": "AWS_ENDPOINT_URL", "value": format!("http://{}", silent.local_addr().unwrap())}]);
    scene.patch(FEED, json!({"pod": {"env": stuck}}));
    silent.set_nonblocking(true).unwrap();
    let _waiting = until("the run calls", || silent.accept().ok());
    scene.kubectl("delete pods -l lockstep.dev/feed=recs --wait=false");
    eventually("the feed has noted it", || status()["lastRun"]["setback"]["lost"].is_string());

    // The run ends while no operator is there. Its pod cannot start until that has stopped.
    commit(&scene, "overwrite", 4, 0..3 * KEYS);
    let gate = json!({"env": null, "envFrom": [{"configMapRef": {"name": "gate"}}]});
    scene.patch(FEED, json!({"pod": gate, "maxAge": "1s"}));
    assert_says(&scene.stalled(FEED, "JobBlocked"), &["gate"]);
    scene.stop_operator();
    scene.kubectl("create configmap gate");
    scene.wait_for("job/recs-feed", "condition=Complete");
    scene.start_operator();
    reader.sees(4);
    scene.ready(FEED);
    scene.wait_for(FEED, "condition=Stale");
    let operator = format!("pod/{} -n {OPERATOR_NAMESPACE}", scene.leader());
    let series =
        format!(r#"_stale{{kind="StoreFeed",object_namespace="{}",name="recs"}} 1"#, scene.namespace);
    assert_says(&scene.metrics(&operator).unwrap(), &[&series]);

    scene.run("lockstep rollback", "recs").succeed();
    reader.sees(2);
    scene.stalled(FEED, "RolledBack");
    let built = |version: &Value| {
        format!("recs/{version}-{:.8}/manifest.json", text(&scene.get(FEED)["metadata"]["uid"]))
    };
    eventually("the first version is pruned", || !scene.s3.path(&built(&first["version"])).exists());
    assert!(scene.s3.path(&built(&status()["version"])).exists());
    scene.kubectl("delete storefeed/recs");
    eventually("what it owned has gone", || scene.list("storeversions,jobs").is_empty());
    reader.reads_on();
    assert_eq!(reader.finish(), [1, 2, 4, 2]);
}

#[test]
#[ignore = "needs Kubernetes: e2e/run"]
fn a_tenants_feed_needs_the_right_to_run_jobs_and_keeps_to_its_limits() {
    let scene = Scene::bare("fed");
    let ads = Team::new(&scene, "ads");
    scene.install(&format!(
        "--set rbac.aggregate=true --set watchNamespaces={{{},{}}}",
        scene.namespace, ads.namespace
    ));
    let tenant = json!({"namespace": ads.namespace, "stores": ["recs"], "sources": ["s3://datasets/ads"]});
    scene.start_cluster(json!({"nodes": 1, "storage": {"ephemeral": true}, "tenants": [tenant]}));
    let as_owner = |line: &str| Run::new(&format!("kubectl -n {} {line}", ads.namespace)).succeed();
    let account = format!("--serviceaccount {}:pipeline", ads.namespace);
    as_owner("create serviceaccount pipeline");
    as_owner(&format!(
        "create rolebinding push {account} --clusterrole {}-operator:{OPERATOR_NAMESPACE}:push",
        scene.namespace
    ));
    ads.sign_in("pipeline");
    let feed =
        |output: &str| example(json!({"clusterNamespace": scene.namespace, "output": output, "every": "1h"}));
    assert_says(&ads.apply(&feed("s3://datasets/ads/recs")).fail(), &["the right to create jobs"]);

    as_owner("create role jobs --verb create --resource jobs");
    as_owner(&format!("create rolebinding jobs {account} --role jobs"));
    let object = format!("{FEED} -n {}", ads.namespace);
    until("the right is in force", || ads.apply(&feed("s3://datasets/recs")).attempt());
    scene.stalled(&object, "TenantSourceNotAllowed");
    assert_eq!(as_owner("get jobs -o name"), "");
    fs::create_dir_all(scene.s3.path("exports/recs")).unwrap();
    fs::write(scene.s3.path("exports/recs/part-0.csv"), rows(1, 0..KEYS)).unwrap();
    fs::write(scene.s3.path("exports/recs/_SUCCESS"), "").unwrap();
    let_write(&scene, &ads.namespace);
    ads.apply(&feed("s3://datasets/ads/recs")).succeed();
    scene.ready(&object);
    assert_eq!((as_owner("get jobs -o name").trim(), scene.list("jobs").len()), ("job.batch/recs-feed", 0));
    assert_eq!(Reader::of_editions(&scene.address()).finish(), [1]);
}
