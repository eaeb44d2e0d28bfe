//! Pushes, holds, scaling and lost records, for a store with one table.

use lockstep_rollout::{Change, Phase, Pin, Reason, Record, State, Swap, Wish, removal};

use super::{Cluster, Wishful, wish};

#[test]
fn the_highest_version_serves_and_deleting_it_goes_back_without_the_source() {
    let mut cluster = Cluster::new();
    cluster.apply([wish(1), wish(2)]);
    assert_eq!(cluster.serving(), 2);
    let superseded = cluster.verdict(0);
    assert_eq!(
        (superseded.phase, superseded.state, superseded.serving),
        (Phase::Superseded, State::Ready, false)
    );
    assert_eq!(cluster.world().stores[0].record.swap(), Some(Swap::Atomic));

    cluster.world().source_is_up = false;
    cluster.apply([wish(1)]);
    assert_eq!(cluster.serving(), 1);
    let latest = cluster.world().stores[0].record.history[0].clone();
    assert_eq!((latest.epoch, latest.change), (3, Change::Rollback));
}

#[test]
fn a_store_keeps_serving_when_its_last_version_is_deleted() {
    let mut cluster = Cluster::new();
    cluster.apply([]);
    assert_eq!(cluster.serving(), 1);
}

#[test]
fn a_failed_push_blocks_no_later_one_and_the_last_good_version_is_kept() {
    let mut cluster = Cluster::new();
    cluster.world().uploads[2].corrupt = true;
    cluster.apply([wish(2)]);
    cluster.assert_stalled(Reason::ChecksumMismatch, "partition 0");
    assert_eq!((cluster.serving(), cluster.verdict(0).phase), (1, Phase::Failed));

    cluster.apply([wish(2), wish(3)]);
    assert_eq!((cluster.serving(), cluster.retained()), (3, vec![1]));
}

#[test]
fn a_failed_push_does_not_hold_up_a_scale_down() {
    let mut cluster = Cluster::new();
    cluster.world().uploads[2].corrupt = true;
    cluster.apply([wish(2)]);
    cluster.world().resize(2);
    cluster.wait();
    assert_eq!(cluster.world().running, 2);
    assert_eq!(cluster.serving(), 1);
}

#[test]
fn a_rollback_waits_neither_for_a_fetch_nor_for_a_rebalance() {
    let mut cluster = Cluster::new();
    cluster.apply([wish(2)]);
    cluster.world().uploads[3].slow = true;
    cluster.apply([wish(3)]);
    cluster.assert_waits(Reason::Fetching, "0 of 3");

    // The new nodes can never fetch, so the rebalance cannot end.
    cluster.world().resize(5);
    (3..5).for_each(|node| cluster.world().node(node).cut_off_until_ms = u64::MAX);
    cluster.wait();
    cluster.apply([wish(1)]);
    assert_eq!(cluster.serving(), 1);
}

#[test]
fn a_number_in_use_means_one_digest() {
    let mut cluster = Cluster::new();
    cluster.apply([Wish { number: 1, ..wish(2) }]);
    cluster.assert_stalled(Reason::VersionConflict, "sha256:1");
    cluster.apply([wish(1).pinned("sha256:other")]);
    cluster.assert_stalled(Reason::VersionConflict, "sha256:other");

    cluster.apply([wish(2), Wish { number: 2, ..wish(3) }]);
    cluster.assert_stalled(Reason::VersionConflict, "sha256:3");
    assert_eq!(cluster.serving(), 1);
}

#[test]
fn a_held_version_is_staged_and_readable_by_name_until_its_time_comes() {
    let mut cluster = Cluster::new();
    let activate_after_ms = Some(cluster.world().now_ms + 12_000);
    cluster.apply([Wish { activate_after_ms, ..wish(2) }, Wish { hold: true, ..wish(3) }]);
    for held in 0..2 {
        assert_eq!((cluster.verdict(held).phase, cluster.verdict(held).state), (Phase::Staged, State::Ready));
    }
    assert_eq!(cluster.world().read(1, 0, Pin::Version(3)), Ok((0, 3)));
    assert_eq!(cluster.serving(), 1);

    cluster.world().source_is_up = false;
    cluster.wait();
    assert_eq!(cluster.serving(), 2);
}

#[test]
fn a_missing_manifest_is_a_wait_that_stalls_at_the_deadline_and_recovers() {
    let mut cluster = Cluster::new();
    cluster.world().uploads[2].is_missing = true;
    cluster.apply([Wish { progress_deadline_ms: 10_000, ..wish(2) }]);
    cluster.assert_waits(Reason::ManifestMissing, "no manifest");
    cluster.wait();
    cluster.assert_stalled(Reason::ProgressDeadlineExceeded, "no manifest");

    cluster.world().uploads[2].is_missing = false;
    cluster.wait();
    assert_eq!((cluster.serving(), cluster.verdict(0).state), (2, State::Ready));
}

#[test]
fn a_size_below_the_replicas_is_refused_and_no_node_goes() {
    let mut cluster = Cluster::new();
    cluster.world().resize(1);
    cluster.apply([wish(1).replicas(2)]);
    cluster.assert_stalled(Reason::TooFewNodes, "spec.nodes is 1");
    assert_eq!(cluster.world().running, 3);
}

/// Following the pods would fill the other disks with extra partitions.
#[test]
fn nodes_that_come_and_go_move_no_partition() {
    let mut cluster = Cluster::new();
    let before = cluster.world().stores[0].record.plan.clone();
    for node in [1, 2, 1] {
        cluster.world().stop(node);
        cluster.wait();
        cluster.world().start(node);
        cluster.wait();
    }
    assert_eq!(cluster.world().stores[0].record.plan, before);
}

#[test]
fn a_lost_or_outdated_record_is_rebuilt_from_the_nodes_without_the_source() {
    let mut cluster = Cluster::new();
    let backup = cluster.world().stores[0].record.clone();
    cluster.apply([wish(2)]);
    cluster.world().source_is_up = false;
    for record in [backup, Record::default()] {
        cluster.world().replace_record(0, record);
        cluster.wait();
        assert_eq!((cluster.serving(), cluster.retained()), (2, vec![1]));
        assert_eq!(cluster.world().stores[0].record.plan.epoch, 2);
        assert_eq!(cluster.world().stores[0].record.history.last().unwrap().version, 1);
        assert_eq!(cluster.world().divergence(), None);
    }
}

#[test]
fn a_restored_record_that_uses_a_number_again_gives_the_nodes_its_own_plan() {
    let mut cluster = Cluster::new();
    let backup = cluster.world().stores[0].record.clone();
    // Both mean two replicas, so the two plans name the same files.
    cluster.apply([wish(1).replicas(2)]);
    let lost = cluster.world().stores[0].record.plan.clone();
    let mut restored = backup;
    restored.plan.revision = lost.revision;
    assert!(restored.plan.number() == lost.number() && restored.plan != lost);

    cluster.world().replace_record(0, restored.clone());
    cluster.apply([wish(1)]);
    for node in 0..3 {
        assert_eq!(cluster.world().process(node).unwrap().followers[0].instruction().plan, restored.plan);
    }
}

#[test]
fn removal_ends_unpinned_reads_under_a_later_epoch() {
    let cluster = Cluster::new();
    let mut follower = cluster.world().process(0).unwrap().followers[0].clone();
    let report = |follower: &lockstep_rollout::Follower| {
        follower.report(0, |_, _| lockstep_rollout::Progress::Staged, |_, _| true)
    };
    follower.accept(&removal("recs", &[report(&follower)]).unwrap(), 0, 10);
    assert_eq!(follower.route(Pin::Serving { min_epoch: 2, channel: "" }), lockstep_rollout::Route::Unknown);
    assert!(!follower.expire(9) && follower.expire(10) && follower.wants().is_empty());
    assert_eq!(removal("recs", &[report(&follower)]), None);
}
