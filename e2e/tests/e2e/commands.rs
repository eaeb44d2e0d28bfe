//! `lockstep status`, `history`, `rollback` and `get`.

use lockstep_e2e::*;
use serde_json::{Value, json};

fn words(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

#[test]
#[ignore = "needs Kubernetes: e2e/run"]
fn the_commands_show_read_and_roll_back_a_store_in_both_habits() {
    let scene = Scene::serving("commands", json!({"nodes": 1, "storage": {"ephemeral": true, "size": null}}));
    let lockstep = |command: &str, arguments: &str| {
        scene.lockstep(&format!("{command} --namespace {} {arguments}", scene.namespace))
    };
    let serves = |version| assert_eq!(lockstep("get", "recs key-5").succeed(), value(version, 5) + "\n");
    serves(1);
    assert_says(&lockstep("rollback", "recs").fail(), &["a version before 1"]);
    assert_says(&lockstep("history", "rex").fail(), &["no store rex", "it has recs"]);
    assert_eq!(lockstep("get", "recs absent").finish().code, Some(1));

    let second = scene.build(2);
    scene.push(&second);
    let rows = ["main 1/1 Ready", "recs main 2 2 ", "recs recs 2 Serving 1/1 Ready"];
    eventually("status shows all three kinds", || {
        let shown = words(&lockstep("status", "").succeed());
        rows.iter().all(|row| shown.contains(row))
    });
    let status: Value = serde_json::from_str(&lockstep("status", "recs -o json").succeed()).unwrap();
    assert_eq!(status["stores"][0]["status"]["retained"], json!([1]));

    assert_says(&lockstep("rollback", "recs --dry-run").succeed(), &["goes to version 1 (dry run)"]);
    serves(2);
    assert_says(
        &lockstep("rollback", "recs").succeed(),
        &["version 2 is barred", "store recs serves version 1"],
    );
    serves(1);
    // The next sync takes the annotation away, and the next night builds the same data.
    scene.kubectl("annotate storeversion/recs lockstep.dev/rollback-");
    scene.apply(&merged(second, json!({"spec": {"version": 20}})));
    scene.stalled("storeversion/recs", "RolledBack");
    scene.apply(&scene.build(2));
    scene.stalled("storeversion/recs", "RolledBack");
    serves(1);
    let history: Vec<Value> = serde_json::from_str(&lockstep("history", "recs -o json").succeed()).unwrap();
    let changes: Vec<_> =
        history.iter().map(|entry| format!("{} {}", text(&entry["change"]), entry["version"])).collect();
    assert_eq!(changes, ["Rollback 1", "Push 2", "Push 1"]);

    let digits = &text(&history[1]["digest"])["sha256:".len()..][..12];
    assert_says(&words(&lockstep("history", "recs").succeed()), &[&format!("yes yes {digits}")]);

    // An object for each version. New data goes through, and nothing is held or deleted.
    scene.push(&merged(scene.build(3), json!({"metadata": {"name": "recs-3"}, "spec": {"store": "recs"}})));
    assert_says(&lockstep("rollback", "recs").succeed(), &["version 3 is barred"]);
    serves(1);
    assert_says(&lockstep("rollback", "recs --to 3").succeed(), &["serves version 3"]);
    serves(3);

    // A push that goes nowhere is called off.
    scene.patch(
        "storeversion/recs-3",
        json!({"version": 4, "source": {"url": "s3://datasets/recs/4", "digest": null}}),
    );
    assert_says(&lockstep("rollback", "recs").succeed(), &["version 4 is barred", "serves version 3"]);

    // Version 2 has left the nodes.
    assert_says(&lockstep("rollback", "recs --to 2 --dry-run").succeed(), &["has to be fetched again"]);
    let manifest = scene.s3.path("recs/2/manifest.json");
    std::fs::rename(&manifest, manifest.with_extension("away")).unwrap();
    assert_says(&lockstep("rollback", "recs --to 2 --dry-run").fail(), &["version 2 is gone"]);
    std::fs::rename(manifest.with_extension("away"), &manifest).unwrap();

    scene.kubectl("delete storeversion recs");
    scene.kubectl("delete storeversion recs-3");
    assert_says(&lockstep("rollback", "recs --to 2").succeed(), &["storeversion/recs-2 created"]);
    serves(2);

    let plugin = scene.file("bin/empty", "").with_file_name("kubectl-lockstep");
    std::os::unix::fs::symlink(setting("LOCKSTEP"), &plugin).unwrap();
    let search = format!("{}:{}", plugin.parent().unwrap().display(), std::env::var("PATH").unwrap());
    assert_says(
        &scene.run("kubectl lockstep history", "recs").env("PATH", &search).succeed(),
        &["EPOCH", "Rollback"],
    );
}

#[test]
#[ignore = "needs Kubernetes: e2e/run"]
fn a_slip_in_a_manifest_takes_no_store_away() {
    let scene = Scene::serving("slips", json!({"nodes": 1, "storage": {"ephemeral": true, "size": null}}));
    let serves =
        |version| assert_eq!(scene.run("lockstep get", "recs key-5").succeed(), value(version, 5) + "\n");
    let second = scene.build(2);
    for (spec, words) in
        [(json!({"cluster": "staging"}), "spec.cluster cannot"), (json!({"store": "bids"}), "name cannot")]
    {
        let moved = merged(second.clone(), json!({"spec": spec}));
        assert_says(&scene.run("kubectl apply", "-f -").input(&moved.to_string()).fail(), &[words]);
    }

    scene.apply(&merged(second.clone(), json!({"metadata": {"name": "bids"}})));
    scene.stalled("storeversion/bids", "StoreTaken");
    serves(1);
    // Neither the owner's pushes nor its reverts and rollbacks mind it.
    for (version, number) in [(&second, 2), (&scene.build(1), 1), (&second, 2)] {
        scene.push(version);
        serves(number);
    }
    scene.patch("storeversion/bids", json!({"version": 99}));
    scene.run("lockstep rollback", "recs").succeed();
    serves(1);
    // As in a rename: it neither takes over nor lets the store go.
    scene.patch("storeversion/recs", json!({"deletionPolicy": "Delete"}));
    scene.wait_for("store/main.recs", "jsonpath={.spec.deletionPolicy}=Delete");
    scene.kubectl("delete storeversion/recs");
    for number in [100, 101] {
        scene.patch("storeversion/bids", json!({"version": number}));
        scene.stalled("storeversion/bids", "StoreTaken");
    }
    serves(1);
}

#[test]
#[ignore = "needs Kubernetes: e2e/run"]
fn push_ends_well_only_when_its_digest_serves() {
    let scene = Scene::new("push");
    let file = |version: i64| scene.file(&format!("{version}.csv"), &format!("k,v\na,{version}\n"));
    let push = |arguments: &str| scene.lockstep(&format!("push -n {} {arguments}", scene.namespace));
    let build = |version, flags: &str| {
        push(&format!("-k k --value v -o s3://datasets/recs/{version} {flags}")).arg(file(version))
    };
    let serves =
        |version: i64| assert_eq!(scene.run("lockstep get", "recs a").succeed(), format!("{version}\n"));
    assert_says(&build(1, "").fail(), &["no StoreCluster"]);
    scene.start_cluster(json!({"nodes": 1, "storage": {"ephemeral": true, "size": null}}));
    assert_says(&build(1, "--cluster mian").fail(), &["choose main"]);
    assert!(!scene.s3.path("recs/1").exists());
    assert_says(&build(1, "").succeed(), &["store recs serves version 1"]);
    serves(1);
    assert_says(&build(2, "--cluster staging").fail(), &["is for cluster main"]);

    // Another's check holds again after a push that loosened it.
    scene.patch("storeversion/recs", json!({"checks": {"minRecords": 5}}));
    assert_says(&build(2, "").fail(), &["CheckFailed", "minRecords"]);
    serves(1);
    push("s3://datasets/recs/2 --check minRecords=1").succeed();
    serves(2);
    assert_says(&build(3, "").fail(), &["minRecords is 5"]);

    scene.patch("storeversion/recs", json!({"checks": null, "hold": true}));
    assert_says(&push("s3://datasets/recs/3").fail(), &["Held"]);
    scene.patch("storeversion/recs", json!({"hold": false}));
    push("s3://datasets/recs/3").succeed();
    scene.run("lockstep rollback", "recs").succeed();
    assert_says(&push("s3://datasets/recs/3 --version 4").fail(), &["RolledBack"]);

    let mut later = scene.get("storeversion/recs");
    later = merged(later, json!({"metadata": null, "status": null, "spec": {"version": 100}}));
    scene.apply(&merged(later, json!({"metadata": {"name": "recs-100"}})));
    scene.stalled("storeversion/recs-100", "RolledBack");
    assert_says(&build(5, "").fail(), &["Superseded"]);
    serves(2);
}
