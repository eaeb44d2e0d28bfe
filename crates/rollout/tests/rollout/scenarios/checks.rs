//! A version serves only once each of its checks has run and passed.

use lockstep_rollout::{Checks, Phase, Reason, State, Wish};

use super::{Cluster, Wishful, unchecked, wish};

/// With no other check that asks the nodes.
fn probing(key: &str, number: i64) -> Wish {
    unchecked(wish(number).checks(Checks { probe_keys: vec![key.into()], ..Checks::default() }))
}

#[test]
fn each_check_refuses_before_the_swap() {
    let mut cluster = Cluster::new();
    cluster.world().uploads[2].records = 89;
    let refusals = [
        (Checks { min_records: Some(90), ..Checks::default() }, "minRecords"),
        (Checks { max_shrink_percent: Some(10), ..Checks::default() }, "maxShrinkPercent"),
        (Checks { probe_keys: vec!["present".into(), "absent".into()], ..Checks::default() }, ": \"absent\""),
    ];
    for (checks, words) in refusals {
        cluster.apply([wish(2).checks(checks)]);
        cluster.assert_stalled(Reason::CheckFailed, words);
        assert_eq!(cluster.serving(), 1);
    }
    let probe_keys = vec!["present".into()];
    let checks =
        Checks { min_records: Some(89), max_shrink_percent: Some(11), probe_keys, ..Checks::default() };
    cluster.apply([wish(2).checks(checks)]);
    assert_eq!(cluster.serving(), 2);
}

#[test]
fn a_removed_or_retyped_field_needs_consent_except_in_a_rollback() {
    let mut cluster = Cluster::new();
    cluster.world().uploads[2].fields = vec![("id", "number"), ("name", "string"), ("note", "null")];
    cluster.world().uploads[3].fields = vec![("id", "string"), ("note", "string")];
    cluster.apply([wish(2)]);
    cluster.apply([wish(3)]);
    cluster.assert_stalled(Reason::CheckFailed, r#""id" changes from number to string, "name" is removed;"#);

    cluster.apply([wish(3).checks(Checks { allow_schema_change: true, ..Checks::default() })]);
    assert_eq!((cluster.serving(), cluster.retained()), (3, vec![2]));
    cluster.apply([wish(1)]);
    assert_eq!(cluster.serving(), 1);
}

#[test]
fn a_field_may_lose_one_of_its_types_and_may_not_gain_one() {
    let mut cluster = Cluster::new();
    for (number, types) in [(2, "number|string"), (3, "string"), (4, "object|string")] {
        cluster.world().uploads[number as usize].fields = vec![("id", types)];
        cluster.apply([wish(number)]);
    }
    assert_eq!(cluster.serving(), 3);
    cluster.assert_stalled(Reason::CheckFailed, r#""id" changes from string to object|string;"#);
}

#[test]
fn a_version_whose_files_arrive_in_mid_pass_is_probed_before_it_serves() {
    let mut cluster = Cluster::new();
    cluster.world().uploads[2].slow = true;
    cluster.world().stores[0].wishes = vec![probing("absent", 2), Wish { hold: true, ..wish(3) }];
    // Noting that 3 is staged makes the pass ask the nodes again, and by then they have 2.
    while !cluster.world().stores[0].record.plan.held.iter().any(|kept| kept.is_staged()) {
        cluster.0.run_for(1).unwrap();
    }
    let files = cluster.world().uploads[2].files();
    (0..3).for_each(|node| cluster.world().node(node).disk.files[0] |= files);
    cluster.wait();
    assert_eq!(cluster.serving(), 1);
    cluster.assert_stalled(Reason::CheckFailed, "absent");
}

#[test]
fn a_held_version_is_not_ready_until_its_probes_have_run() {
    let mut cluster = Cluster::new();
    (0..3).for_each(|node| cluster.world().node(node).ignores_checks_until_ms = u64::MAX);
    cluster.apply([Wish { hold: true, ..probing("present", 2) }]);
    (0..3).for_each(|_| cluster.wait());
    cluster.assert_waits(Reason::WaitingForNode, "probeKeys");

    (0..3).for_each(|node| cluster.world().cure(node));
    (0..3).for_each(|_| cluster.wait());
    assert_eq!((cluster.verdict(0).phase, cluster.verdict(0).state), (Phase::Staged, State::Ready));
}

#[test]
fn a_refused_held_version_does_not_turn_ready_during_a_rollback() {
    let mut cluster = Cluster::new();
    let held = Wish { hold: true, ..probing("absent", 3) };
    cluster.apply([wish(2)]);
    cluster.apply([held.clone(), wish(2)]);
    cluster.assert_stalled(Reason::CheckFailed, "absent");
    (1..3).for_each(|node| cluster.world().stop(node));
    cluster.apply([held, wish(1)]);
    cluster.assert_waits(Reason::Switching, "a rollback goes first");
}

#[test]
fn of_two_objects_for_one_version_either_can_refuse_it() {
    let mut cluster = Cluster::new();
    cluster.apply([wish(2), probing("absent", 2)]);
    assert_eq!(cluster.serving(), 1);
    cluster.assert_stalled(Reason::CheckFailed, "absent");
}

#[test]
fn the_schema_is_compared_while_any_node_has_the_serving_manifest() {
    let mut cluster = Cluster::new();
    cluster.world().resize(5);
    cluster.world().uploads[2].fields = vec![("id", "number")];
    cluster.apply([wish(2)]);
    cluster.world().uploads[2].is_missing = true;
    for node in 0..3 {
        cluster.lose(node, &[2]);
        // Or a peer would give it the manifest again.
        cluster.world().node(node).disk.writes_fail_until_ms = u64::MAX;
    }
    cluster.apply([wish(3)]);
    cluster.assert_stalled(Reason::CheckFailed, r#""id" is removed"#);
}

#[test]
fn a_node_that_hangs_on_checks_costs_a_pass_one_timeout() {
    let mut cluster = Cluster::new();
    cluster.world().node(0).ignores_checks_until_ms = u64::MAX;
    cluster.world().node(0).ignores_inspections_until_ms = u64::MAX;
    // Two passes make three calls each, and a timeout takes half a wait.
    cluster.apply([probing("present", 2)]);
    cluster.wait();
    assert_eq!(cluster.serving(), 2);
}

#[test]
fn probes_that_cannot_be_answered_do_not_hold_up_a_push() {
    let mut cluster = Cluster::new();
    let held = Wish { hold: true, ..probing("present", 3).replicas(1) };
    cluster.apply([held.clone(), wish(1)]);
    cluster.world().stop(2);
    // A node waits long for a dead replica before it gives up.
    (0..2).for_each(|node| cluster.world().node(node).ignores_checks_until_ms = u64::MAX);
    cluster.apply([held, Wish { max_unavailable: 1, ..unchecked(wish(2)) }]);
    assert_eq!(cluster.serving(), 2);
    cluster.assert_waits(Reason::WaitingForNode, "checks.probeKeys");
}

#[test]
fn the_row_numbers_that_the_first_release_took_from_pandas_may_go() {
    let mut cluster = Cluster::new();
    cluster.world().uploads[2].fields = vec![("id", "number"), ("__index_level_0__", "number")];
    cluster.world().uploads[3].fields = vec![("id", "number")];
    cluster.apply([wish(2)]);
    cluster.apply([wish(3)]);
    assert_eq!((cluster.serving(), cluster.retained()), (3, vec![2]));
}
