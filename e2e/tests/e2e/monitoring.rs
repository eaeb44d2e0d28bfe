use lockstep_e2e::*;
use serde_json::json;

#[test]
#[ignore = "needs Kubernetes: e2e/run"]
fn every_metric_of_the_dashboard_and_the_alerts_exists() {
    let scene = Scene::serving("metrics", json!({"nodes": 1}));
    batch_get(&scene.address(), "recs", &[key(1)], None).unwrap();
    scene.patch("storeversion/recs", json!({"replicas": 2}));
    scene.stalled("storeversion/recs", "TooFewNodes");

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
