//! StoreFeeds, with real Jobs.

use std::fs;
use std::io::Write;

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

/// Overwrites the folder as Spark does. The values name an edition, since the feed chooses the versions' numbers.
fn export(scene: &Scene, edition: i64, keys: usize, parts: usize) {
    let folder = scene.s3.path("exports/recs");
    fs::remove_dir_all(&folder).ok();
    fs::create_dir_all(folder.join("_temporary")).unwrap();
    fs::write(folder.join("_temporary/attempt"), "x").unwrap();
    for part in 0..parts {
        let mut file = fs::File::create(folder.join(format!("part-{part}.csv"))).unwrap();
        let rows =
            (part..keys).step_by(parts).map(|index| format!("{},{}\n", key(index), value(edition, index)));
        write!(file, "key,value\n{}", rows.collect::<String>()).unwrap();
    }
    fs::write(folder.join("_SUCCESS"), "").unwrap();
    fs::remove_dir_all(folder.join("_temporary")).unwrap();
}

#[test]
#[ignore = "needs Kubernetes: e2e/run"]
fn a_feed_follows_its_folder_under_reads_through_a_refusal_a_killed_job_and_a_restart() {
    let scene = Scene::new("feeds");
    scene.start_cluster(json!({"nodes": 2, "storage": {"ephemeral": true}}));
    export(&scene, 1, KEYS, 2);
    scene.apply(&example(json!({"keep": 1, "resources": {"limits": {"memory": "512Mi"}}})));
    assert_says(&scene.stalled(FEED, "JobBlocked"), &["datasets-writer"]);
    let_write(&scene, &scene.namespace);
    scene.ready(FEED);
    let (reader, status) = (Reader::of_editions(&scene.address()), || scene.get(FEED)["status"].take());
    let first = status();

    // The same rows in other files.
    export(&scene, 1, KEYS, 1);
    eventually("the new files are seen", || status()["snapshot"] != first["snapshot"]);
    assert_eq!(status()["version"], first["version"]);
    export(&scene, 2, KEYS, 3);
    reader.sees(2);

    export(&scene, 3, KEYS / 10, 1);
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
    export(&scene, 4, KEYS, 2);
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
    export(&scene, 1, KEYS, 1);
    let_write(&scene, &ads.namespace);
    ads.apply(&feed("s3://datasets/ads/recs")).succeed();
    scene.ready(&object);
    assert_eq!((as_owner("get jobs -o name").trim(), scene.list("jobs").len()), ("job.batch/recs-feed", 0));
    assert_eq!(Reader::of_editions(&scene.address()).finish(), [1]);
}
