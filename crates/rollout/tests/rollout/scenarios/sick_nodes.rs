//! Which nodes a swap waits for, and which it passes over.

use lockstep_rollout::{Pin, Reason, State, Swap, Wish};

use super::{Cluster, Wishful, wish};

#[test]
fn a_swap_names_the_dead_node_and_passes_it_only_within_max_unavailable() {
    let mut cluster = Cluster::new();
    cluster.world().stop(2);
    cluster.apply([wish(2)]);
    cluster.assert_waits(Reason::WaitingForNode, "node 2");

    cluster.apply([Wish { max_unavailable: 1, ..wish(3).replicas(1) }]);
    cluster.assert_waits(Reason::WaitingForNode, "has no other replica");

    cluster.apply([Wish { max_unavailable: 1, ..wish(2) }]);
    assert_eq!(cluster.serving(), 2);
    assert_eq!(cluster.world().stores[0].record.swap(), Some(Swap::Unconfirmed));
}

#[test]
fn a_recovered_node_catches_up_and_no_longer_counts_as_unavailable() {
    let mut cluster = Cluster::new();
    for (dead, number) in [(2, 2), (1, 3)] {
        cluster.world().stop(dead);
        cluster.apply([Wish { max_unavailable: 1, ..wish(number) }]);
        assert_eq!(cluster.serving(), number);
        cluster.world().start(dead);
        cluster.wait();
        assert_eq!(cluster.world().divergence(), None);
    }
}

#[test]
fn a_rollback_passes_a_refilling_node() {
    for lost in [&[1, 2][..], &[1]] {
        let mut cluster = Cluster::new();
        cluster.apply([wish(2)]);
        cluster.lose(2, lost);
        cluster.apply([wish(1)]);
        assert_eq!(cluster.serving(), 1);
        assert_ne!(cluster.store_state(), State::Ready);
    }
}

#[test]
fn a_push_waits_for_a_slow_node_and_passes_a_refilling_one_that_has_replicas() {
    let mut cluster = Cluster::new();
    cluster.world().node(2).is_slow = true;
    cluster.apply([Wish { max_unavailable: 1, ..wish(2) }]);
    cluster.assert_waits(Reason::Fetching, "of 3 nodes are staged");

    cluster.lose(2, &[1]);
    cluster.apply([Wish { max_unavailable: 1, ..wish(3).replicas(1) }]);
    cluster.assert_waits(Reason::Fetching, "2 of 3");
    cluster.apply([Wish { max_unavailable: 1, ..wish(2) }]);
    assert_eq!(cluster.serving(), 2);
}

#[test]
fn a_node_that_cannot_save_its_plan_counts_as_unavailable_and_is_named() {
    let mut cluster = Cluster::new();
    cluster.world().node(2).disk.saves_fail_until_ms = u64::MAX;
    cluster.apply([wish(2)]);
    cluster.assert_stalled(Reason::DiskError, "node 2");
    assert_eq!(cluster.serving(), 1);

    cluster.apply([Wish { max_unavailable: 1, ..wish(2) }]);
    assert_eq!(cluster.world().read(2, 0, Pin::NONE), Ok((2, 2)));
    assert_eq!(cluster.world().stores[0].record.swap(), Some(Swap::Unconfirmed));
    let state = cluster.store_state();
    assert!(matches!(&state, State::Stalled(cause) if cause.reason == Reason::DiskError), "{state:?}");

    cluster.world().cure(2);
    cluster.wait();
    assert_eq!((cluster.serving(), cluster.store_state()), (2, State::Ready));
}
