//! What a node's metrics say of a store that comes and goes.

use lockstep_nemesis::harness::store_version;
use lockstep_nemesis::wire::Protocol;

use crate::faults::scene::{STORE, eventually, keys, metric, push, read, start};

#[test]
fn a_removed_store_leaves_no_series_and_has_them_again_when_it_returns() {
    let cluster = start(1, &[("graceSeconds", 0)]);
    let read = |store| read(Protocol::Grpc, cluster.port(0), store, &keys());
    let has_series = |store| cluster.metrics(0).unwrap().0.contains(&format!("store=\"{store}\""));
    for store in [STORE, "recs-2"] {
        push(&cluster, store, 1, "deletionPolicy: Delete");
        read(store).unwrap();
    }
    cluster.delete(STORE);
    eventually("the removal", || read(STORE).is_err());
    eventually("the series to go", || !has_series(STORE));
    assert!(has_series("recs-2"));

    push(&cluster, STORE, 2, "");
    read(STORE).unwrap();
    assert!(metric(&cluster, 0, "keys_total{store=\"recs\",result=\"hit\"}") >= keys().len() as u64);
}

#[test]
fn a_new_version_with_unchanged_data_is_fresh_and_one_that_is_gone_back_to_is_not() {
    let cluster = start(1, &[]);
    let pushed = || metric(&cluster, 0, "store_pushed_timestamp_seconds");
    push(&cluster, STORE, 1, "");
    let first = pushed();
    assert!(first > 0);
    // The metric counts whole seconds.
    std::thread::sleep(std::time::Duration::from_secs(1));
    cluster.save(STORE, &store_version(STORE, 2, cluster.source(STORE, 1).to_str().unwrap(), ""));
    cluster.wait_until_serving(STORE, 2);
    assert!(pushed() > first);
    cluster.apply(STORE, 1, "");
    cluster.wait_until_serving(STORE, 1);
    assert_eq!(pushed(), first);
}
