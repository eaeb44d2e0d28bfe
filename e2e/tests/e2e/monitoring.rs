//! What a user can watch: metrics, and progress in status.

use std::time::Instant;

use lockstep_e2e::*;
use serde_json::{Value, json};

#[test]
#[ignore = "needs Kubernetes: e2e/run"]
fn a_fetch_shows_its_progress_in_status_at_most_once_in_two_seconds() {
    let scene = Scene::serving("paced", json!({"nodes": 1, "fetch": {"maxBytesPerSecond": "2Mi"}}));
    let version = scene.build_large(2);
    let writes = scene
        .run("kubectl", r#"get storeversion/recs --watch -o jsonpath={.status.fetchedPercent}{"\n"}"#)
        .follow();
    let status = scene.run("lockstep status", "recs --watch -o json").follow();
    eventually("both watches have begun", || !writes.lines().is_empty() && !status.lines().is_empty());

    // The operator sees a new percentage about four times a second.
    let started = Instant::now();
    scene.push(&version);
    let allowed = started.elapsed().as_secs() as usize / 2 + 1;
    let mut percents: Vec<u8> = writes.lines().iter().filter_map(|line| line.parse().ok()).collect();
    percents.dedup();
    // A change of phase or reason is written at once, and carries the percentage of its moment.
    assert!((3..=allowed + 4).contains(&percents.len()), "{allowed} were allowed: {percents:?}");

    let phases = || {
        let reports = status.lines().into_iter().map(|line| serde_json::from_str::<Value>(&line).unwrap());
        let mut phases: Vec<_> =
            reports.map(|report| report["versions"][0]["status"]["phase"].clone()).collect();
        phases.retain(|phase| phase == "Serving" || phase == "Fetching");
        phases.dedup();
        phases
    };
    eventually("the command has shown the push", || phases() == ["Serving", "Fetching", "Serving"]);
}

#[test]
#[ignore = "needs Kubernetes: e2e/run"]
fn every_metric_of_the_dashboard_and_the_alerts_exists() {
    let scene = Scene::serving("metrics", json!({"nodes": 1}));
    scene.push(&scene.build(2));
    batch_get(&scene.address(), "recs", &[key(1)], None).unwrap();
    scene.patch("storeversion/recs", json!({"replicas": 2}));
    scene.stalled("storeversion/recs", "TooFewNodes");

    let feed =
        serde_yaml::from_str(&std::fs::read_to_string(path("deploy/examples/feed.yaml")).unwrap()).unwrap();
    scene.apply(&merged(feed, json!({"spec": {"suspend": true}})));
    scene.ready("storefeed/recs");

    let scrape = |pod: &str| scene.metrics(pod).unwrap();
    let operator = format!("pod/{} -n {OPERATOR_NAMESPACE}", scene.leader());
    let stall = format!(
        r#"kind="StoreVersion",object_namespace="{}",name="recs",reason="TooFewNodes"}} 1"#,
        scene.namespace
    );
    eventually("the operator counts the stall", || scrape(&operator).contains(&stall));
    let metrics = scrape("pod/main-0") + &scrape(&operator);
    let exported: Vec<&str> = metrics.lines().filter_map(|line| line.split([' ', '{']).next()).collect();

    for file in ["alerts.yaml", "dashboard.json"] {
        let queries = std::fs::read_to_string(path("charts/lockstep/monitoring").join(file)).unwrap();
        let words = queries.split(|it: char| !it.is_ascii_alphanumeric() && it != '_');
        let used: Vec<&str> = words.filter(|word| word.starts_with("lockstep_")).collect();
        let absent: Vec<_> = used.iter().filter(|name| !exported.contains(name)).collect();
        assert!(used.len() > 10 && absent.is_empty(), "{file} uses {absent:?}");
    }
}

#[test]
#[ignore = "needs Kubernetes: e2e/run"]
fn a_reader_is_limited_and_counted_by_its_entrys_name_with_no_restart() {
    let scene = Scene::new("readers");
    scene.secret("main-tokens", &[("shop", "shop-token\nrecs\n"), ("export", "export-token\n*\n")]);
    scene.start_cluster(json!({"nodes": 1, "clients": {"tokensSecretRef": {"name": "main-tokens"}}}));
    scene.push(&scene.build(1));
    let pods = scene.pods();
    let limits = json!([{"name": "export", "maxKeysPerSecond": 1}]);
    scene.patch("storecluster/main", json!({"clients": {"readers": limits, "slowReadMilliseconds": 250}}));
    let has = |series: &str| scene.metrics("pod/main-0").unwrap().contains(series);
    eventually("the limit is in force", || has(r#"lockstep_reader_max_keys_per_second{reader="export"} 1"#));

    let (url, keys) =
        (at(&scene.get("pod/main-0")["status"]["podIP"], 7401), json!({"keys": vec!["k"; 1000]}));
    let status = |reader: &str| {
        let curl = format!("curl -s -o /dev/null -w %{{http_code}} http://{url}/v1/stores/recs/batch");
        Run::new(&format!("{curl} --oauth2-bearer {reader}-token -d {keys}")).finish().stdout
    };
    assert_eq!(["export", "export", "shop", "shop"].map(status), ["200", "429", "200", "200"]);
    assert!(has(r#"lockstep_reader_refusals_total{reader="export",reason="OverLimit"} 1"#));
    assert!(has(r#"lockstep_reader_keys_total{reader="shop"} 2000"#));
    assert_eq!(scene.pods(), pods);
}
