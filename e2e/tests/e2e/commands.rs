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
    let lockstep = |command: &str, arguments: &str| scene.run(&format!("lockstep {command}"), arguments);
    let serves = |version| assert_eq!(lockstep("get", "recs key-5").succeed(), value(version, 5) + "\n");
    serves(1);
    assert_says(&lockstep("rollback", "recs").fail(), &["a version before 1"]);
    assert_says(&lockstep("history", "rex").fail(), &["no store rex", "it has recs"]);
    assert_eq!(lockstep("get", "recs absent").finish().code, Some(1));

    let owned = json!({"metadata": {"labels": {"kustomize.toolkit.fluxcd.io/name": "apps"}}});
    scene.push(&merged(scene.build(2), owned));
    let rows = ["main 1/1 Ready", "recs main 2 2 ", "recs recs 2 Serving 1/1 Ready"];
    eventually("status shows all three kinds", || {
        let shown = words(&lockstep("status", "").succeed());
        rows.iter().all(|row| shown.contains(row))
    });
    let status: Value = serde_json::from_str(&lockstep("status", "recs -o json").succeed()).unwrap();
    assert_eq!(status["stores"][0]["status"]["retained"], json!([1]));

    assert_says(&lockstep("rollback", "recs --dry-run").succeed(), &["set to version 1 (dry run)"]);
    serves(2);
    let rollback = lockstep("rollback", "recs").finish();
    assert_says(&rollback.stdout, &["storeversion/recs set to version 1", "store recs serves version 1"]);
    assert_says(&rollback.stderr, &["Flux manages"]);
    serves(1);
    let history: Vec<Value> = serde_json::from_str(&lockstep("history", "recs -o json").succeed()).unwrap();
    let changes: Vec<_> =
        history.iter().map(|entry| format!("{} {}", text(&entry["change"]), entry["version"])).collect();
    assert_eq!(changes, ["Rollback 1", "Push 2", "Push 1"]);

    // An object for each version: the newer is held, and nothing is deleted.
    scene.push(&merged(scene.build(3), json!({"metadata": {"name": "recs-3"}, "spec": {"store": "recs"}})));
    assert_says(&lockstep("rollback", "recs").succeed(), &["storeversion/recs-3 held"]);
    serves(1);
    assert_says(&lockstep("rollback", "recs --to 3").succeed(), &["storeversion/recs-3 released"]);
    serves(3);

    // A push that goes nowhere is called off.
    scene.patch(
        "storeversion/recs-3",
        json!({"version": 4, "source": {"url": "s3://datasets/recs/4", "digest": null}}),
    );
    assert_says(&lockstep("rollback", "recs").succeed(), &["storeversion/recs-3 set to version 3"]);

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
