//! What a node's metrics say of a store that comes and goes.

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
