//! Feast's tests and the example of `docs/python.md`, with a cluster in place of `lockstep dev`. `e2e/extended.d/feast` runs this.

use lockstep_e2e::*;
use serde_json::json;

#[test]
#[ignore = "needs Kubernetes and Feast: e2e/extended.d/feast"]
fn feast_materializes_to_a_cluster_and_reads_what_its_sqlite_store_gives() {
    let scene = Scene::new("feast");
    scene.start_cluster(json!({}));
    let engine = json!({"output": "s3://datasets/feast", "namespace": scene.namespace});
    let pytest = Run::new(&format!("{} python/tests/test_feast.py", setting("PYTEST")))
        .env("LOCKSTEP", &setting("LOCKSTEP"))
        .env("AWS_ENDPOINT_URL", &scene.s3.endpoint())
        .env("FEAST_CLUSTER", &json!({"address": scene.address(), "engine": engine}).to_string());
    println!("{}", S3::CREDENTIALS.iter().fold(pytest, |run, (name, value)| run.env(name, value)).succeed());
}

#[test]
#[ignore = "needs Kubernetes and the wheel: e2e/extended.d/feast"]
fn the_python_example_builds_pushes_is_refused_and_rolls_back_with_the_wheel_alone() {
    let scene = Scene::new("wheel");
    scene.start_cluster(json!({"nodes": 1}));
    let pytest = Run::new(&format!("{} python/tests/test_cluster.py -k manuals_example", setting("PYTEST")))
        .env("LOCKSTEP", "none")
        .env("AWS_ENDPOINT_URL", &scene.s3.endpoint())
        .env("KUBERNETES", &json!({"address": scene.address(), "namespace": scene.namespace}).to_string());
    println!("{}", S3::CREDENTIALS.iter().fold(pytest, |run, (name, value)| run.env(name, value)).succeed());
}
