//! A model of four tables, and its candidates on a channel.

use lockstep_e2e::*;
use serde_json::{Value, json};

const CANDIDATE: &str = "storeversion/recs-candidate";
const STORE: &str = "store/main.recs";

#[test]
#[ignore = "needs Kubernetes: e2e/run"]
fn a_model_is_pushed_tried_on_a_channel_promoted_and_reverted_with_no_mixed_or_failed_read() {
    let scene = Scene::new("model");
    scene.start_cluster(json!({}));
    scene.push(&model(&scene, 1));
    let address = scene.address();
    let (everyone, canary) = (Reader::of_model(&address, ""), Reader::of_model(&address, "candidate"));
    assert_eq!(replica_zones(&address, "recs/countries")[0].len(), 3);
    assert_eq!(replica_zones(&address, "recs/users")[0].len(), 2);

    refuse_for_one_table(&scene);
    // A table that is unchanged is not read from its folder again.
    let second = model(&scene, 2);
    let countries = scene.s3.path("countries/0");
    for file in std::fs::read_dir(countries).unwrap().map(|entry| entry.unwrap().path()) {
        if !file.ends_with("manifest.json") {
            std::fs::remove_file(file).unwrap();
        }
    }
    scene.push(&second);
    everyone.sees(2);
    canary.sees(2);
    let status = &scene.get("storeversion/recs")["status"];
    assert_eq!(status["records"], 4 * KEYS);
    for table in TABLES.map(|name| &status["tables"][name]) {
        assert_eq!((&table["records"], &table["comparison"]["version"]), (&json!(KEYS), &json!(1)));
    }

    let candidate = on_channel(model(&scene, 3));
    scene.push(&candidate);
    canary.sees(3);
    everyone.reads_on();
    assert_on_channel(&scene);

    let fetched = || [0, 1, 2].map(|node| scene.fetched_bytes(node));
    let before = fetched();
    scene.patch(CANDIDATE, json!({"channel": null}));
    scene.wait_for(CANDIDATE, "condition=Serving");
    everyone.sees(3);
    assert_eq!(scene.get(STORE)["status"]["channels"], Value::Null);
    assert_eq!(canary.finish(), [1, 2, 3]);

    // As `git revert` of the promotion does.
    scene.push(&candidate);
    everyone.sees(2);
    assert_on_channel(&scene);
    assert_eq!(fetched(), before);
    let canary = Reader::of_model(&address, "candidate");

    // The candidate outlives the store's last other StoreVersion, and both say `Delete`.
    scene.patch("storeversion/recs", json!({"deletionPolicy": "Delete"}));
    scene.wait_for(STORE, "jsonpath={.spec.deletionPolicy}=Delete");
    scene.kubectl("delete storeversion/recs");
    scene.wait_for(STORE, "jsonpath={.spec.deletionPolicy}=Retain");
    scene.kubectl(&format!("delete {CANDIDATE}"));
    canary.sees(2);
    assert_eq!((everyone.finish(), canary.finish()), (vec![1, 2, 3, 2], vec![3, 2]));
    assert_eq!(scene.get(STORE)["spec"]["format"], 2);
}

fn model(scene: &Scene, version: i64) -> Value {
    merged(scene.build_model(version), json!({"spec": {"tables": {"countries": {"everyNode": true}}}}))
}

fn on_channel(version: Value) -> Value {
    let spec = json!({"channel": "candidate", "deletionPolicy": "Delete"});
    merged(version, json!({"metadata": {"name": "recs-candidate"}, "spec": spec}))
}

fn refuse_for_one_table(scene: &Scene) {
    let refusals = [
        (json!({"items": {"checks": {"probeKeys": ["absent"]}}}), ["table items", "probeKeys"]),
        (json!({"features": null}), ["features", "allowSchemaChange"]),
    ];
    for (tables, parts) in refusals {
        scene.apply(&merged(model(scene, 2), json!({"spec": {"tables": tables}})));
        assert_says(&scene.stalled("storeversion/recs", "CheckFailed"), &parts);
    }
    assert_eq!(scene.get(STORE)["status"]["version"], 1);
}

fn assert_on_channel(scene: &Scene) {
    scene.wait_for(CANDIDATE, "jsonpath={.status.phase}=OnChannel");
    scene.ready(CANDIDATE);
    let serving = condition(&scene.get(CANDIDATE), "Serving").clone();
    assert_eq!((&serving["status"], &serving["reason"]), (&json!("False"), &json!("OnChannel")));
    let row = scene.kubectl(&format!("get {CANDIDATE} --no-headers"));
    let cells: Vec<_> = row.split_whitespace().collect();
    assert_eq!((&cells[1..4], cells.last()), (&["recs", "3", "OnChannel"][..], Some(&"candidate")));
    let store = scene.get(STORE);
    assert_eq!(
        (&store["status"]["version"], &store["status"]["channels"]),
        (&json!(2), &json!({"candidate": 3}))
    );
    assert_eq!(store["spec"]["deletionPolicy"], "Retain");
    eventually("Argo CD takes it for healthy", || {
        crate::gitops::health(scene, CANDIDATE).starts_with("Healthy")
    });
    eventually("an Event tells of it", || {
        scene
            .kubectl(&format!("events --for {CANDIDATE}"))
            .contains("serves the readers of channel candidate")
    });
}

#[test]
#[ignore = "needs Kubernetes: e2e/run"]
fn the_commands_push_a_model_to_a_channel_close_it_promote_and_roll_back() {
    let scene = Scene::new("model-commands");
    scene.start_cluster(json!({"nodes": 1}));
    let command = |line: &str| scene.lockstep(&format!("{line} --namespace {}", scene.namespace)).succeed();
    let push = |version: i64, more: &str| {
        let tables = &scene.build_model(version)["spec"]["tables"];
        let tables =
            TABLES.map(|name| format!("--table {name}={}", text(&tables[name]["source"]["url"]))).join(" ");
        command(&format!("push --store recs --version {version} {tables} {more}"))
    };
    let standing = || {
        let status = &scene.get(STORE)["status"];
        (
            status["version"].as_i64(),
            status["channels"]["candidate"].as_i64(),
            scene.list("storeversions").len(),
        )
    };
    push(1, "");
    push(2, "--channel candidate");
    assert_eq!(standing(), (Some(1), Some(2), 2));
    command("close-channel recs candidate");
    eventually("the channel is closed", || standing() == (Some(1), None, 1));
    push(3, "--channel candidate");
    push(3, "");
    eventually("the candidate is promoted", || standing() == (Some(3), None, 1));
    assert_says(&command("rollback recs"), &["serves version 1"]);
}

#[test]
#[ignore = "needs Kubernetes: e2e/run"]
fn one_who_may_not_list_closes_a_promoted_channel_or_is_warned() {
    let scene = Scene::serving("model-rights", json!({"nodes": 1}));
    let (team, namespace) = (Team::new(&scene, "pusher"), &scene.namespace);
    Run::new(&format!("kubectl create serviceaccount pusher -n {}", team.namespace)).succeed();
    team.sign_in("pusher");
    let allow = |verbs: &str, kind: &str| {
        let name = format!("{}-{kind}", verbs.replace(',', "-"));
        scene.kubectl(&format!("create role {name} --verb {verbs} --resource {kind}.lockstep.dev"));
        let account = format!("--serviceaccount {}:pusher", team.namespace);
        scene.kubectl(&format!("create rolebinding {name} --role {name} {account}"));
        for verb in verbs.split(',') {
            let ask = format!("kubectl auth can-i {verb} {kind}.lockstep.dev -n {namespace}");
            eventually("the right holds", || team.run(&ask).attempt().is_some());
        }
    };
    let url = text(&scene.build(2)["spec"]["source"]["url"]);
    let push = |more: &str| {
        let line = format!("lockstep push {url} --store recs --version 2 -n {namespace} {more} 2>&1");
        team.script(&line).succeed()
    };
    allow("get,create,patch", "storeversions");
    assert_says(&push("--channel candidate"), &["warning: without the right to read Stores"]);
    allow("get", "stores");
    assert_says(&push(""), &["warning: channel candidate of recs may still be open", "cannot delete"]);
    allow("delete", "storeversions");
    assert_says(&push(""), &["channel candidate of recs is closed"]);
    assert_eq!(scene.list("storeversions").len(), 1);
}

#[test]
#[ignore = "needs Kubernetes: e2e/run"]
fn the_disruption_budget_follows_the_live_table_with_the_fewest_replicas() {
    let scene = Scene::new("model-budget");
    scene.start_cluster(json!({}));
    let budget = |pods: u8| scene.wait_for("pdb/main", &format!("jsonpath={{.spec.maxUnavailable}}={pods}"));
    let model = |version, users: u8| {
        let spec = json!({"replicas": 3, "tables": {"users": {"replicas": users}}});
        merged(scene.build_model(version), json!({"spec": spec}))
    };
    scene.push(&model(1, 3));
    budget(2);
    scene.push(&on_channel(model(2, 2)));
    budget(1);
    scene.kubectl(&format!("delete {CANDIDATE}"));
    budget(2);
    scene.push(&model(2, 2));
    budget(1);
}

#[test]
#[ignore = "needs Kubernetes: e2e/run"]
fn the_api_server_takes_one_form_and_only_names_that_readers_can_use() {
    let scene = Scene::bare("forms");
    let source = json!({"url": "s3://datasets/1"});
    let apply = |more: Value| {
        let spec = merged(json!({"cluster": "main", "version": 1}), more);
        let version = json!({"apiVersion": "lockstep.dev/v1alpha1", "kind": "StoreVersion", "metadata": {"name": "recs"}, "spec": spec});
        scene.run("kubectl", "apply --dry-run=server -f -").input(&version.to_string())
    };
    let named = |name: &str| json!({"tables": {name: {"source": source}}});
    let many = |count: usize| {
        let tables: Value =
            (0..count).map(|index| (format!("{index:_<63}"), json!({"source": source}))).collect();
        json!({"tables": tables})
    };
    let refusals = [
        (json!({}), "exactly one of source and tables"),
        (merged(named("users"), json!({"source": source})), "exactly one of source and tables"),
        (json!({"tables": {}}), "at least one table"),
        (many(65), "at most 64"),
        (named(""), "a table's name"),
        (named("a/b"), "a table's name"),
        (named("_a"), "a table's name"),
        (named(&"a".repeat(64)), "a table's name"),
        (json!({"tables": {"users": {"replicas": 1}}}), "users.source"),
        (json!({"source": source, "channel": "Beta"}), "spec.channel"),
        (json!({"source": source, "channel": ""}), "spec.channel"),
    ];
    for (spec, message) in refusals {
        assert_says(&apply(spec).fail(), &[message]);
    }
    apply(merged(many(64), json!({"channel": "beta-2"}))).succeed();
    scene.apply(
        &scene.cluster(json!({"clients": {"defaultStore": "recs/users", "prefixedStores": ["recs/Items"]}})),
    );
}
