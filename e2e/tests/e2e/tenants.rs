//! Teams that share a cluster, each with rights in its own namespace alone.

use lockstep_e2e::*;
use serde_json::{Value, json};

#[test]
#[ignore = "needs Kubernetes: e2e/run"]
fn two_teams_push_fail_roll_back_and_overrun_their_limits_while_a_third_reads_and_pushes() {
    let scene = Scene::bare("tenants");
    let [ads, news, shop] = ["ads", "news", "shop"].map(|name| Team::new(&scene, name));
    let watched = [&scene.namespace, &ads.namespace, &news.namespace, &shop.namespace].map(String::as_str);
    scene.install(&format!("--set rbac.aggregate=true --set watchNamespaces={{{}}}", watched.join(",")));
    scene.start_cluster(json!({"nodes": 2, "storage": {"ephemeral": true}}));
    follow_the_manual(&scene, &ads, [&news, &shop]);

    let shops = entry(&shop, json!({"stores": ["recs"]}));
    let list = |others: &[Value]| {
        let tenants: Vec<_> = others.iter().chain([&shops]).collect();
        scene.patch("storecluster/main", json!({"tenants": tenants}));
    };
    list(&[entry(&ads, json!({}))]);
    shop.push("recs", 1, KEYS).succeed();
    let reader = Reader::strict(&scene.address());
    reach_for_anothers_store(&scene, &ads, &news, &shop);

    // With two replicas, three versions fit and four do not.
    let record = &scene.get("store/main.recs")["spec"]["record"];
    let limit = json!({"storage": 7 * record["plan"]["serving"]["version"]["bytes"].as_u64().unwrap()});
    list(&[entry(&ads, limit.clone()), entry(&news, limit)]);
    std::thread::scope(|threads| {
        threads.spawn(|| push_fail_and_overrun(&scene, &ads));
        threads.spawn(|| push_fail_and_overrun(&scene, &news));
        for version in [2, 3] {
            shop.push("recs", version, KEYS).succeed();
            reader.sees(version);
        }
    });
    push_two_at_once(&scene, &ads);

    // A limit that is long overrun stops no rollback, and a tenant that is taken off the list loses nothing.
    scene.patch(&news.object("news-clicks"), json!({"deletionPolicy": "Delete"}));
    scene.wait_for("store/main.news-clicks", "jsonpath={.spec.deletionPolicy}=Delete");
    list(&[entry(&ads, json!({"storage": 1})), entry(&news, json!({"namespace": "unwatched"}))]);
    assert_says(&ads.run("lockstep rollback ads-clicks --to 2").succeed(), &["serves version 2"]);
    assert_says(&scene.stalled("storecluster/main", "TenantNotWatched"), &["unwatched", "watchNamespaces"]);
    scene.stalled(&news.object("news-clicks"), "TenantNotAllowed");
    shop.push("recs", 4, KEYS).succeed();
    assert_eq!(read(&scene, "news-clicks"), Some(value(1, 9)));

    list(&[entry(&ads, json!({})), entry(&news, json!({"stores": ["news-*", "ads-clicks", "ads-s*"]}))]);
    lose_the_copy(&scene, &news);
    remove_a_store(&scene, &news);
    leave_nothing_to_the_next(&scene, &ads, &news);
    hand_over(&scene, &ads, &news);
    shop.push("recs", 5, KEYS).succeed();
    reader.sees(5);
    assert_eq!(reader.finish(), [1, 2, 3, 4, 5]);
    scene.ready("storecluster/main");
}

fn entry(team: &Team, more: Value) -> Value {
    let (stores, sources) = ([format!("{}-*", team.name)], [format!("s3://datasets/{}", team.name)]);
    merged(json!({"namespace": team.namespace, "stores": stores, "sources": sources}), more)
}

fn read(scene: &Scene, store: &str) -> Option<String> {
    let answer = batch_get(&scene.address(), store, &[key(9)], None).ok()?;
    answer.values.iter().next()?.map(|bytes| String::from_utf8_lossy(bytes).into_owned())
}

/// The names of the stores that a team sees.
fn copies(team: &Team) -> String {
    team.run("kubectl get stores -o jsonpath={.items[*].spec.store}").succeed()
}

/// Its first example is the owner's part, and its second is the team's.
fn follow_the_manual(scene: &Scene, ads: &Team, others: [&Team; 2]) {
    let page = std::fs::read_to_string(path("docs/teams.md")).unwrap();
    let example = |number: usize, team: &Team| {
        let lines = page.split("```sh\n").nth(number).unwrap().split("```").next().unwrap();
        let release = format!("{}-operator:{OPERATOR_NAMESPACE}", scene.namespace);
        let lines = lines.replace("platform", &scene.namespace).replace("team-ads", &team.namespace);
        lines.replace("lockstep-operator:lockstep-system", &release)
    };
    for team in others.into_iter().chain([ads]) {
        Run::new("sh -ec").arg(example(1, team)).succeed();
        team.sign_in("pipeline");
    }
    assert_says(
        &ads.script(&example(2, ads)).succeed(),
        &["ads-bids", "Serving", "Push", "Rollback", "in use"],
    );

    let cluster = &scene.namespace;
    for refused in [
        format!("get stores -n {cluster}"),
        format!("get storeclusters -n {cluster}"),
        "delete stores --all".into(),
    ] {
        assert_says(&ads.run(&format!("kubectl {refused}")).fail(), &["forbidden"]);
    }
    let moved = r#"kubectl patch storeversion/ads-bids --type merge -p {"spec":{"clusterNamespace":null}}"#;
    assert_says(&ads.run(moved).fail(), &["clusterNamespace cannot change"]);
}

fn reach_for_anothers_store(scene: &Scene, tenant: &Team, stranger: &Team, shop: &Team) {
    let before = scene.get("store/main.recs")["spec"].clone();
    let served = &before["record"]["history"][0];
    let (url, digest) = (text(&served["url"]), &served["digest"]);
    let bars = json!({"atMs": 1, "to": 9, "barred": [{"version": 1, "url": url, "digest": digest}]});
    let harm = json!({
        "metadata": {"annotations": {"lockstep.dev/rollback": bars.to_string()}},
        "spec": {"deletionPolicy": "Delete", "replicas": 1},
    });
    for team in [tenant, stranger] {
        team.apply(&merged(team.version("recs", 9, &url), harm.clone())).succeed();
    }
    scene.apply(&merged(shop.version("recs", 9, &url), harm));
    let nowhere = json!({"spec": {"cluster": "absent"}});
    stranger.apply(&merged(stranger.version("probe", 1, &url), nowhere)).succeed();

    let unlisted = scene.stalled(&stranger.object("recs"), "TenantNotAllowed");
    assert_eq!(
        scene.stalled(&stranger.object("probe"), "TenantNotAllowed").replace("absent", "main"),
        unlisted
    );
    assert_says(&scene.stalled(&tenant.object("recs"), "TenantStoreNotAllowed"), &["ads-*"]);
    scene.stalled("storeversion/recs", "StoreOwnedElsewhere");
    stranger.run("kubectl delete storeversions --all").succeed();

    for url in [&*url, "s3://datasets/ads/../shop/recs/1", "s3://datasets/ads-private/1"] {
        tenant.apply(&tenant.version("ads-loot", 1, url)).succeed();
        let message = scene.stalled(&tenant.object("ads-loot"), "TenantSourceNotAllowed");
        assert_says(&message, &["build into s3://datasets/ads"]);
    }
    let tables =
        json!({"bids": {"source": {"url": "s3://datasets/ads/bids/1"}}, "loot": {"source": {"url": url}}});
    let one_foreign = json!({"spec": {"source": null, "tables": tables}});
    tenant.apply(&merged(tenant.version("ads-loot", 1, ""), one_foreign)).succeed();
    assert_says(&scene.stalled(&tenant.object("ads-loot"), "TenantSourceNotAllowed"), &["table loot"]);
    // The nodes have this digest's files, and would need no source for it.
    let named = json!({"spec": {"source": {"digest": digest}}});
    tenant.apply(&merged(tenant.version("ads-loot", 1, "s3://datasets/ads/bids/1"), named)).succeed();
    scene.stalled(&tenant.object("ads-loot"), "DigestMismatch");
    assert_eq!(read(scene, "ads-loot"), None);
    tenant.run("kubectl delete storeversion ads-loot").succeed();

    assert_eq!(scene.get("store/main.recs")["spec"], before);
    assert_eq!((copies(stranger), copies(shop)), (String::new(), "recs".into()));
    eventually("the copy of a store that never served is gone", || copies(tenant) == "ads-bids");
}

fn push_fail_and_overrun(scene: &Scene, team: &Team) {
    let store = &format!("{}-clicks", team.name);
    team.push(store, 1, KEYS).succeed();
    team.push(store, 2, KEYS).succeed();
    assert_says(&team.run(&format!("lockstep rollback {store}")).succeed(), &["serves version 1"]);
    assert_says(&team.push(store, 3, 5).fail(), &["CheckFailed"]);
    assert_says(&team.push(store, 4, 2 * KEYS).fail(), &["TenantStorageExceeded", "lower retain"]);
    assert_eq!(read(scene, store), Some(value(1, 9)));

    assert_says(&team.run("lockstep status").succeed(), &[store, "TenantStorageExceeded"]);
    assert_says(&team.run(&format!("lockstep history {store}")).succeed(), &["Push", "Rollback"]);
    // The third team has built the same data.
    let slip = format!("lockstep prune s3://datasets/shop/recs --keep 1 --yes -n {}", team.namespace);
    assert_says(&team.run(&slip).fail(), &["no store of namespace"]);
    // Only the copy of the Store knows of the first two.
    team.run(&format!("lockstep prune {} --keep 0 --yes -n {}", team.folder(store), team.namespace))
        .succeed();
    let is_stored =
        |version| scene.s3.path(&format!("{}/{store}/{version}/manifest.json", team.name)).exists();
    assert_eq!([1, 2, 3, 4].map(is_stored), [true, true, false, true]);
}

/// Either fits in what is left, and both do not.
fn push_two_at_once(scene: &Scene, team: &Team) {
    let (stores, url) = (["ads-left", "ads-right"], team.folder("ads-clicks") + "/1");
    let versions = stores.map(|store| team.version(store, 1, &url));
    // So that both passes start in the same instant.
    scene.stop_operator();
    team.apply(&json!({"apiVersion": "v1", "kind": "List", "items": versions})).succeed();
    scene.start_operator();
    let mut reasons = stores.map(|store| {
        until(&format!("{store} is decided"), || {
            let version = scene.get(&team.object(store));
            let is_decided =
                ["Ready", "Stalled"].iter().any(|kind| condition(&version, kind)["status"] == "True");
            is_decided.then(|| text(&condition(&version, "Ready")["reason"]))
        })
    });
    reasons.sort();
    assert_eq!(reasons, ["Serving", "TenantStorageExceeded"]);
}

fn lose_the_copy(scene: &Scene, team: &Team) {
    let (version, inside) = (team.object("news-clicks"), format!("-n {}", team.namespace));
    scene.kubectl(&format!("create quota none --hard count/stores.lockstep.dev=0 {inside}"));
    scene.wait_for(&format!("quota/none {inside}"), "jsonpath={.status.hard}");
    scene.kubectl(&format!("delete stores --all {inside}"));
    assert_says(&scene.unready(&version, "Reconciling", "StoreRefused"), &["copy", "quota"]);
    scene.kubectl(&format!("delete quota none {inside}"));
    eventually("the copy is back", || copies(team) == "news-clicks");
}

fn remove_a_store(scene: &Scene, team: &Team) {
    team.run("kubectl delete storeversion news-clicks").succeed();
    eventually("the store and its copy are gone", || {
        copies(team).is_empty() && read(scene, "news-clicks").is_none()
    });
}

/// The owner removes a store for which another team is waiting.
fn leave_nothing_to_the_next(scene: &Scene, next: &Team, first: &Team) {
    first.push("ads-secret", 8, KEYS).succeed();
    assert_says(&next.push("ads-secret", 9, KEYS).fail(), &["StoreOwnedElsewhere"]);
    let tenants = scene.get("storecluster/main")["spec"]["tenants"].to_string().replace("ads-s*", "other");
    scene.patch("storecluster/main", json!({"tenants": serde_json::from_str::<Value>(&tenants).unwrap()}));
    scene.stalled(&first.object("ads-secret"), "TenantStoreNotAllowed");
    scene.kubectl("delete store main.ads-secret");
    scene.ready(&next.object("ads-secret"));
    let history = next.run("lockstep history ads-secret").succeed();
    assert!(history.contains("ads-secret/9") && !history.contains("ads-secret/8"), "{history}");
}

/// A name in `stores` takes no store from its namespace, not even from one that is deleted.
fn hand_over(scene: &Scene, from: &Team, to: &Team) {
    assert_says(&to.push("ads-clicks", 7, KEYS).fail(), &["StoreOwnedElsewhere"]);
    scene.kubectl(&format!("delete namespace {} --wait=false", from.namespace));
    eventually("its objects are gone", || scene.list(&format!("lockstep -n {}", from.namespace)).is_empty());
    scene.stalled(&to.object("ads-clicks"), "StoreOwnedElsewhere");
    assert_eq!(read(scene, "ads-clicks"), Some(value(2, 9)));

    assert_eq!(scene.get("store/main.ads-clicks")["spec"]["format"], 2);
    scene.patch("store/main.ads-clicks", json!({"tenant": to.namespace, "deletionPolicy": "Retain"}));
    scene.ready(&to.object("ads-clicks"));
    assert_eq!(read(scene, "ads-clicks"), Some(value(7, 9)));
    assert_says(&to.run("lockstep history ads-clicks").succeed(), &["s3://datasets/ads/ads-clicks/2"]);
}
