//! Pushes, rollbacks and refusals.

use std::fs;
use std::path::PathBuf;

use jiff::{SignedDuration, Timestamp};
use lockstep_e2e::*;
use lockstep_proto::v1::pin;
use serde_json::{Value, json};

fn with(version: &Value, spec: Value) -> Value {
    merged(version.clone(), json!({"spec": spec}))
}

fn named(version: &Value, name: &str) -> Value {
    merged(version.clone(), json!({"metadata": {"name": name}, "spec": {"store": "recs"}}))
}

/// One of a version's data files on the S3 server's disk, and its name.
fn data_file(scene: &Scene, version: i64) -> (PathBuf, String) {
    let files =
        fs::read_dir(scene.s3.path(&format!("recs/{version}"))).unwrap().map(|entry| entry.unwrap().path());
    let file = files.filter(|file| file.extension().is_some_and(|it| it == "data")).max().unwrap();
    let name = file.file_name().unwrap().to_string_lossy().into_owned();
    (file, name)
}

#[test]
#[ignore = "needs Kubernetes: e2e/run"]
fn versions_swap_and_roll_back_under_reads_and_damaged_ones_stall() {
    let mut scene = Scene::new("swap");
    scene.start_cluster(json!({}));
    let (first, second) = (scene.build(1), scene.build(2));
    scene.push(&first);
    let reader = Reader::strict(&scene.address());
    scene.push(&second);
    reader.sees(2);

    scene.s3.stop();
    scene.push(&first);
    reader.sees(1);
    scene.s3.start();

    let flipped = scene.build(3);
    let (file, name) = data_file(&scene, 3);
    let mut bytes = fs::read(&file).unwrap();
    bytes[1000] ^= 1;
    fs::write(file, bytes).unwrap();
    scene.apply(&flipped);
    assert_says(&scene.stalled("storeversion/recs", "ChecksumMismatch"), &[&name, "MD5"]);

    let incomplete = scene.build(4);
    let (file, name) = data_file(&scene, 4);
    fs::remove_file(file).unwrap();
    scene.apply(&incomplete);
    assert_says(&scene.stalled("storeversion/recs", "FileMissing"), &[&name]);

    let (good, other_digest) = (scene.build(5), format!("sha256:{}", "0".repeat(64)));
    scene.apply(&with(&good, json!({"source": {"digest": other_digest}})));
    assert_says(&scene.stalled("storeversion/recs", "DigestMismatch"), &["manifest.json", &other_digest]);
    let failed = scene.get("storeversion/recs");
    assert_eq!(
        (&failed["status"]["phase"], &condition(&failed, "Serving")["status"]),
        (&json!("Failed"), &json!("False"))
    );
    eventually("an Event warns", || scene.kubectl("events --types Warning").contains("DigestMismatch"));
    reader.reads_on();

    scene.push(&good);
    reader.sees(5);
    assert_eq!(reader.finish(), [1, 2, 1, 5]);
}

#[test]
#[ignore = "needs Kubernetes: e2e/run"]
fn a_deleted_pod_and_a_deleted_operator_in_the_middle_of_a_fetch_only_delay_the_swap() {
    let scene = Scene::serving("delay", Scene::throttled());
    let reader = Reader::retrying(&scene.address());
    scene.apply(&scene.build_large(2));
    scene.fetching("storeversion/recs");

    let (pods, leader) = (scene.pods(), scene.leader());
    scene.kubectl("delete pod main-1 --wait=false");
    scene.kubectl(&format!("delete pod {}", scene.operator()));
    eventually("both are replaced", || {
        scene.leader() != leader && scene.pods().get(1).is_some_and(|pod| pod.0 != pods[1].0)
    });
    assert_eq!(scene.get("store/main.recs")["status"]["version"], 1, "the fetch ended before the faults");

    scene.unthrottle();
    scene.ready("storeversion/recs");
    reader.sees(2);
    assert_eq!(reader.finish(), [1, 2]);
    assert_eq!(scene.pods()[0], pods[0], "a new fetch limit needs no restart");
}

/// Also: one object that does not parse must not stop the watch.
#[test]
#[ignore = "needs Kubernetes: e2e/run"]
fn holds_times_checks_and_conflicts_decide_what_serves() {
    let scene = Scene::serving("decide", json!({"nodes": 2}));
    let address = scene.address();
    let reader = Reader::strict(&address);
    let (second, third) = (scene.build(2), scene.build(3));

    scene.push(&with(&named(&second, "recs-next"), json!({"hold": true})));
    let held = scene.get("storeversion/recs-next");
    assert_eq!(
        (&held["status"]["phase"], &condition(&held, "Serving")["status"]),
        (&json!("Staged"), &json!("False"))
    );
    let dark = batch_get(&address, "recs", &[key(7)], Some(pin::To::Version(2))).unwrap();
    assert_eq!(dark.values.get(0), Some(value(2, 7).as_bytes()));
    reader.reads_on();

    let time = Timestamp::now() + SignedDuration::from_secs(4);
    scene.apply(&with(&named(&second, "recs-next"), json!({"activateAfter": time})));
    scene.wait_for("storeversion/recs-next", "condition=Serving");
    assert!(Timestamp::now() >= time);
    scene.wait_for("storeversion/recs", "jsonpath={.status.phase}=Superseded");
    scene.ready("storeversion/recs");
    reader.sees(2);

    // The API server takes this time, and the operator cannot read it. That must not count as a deletion.
    scene.patch("storeversion/recs-next", json!({"activateAfter": "9999-12-31T23:59:59Z"}));
    assert_says(&scene.stalled("storeversion/recs-next", "InvalidSpec"), &["activateAfter"]);
    reader.reads_on();
    assert_eq!(scene.get("store/main.recs")["status"]["version"], 2);

    let small = scene.build_to("s3://datasets/recs/small", 3, 10);
    let refusals = [
        (with(&small, json!({"checks": {"minRecords": 11}})), "CheckFailed", "minRecords"),
        (with(&small, json!({"checks": {"maxShrinkPercent": 50}})), "CheckFailed", "maxShrinkPercent"),
        (
            with(&small, json!({"checks": {"probeKeys": [key(1), key(99)], "maxLostKeysPercent": 100}})),
            "CheckFailed",
            "key-99",
        ),
        (with(&third, json!({"version": 2})), "VersionConflict", "new number"),
        (with(&third, json!({"replicas": 3})), "TooFewNodes", "spec.nodes"),
        (
            with(&third, json!({"source": {"url": "s3://datasets-other/recs/3"}})),
            "SourceNotAllowed",
            "sources",
        ),
    ];
    for (version, reason, remedy) in refusals {
        scene.apply(&named(&version, "recs-next"));
        assert_says(&scene.stalled("storeversion/recs-next", reason), &[remedy]);
    }

    let early = json!({"version": 4, "source": {"url": "s3://datasets/recs/4", "digest": null}});
    scene.apply(&with(&named(&third, "recs-next"), early));
    scene.unready("storeversion/recs-next", "Reconciling", "ManifestMissing");
    scene.patch("storeversion/recs-next", json!({"progressDeadlineSeconds": 1}));
    scene.stalled("storeversion/recs-next", "ProgressDeadlineExceeded");
    let fourth = scene.build(4);
    scene.ready("storeversion/recs-next");
    assert_eq!(scene.get("storeversion/recs-next")["status"]["digest"], fourth["spec"]["source"]["digest"]);
    reader.sees(4);

    scene.kubectl("delete storeversion recs-next");
    reader.sees(1);
    assert_eq!(reader.finish(), [1, 2, 4, 1]);
}

#[test]
#[ignore = "needs Kubernetes: e2e/run"]
fn a_store_survives_the_loss_of_its_record_and_leaves_only_when_told() {
    let mut scene = Scene::serving("record", json!({"nodes": 2}));
    let (address, second) = (scene.address(), scene.build(2));
    let reader = Reader::strict(&address);
    let backup = merged(
        scene.get("store/main.recs"),
        json!({"status": null, "metadata": {"uid": null, "resourceVersion": null}}),
    );
    scene.push(&second);
    reader.sees(2);
    scene.s3.stop();

    let is_rebuilt = |scene: &Scene, unlike: &Value| {
        let store = scene.get("store/main.recs");
        let status = &store["status"];
        store["metadata"]["uid"] != *unlike
            && status["observedGeneration"] == store["metadata"]["generation"]
            && (&status["version"], &status["retained"]) == (&json!(2), &json!([1]))
            && status["epoch"].as_u64() >= Some(2)
    };
    let lost = scene.get("store/main.recs")["metadata"]["uid"].clone();
    scene.kubectl("delete store main.recs");
    eventually("the lost Store is rebuilt", || is_rebuilt(&scene, &lost));
    until("the backup is restored", || {
        scene.run("kubectl", "replace -f -").input(&backup.to_string()).attempt()
    });
    eventually("the old Store catches up", || is_rebuilt(&scene, &lost));

    scene.patch("store/main.recs", json!({"format": 99}));
    assert_says(&scene.stalled("storeversion/recs", "InvalidSpec"), &["format 99", "upgrade"]);
    scene.patch("store/main.recs", json!({"format": 1}));
    scene.ready("storeversion/recs");

    scene.kubectl("delete storeversion recs");
    assert_eq!(reader.finish(), [1, 2]);
    let is_gone =
        || batch_get(&address, "recs", &[key(1)], None).is_err_and(|it| it.code() == tonic::Code::NotFound);
    scene.kubectl("delete store main.recs");
    eventually("the nodes drop the store", is_gone);

    scene.s3.start();
    scene.push(&with(&second, json!({"deletionPolicy": "Delete"})));
    assert!(batch_get(&address, "recs", &[key(1)], None).unwrap().origin.unwrap().epoch > 2);
    scene.kubectl("delete storeversion recs");
    eventually("the store goes with its last version", || is_gone() && scene.list("stores").is_empty());
}
