//! `lockstep prune`, which reads every namespace, and so runs while no other test does.

use lockstep_e2e::*;
use serde_json::json;

#[test]
#[ignore = "needs Kubernetes: e2e/run"]
fn prune_spares_what_a_cluster_serves_retains_or_holds() {
    let scene = Scene::new("prune");
    scene.start_cluster(json!({"nodes": 1}));
    let [dropped, retained, serving, held, unused, newest] = [11, 12, 13, 14, 15, 16];
    [dropped, retained, serving].into_iter().for_each(|version| scene.push(&scene.build(version)));
    let later = json!({"metadata": {"name": "recs-later"}, "spec": {"hold": true}});
    scene.push(&merged(scene.build(held), later));
    scene.build(unused);
    scene.build(newest);
    // Now only the Store knows of what serves.
    scene.kubectl("delete storeversion recs");

    let stored = || {
        let is_stored = |version: &i64| scene.s3.path(&format!("recs/{version}/manifest.json")).exists();
        (dropped..=newest).filter(is_stored).collect::<Vec<_>>()
    };
    let prune = |flags: &str| scene.lockstep(&format!("prune s3://datasets/recs --keep 1 {flags}"));
    assert_eq!(prune("").succeed().matches("in use").count(), 3);
    assert_says(&prune("--yes --context absent").fail(), &["cannot learn which versions are in use"]);
    scene.patch("store/main.recs", json!({"format": 99}));
    assert_says(&prune("--yes").fail(), &["format 99"]);
    scene.patch("store/main.recs", json!({"format": 1}));
    assert_eq!(stored().len(), 6);

    prune("--yes").succeed();
    assert_eq!(stored(), [retained, serving, held, newest]);
    let rows = scene.file("rows.csv", "id,v\n1,a\n");
    scene.lockstep("build --key id --output s3://datasets/unused/1").arg(rows).succeed();
    assert_says(&scene.lockstep("prune s3://datasets/unused --keep 0 --yes").fail(), &["no cluster"]);
    scene.lockstep("prune s3://datasets/recs --keep 0 --yes").succeed();
    assert_eq!(stored(), [retained, serving, held]);
    scene.lockstep(&format!("verify s3://datasets/recs/{serving}")).succeed();
}
