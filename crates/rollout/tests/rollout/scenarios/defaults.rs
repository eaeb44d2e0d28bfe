//! What is refused, and what goes through, for a user who sets no check.

use lockstep_rollout::{Reason, Wish};

use super::{Cluster, unchecked, wish, with_flaw};
use crate::simulation::Flaw;

fn changing_schema(mut wish: Wish) -> Wish {
    wish.tables[0].checks.allow_schema_change = true;
    wish
}

impl Cluster {
    /// No node has version 1, and neither has its source.
    fn lose_for_good(&self) {
        self.world().uploads[1].is_missing = true;
        (0..3).for_each(|node| self.lose(node, &[1]));
        (0..3).for_each(|node| self.world().cure(node));
    }
}

#[test]
fn lost_keys_and_nulls_are_refused_with_the_way_to_accept_them() {
    let cases = [
        (Flaw::RenamesKeys, "maxLostKeysPercent"),
        (Flaw::GoesNull, "maxNullRisePercent"),
        (Flaw::DropsField, "maxNullRisePercent"),
    ];
    for (flaw, check) in cases {
        let mut cluster = with_flaw(flaw);
        cluster.apply([wish(2)]);
        let words = format!("checks.{check} is 50; to accept the version, set checks.{check} to 100");
        cluster.assert_stalled(Reason::CheckFailed, &words);
        cluster.assert_cleared(unchecked(wish(2)));
    }
}

#[test]
fn an_empty_version_is_refused_before_its_fetch_and_is_no_remedy() {
    let mut cluster = with_flaw(Flaw::Empty);
    cluster.world().uploads[2].records = 0;
    cluster.lose_for_good();
    cluster.apply([wish(2)]);
    cluster.assert_stalled(Reason::CheckFailed, "has no records, so it lacks 100%");
    assert_eq!(cluster.world().stores[0].record.plan.target, None);
    cluster.assert_cleared(unchecked(wish(2)));
}

#[test]
fn anything_may_follow_an_empty_version() {
    let mut cluster = Cluster::new();
    (2..4).for_each(|number| cluster.world().uploads[number].records = 0);
    cluster.apply([unchecked(wish(2))]);
    for number in [3, 4] {
        cluster.apply([wish(number)]);
        assert_eq!(cluster.serving(), number);
    }
}

#[test]
fn a_field_that_is_removed_with_consent_is_no_rise_in_nulls() {
    let mut cluster = with_flaw(Flaw::DropsField);
    cluster.apply([wish(2)]);
    cluster.assert_stalled(Reason::CheckFailed, r#"nulls in "score""#);
    cluster.assert_cleared(changing_schema(wish(2)));
}

#[test]
fn consent_to_a_new_schema_does_not_cover_a_field_that_stays_and_goes_null() {
    // The second has the field in so few records that only its manifest shows it.
    for (flaw, fields) in [(Flaw::GoesNull, vec![]), (Flaw::DropsField, vec![("score", "number")])] {
        let mut cluster = with_flaw(flaw);
        cluster.world().uploads[2].fields = fields;
        cluster.apply([changing_schema(wish(2))]);
        let refused = cluster.world().stores[0].record.plan.clone();
        (0..3).for_each(|_| cluster.wait());
        cluster.assert_stalled(Reason::CheckFailed, r#"nulls in "score""#);
        assert_eq!(cluster.world().stores[0].record.plan, refused);
    }
}

#[test]
fn a_refusal_for_nulls_is_measured_again_only_when_the_consent_changes() {
    let mut cluster = with_flaw(Flaw::GoesNull);
    cluster.apply([changing_schema(wish(2))]);
    // Any further sample would show.
    cluster.world().uploads[2].flaw = None;
    (0..3).for_each(|_| cluster.wait());
    cluster.assert_stalled(Reason::CheckFailed, r#"nulls in "score""#);
    cluster.assert_cleared(wish(2));
}

#[test]
fn a_store_that_is_being_fetched_again_is_not_lost_and_still_judges_a_push() {
    let mut cluster = with_flaw(Flaw::RenamesKeys);
    cluster.world().uploads[1].slow = true;
    (0..3).for_each(|node| cluster.lose(node, &[1]));
    (0..3).for_each(|node| cluster.world().cure(node));
    // Its files are on the nodes before those of version 1.
    let files = cluster.world().uploads[2].files();
    cluster.apply([wish(2)]);
    (0..3).for_each(|node| cluster.world().node(node).disk.files[0] |= files);
    cluster.wait();
    cluster.assert_waits(Reason::WaitingForNode, "maxLostKeysPercent");
}

#[test]
fn what_is_left_of_a_store_judges_a_push() {
    let mut cluster = with_flaw(Flaw::RenamesKeys);
    cluster.world().uploads[1].is_missing = true;
    for node in 0..3 {
        let mut world = cluster.world();
        let left = world.uploads[1].file(0);
        world.stop(node);
        world.node(node).disk.files[0] &= left;
        world.witness_loss(node);
        world.start(node);
    }
    cluster.apply([wish(2)]);
    cluster.assert_stalled(Reason::CheckFailed, "lacks 100%");
    cluster.apply([wish(3)]);
    assert_eq!(cluster.serving(), 3);
}

#[test]
fn a_push_is_the_remedy_for_a_lost_store_also_while_a_node_stays_down() {
    let mut cluster = with_flaw(Flaw::RenamesKeys);
    cluster.lose_for_good();
    cluster.world().stop(2);
    cluster.apply([Wish { max_unavailable: 1, ..wish(2) }]);
    assert_eq!(cluster.serving(), 2);
}

#[test]
fn a_node_that_is_down_neither_holds_up_a_sound_push_nor_lets_a_ruined_one_through() {
    let mut cluster = with_flaw(Flaw::RenamesKeys);
    cluster.world().stop(2);
    cluster.apply([Wish { max_unavailable: 1, ..wish(2) }]);
    cluster.assert_stalled(Reason::CheckFailed, "lacks 100%");
    cluster.apply([Wish { max_unavailable: 1, ..wish(3) }]);
    assert_eq!(cluster.serving(), 3);
}

#[test]
fn one_upgraded_node_is_enough_to_refuse_nan() {
    for upgraded in 0..3 {
        let mut cluster = with_flaw(Flaw::GoesNan);
        (0..3).for_each(|node| cluster.world().node(node).is_old = node != upgraded);
        cluster.apply([wish(2)]);
        cluster.assert_stalled(Reason::CheckFailed, r#"nulls in "score" rise by 100 points"#);
        cluster.apply([wish(3)]);
        assert_eq!(cluster.serving(), 3);
    }
}

#[test]
fn nodes_that_are_not_upgraded_yet_judge_as_far_as_they_can() {
    let mut cluster = with_flaw(Flaw::GoesNull);
    (0..3).for_each(|node| cluster.world().node(node).is_old = true);
    cluster.apply([wish(2)]);
    cluster.assert_stalled(Reason::CheckFailed, "nulls");
    cluster.apply([wish(3)]);
    assert_eq!(cluster.serving(), 3);
}
