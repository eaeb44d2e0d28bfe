//! Typed rows.

use lockstep_e2e::*;
use serde_json::Value;

/// A version of the reader's records. Beside them it has many that stay the same, so that a patch pays.
fn build_typed(scene: &Scene, version: i64, flags: &str) -> Value {
    let read = (0..KEYS).map(|index| format!("{},{}\n", key(index), value(version, index)));
    let unread = (0..4 * KEYS).map(|index| format!("unread-{index},{}\n", value(0, index)));
    let input = scene.file("typed.csv", &format!("key,value\n{}", read.chain(unread).collect::<String>()));
    let arguments = format!(
        "build --key key --value value --type value=string --output s3://datasets/recs/{version} {flags}"
    );
    serde_yaml::from_str(&scene.lockstep(&arguments).arg(input).succeed()).unwrap()
}

#[test]
#[ignore = "needs Kubernetes: e2e/run"]
fn a_store_turns_typed_is_patched_and_rolls_back_to_plain_under_reads() {
    let scene = Scene::serving("typed", serde_json::json!({}));
    let (address, fetched_bytes) =
        (scene.address(), || (0..3).map(|node| scene.fetched_bytes(node)).sum::<u64>());
    let reader = Reader::strict(&address);
    let rows = || {
        let url = format!("http://{}/v1/stores/recs/batch", address.replace(":7400", ":7401"));
        let curl = Run::new("curl -sS --max-time 30 -H accept:application/vnd.apache.arrow.stream -d");
        curl.arg(r#"{"keys": ["key-7"]}"#).arg(url).finish().stdout
    };

    let before = fetched_bytes();
    scene.push(&build_typed(&scene, 2, "--partitions 12"));
    reader.sees(2);
    assert_says(&rows(), &["_found", &value(2, 7)]);
    let whole = fetched_bytes() - before;

    scene.push(&build_typed(&scene, 3, "--base s3://datasets/recs/2"));
    reader.sees(3);
    assert_says(&rows(), &[&value(3, 7)]);
    let patched = fetched_bytes() - before - whole;
    assert!(patched < whole / 2, "{patched} bytes for the patch, and {whole} for the whole");

    scene.run("lockstep rollback", "recs --to 1").succeed();
    reader.sees(1);
    assert_says(&rows(), &["no typed rows"]);
    assert_eq!(reader.finish(), [1, 2, 3, 1]);
}
