//! The example Deployment of embedded readers. `e2e/extended.d/embedded` runs this.

use lockstep_e2e::*;
use serde_json::json;

#[test]
#[ignore = "needs Kubernetes and an image of Python: e2e/extended.d/embedded"]
fn python_readers_follow_swaps_ignore_a_refused_version_and_outlive_the_cluster() {
    let scene = Scene::serving("embedded", json!({}));
    let example = std::fs::read_to_string(path("deploy/examples/embedded-readers.yaml")).unwrap();
    let example = example.replace("registry.example/recs-reader:1", "localhost/python:e2e");
    scene.run("kubectl", "apply -f -").input(&example).succeed();
    scene.wait_for("deployment/recs-reader", "condition=Available");
    let pods = scene.list("pods -l app=recs-reader");
    assert_eq!(pods.len(), 2);
    let logs = || pods.iter().map(|pod| scene.kubectl(&format!("logs {}", text(&pod["metadata"]["name"]))));
    let all_say = |words: &str| {
        eventually(words, || {
            logs().all(|log| log.lines().last().is_some_and(|line| line.starts_with(words)))
        });
    };
    all_say("version 1, local: True");

    scene.push(&scene.build(2));
    all_say("version 2, local: True");
    scene.run("lockstep rollback", "recs --to 1").succeed();
    all_say("version 1, local: True");

    let refused = merged(scene.build(3), json!({"spec": {"checks": {"probeKeys": ["absent"]}}}));
    scene.apply(&refused);
    scene.stalled(&format!("storeversion/{}", text(&refused["metadata"]["name"])), "CheckFailed");

    scene.kubectl("delete storecluster/main --cascade=foreground");
    let age = |log: String| log.lines().last()?.rsplit(' ').nth(2)?.parse::<u32>().ok();
    eventually("the copies grow old", || logs().all(|log| age(log) > Some(15)));
    all_say("version 1, local: True");
    for log in logs() {
        let mut versions: Vec<_> =
            log.lines().map(|line| line.split(", ").take(2).collect::<Vec<_>>().join(", ")).collect();
        versions.dedup();
        assert_eq!(versions, [1, 2, 1].map(|version| format!("version {version}, local: True")));
    }
}
