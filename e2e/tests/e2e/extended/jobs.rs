//! The example CronJob, with real pods. `e2e/extended.d/cronjob` runs this.

use lockstep_e2e::*;
use serde_json::json;

#[test]
#[ignore = "needs Kubernetes: e2e/extended.d/cronjob"]
fn the_nightly_job_completes_only_if_its_version_serves() {
    let scene = Scene::new("nightly");
    scene.start_cluster(json!({"nodes": 1}));
    let (endpoint, [access, secret, region]) = (scene.s3.endpoint(), S3::CREDENTIALS);
    scene.secret("datasets-writer", &[access, secret, region, ("AWS_ENDPOINT_URL", &endpoint)]);
    let example = std::fs::read_to_string(path("deploy/examples/nightly.yaml")).unwrap();
    let example = example.replace("registry.example/lockstep:0.2.0", &setting("IMAGE"));
    let example = example.replace("backoffLimit: 1", "backoffLimit: 0");
    scene.run("kubectl", "apply -f -").input(&example).succeed();

    std::fs::create_dir(scene.s3.path("exports")).unwrap();
    let night = |job: &str, items: &str, end: &str, served: &str| {
        std::fs::write(scene.s3.path("exports/recs.csv"), format!("user,items\nann,{items}\n")).unwrap();
        scene.kubectl(&format!("create job {job} --from cronjob/build-recs"));
        scene.wait_for(&format!("job/{job}"), &format!("condition={end}"));
        let answer = batch_get(&scene.address(), "recs", &["ann".into()], None).unwrap();
        assert_eq!(answer.values.get(0), Some(served.as_bytes()));
        scene.kubectl(&format!("logs job/{job}"))
    };
    night("monday", "good", "Complete", "good");
    night("tuesday", "bad", "Complete", "bad");
    scene.run("lockstep rollback", "recs").succeed();
    assert_says(&night("wednesday", "bad", "Failed", "good"), &["RolledBack"]);
    scene.patch("storeversion/recs", json!({"hold": true}));
    assert_says(&night("thursday", "new", "Failed", "good"), &["Held"]);
}
