//! A version is judged beside the one that serves.

use lockstep_rollout::{Checks, Comparison, Reason, Wish};

use super::{Cluster, Wishful, unchecked, wish, with_flaw};
use crate::simulation::Flaw;

fn losing(percent: u8, number: i64) -> Wish {
    wish(number).checks(Checks { max_lost_keys_percent: percent, ..Checks::default() })
}

impl Cluster {
    fn comparison(&self) -> Comparison {
        self.verdict(0).comparisons[""].clone()
    }
}

#[test]
fn lost_keys_count_by_traffic_where_there_is_some() {
    let mut quiet = with_flaw(Flaw::LosesHotKeys);
    quiet.apply([losing(9, 2)]);
    quiet.assert_stalled(Reason::CheckFailed, "lacks 10% of the serving version's keys (in a sample of 100)");
    quiet.assert_cleared(losing(10, 2));

    let mut busy = with_flaw(Flaw::LosesHotKeys);
    busy.world().has_hot_keys = true;
    busy.apply([losing(99, 2)]);
    busy.assert_stalled(Reason::CheckFailed, "lacks 100% of the keys that readers find");
}

#[test]
fn a_refusal_stands_when_the_traffic_goes() {
    let mut cluster = with_flaw(Flaw::LosesHotKeys);
    cluster.world().has_hot_keys = true;
    cluster.apply([losing(50, 2)]);
    cluster.world().has_hot_keys = false;
    (0..4).for_each(|_| cluster.wait());
    cluster.assert_stalled(Reason::CheckFailed, "100%");
}

#[test]
fn a_held_version_is_judged_again_when_it_is_released() {
    let mut cluster = with_flaw(Flaw::LosesHotKeys);
    cluster.assert_cleared(losing(50, 2));
    cluster.world().has_hot_keys = true;
    cluster.wait();
    cluster.apply([losing(50, 2)]);
    cluster.assert_stalled(Reason::CheckFailed, "100%");
}

#[test]
fn growth_is_refused_before_anything_is_fetched() {
    let growing = |limit| wish(2).checks(Checks { max_growth_percent: Some(limit), ..Checks::default() });
    let mut cluster = Cluster::new();
    cluster.world().uploads[2].records = 200;
    cluster.apply([growing(99)]);
    cluster.assert_stalled(Reason::CheckFailed, "records go from 100 to 200 (+100%)");
    assert_eq!(cluster.world().stores[0].record.plan.target, None);
    assert_eq!(cluster.comparison().records_growth.as_f64(), 100.0);

    // The simulation's versions have a byte for each partition.
    cluster.world().uploads[2].records = 100;
    cluster.world().uploads[2].partitions = 7;
    cluster.apply([growing(16)]);
    cluster.assert_stalled(Reason::CheckFailed, "bytes from 6 to 7 (+16.67%)");
    cluster.apply([growing(17)]);
    assert_eq!(cluster.serving(), 2);
}

#[test]
fn a_field_that_goes_null_is_named() {
    let mut cluster = with_flaw(Flaw::GoesNull);
    cluster.apply([wish(2).checks(Checks { max_null_rise_percent: 99, ..Checks::default() })]);
    cluster.assert_stalled(Reason::CheckFailed, r#"nulls in "score" rise by 100 points"#);
}

#[test]
fn a_push_is_measured_with_its_checks_off_too() {
    let mut cluster = with_flaw(Flaw::RenamesKeys);
    cluster.assert_cleared(unchecked(wish(2)));
    assert_eq!(cluster.comparison().sampled.unwrap().lost_keys.share.as_f64(), 100.0);

    cluster.apply([wish(3)]);
    let figures = cluster.comparison();
    assert_eq!((cluster.serving(), figures.against), (3, 1));
    assert_eq!(figures.sampled.unwrap().lost_keys.sample, 100);
}

#[test]
fn nodes_that_give_no_samples_hold_up_a_push_unless_both_checks_are_off_and_never_a_rollback() {
    let mut cluster = Cluster::new();
    (0..3).for_each(|node| cluster.world().node(node).ignores_checks_until_ms = u64::MAX);
    for waiting in [wish(2), losing(100, 2)] {
        cluster.apply([waiting]);
        cluster.assert_waits(Reason::WaitingForNode, "gives no sample; to go on unchecked, set both to 100");
    }
    cluster.apply([unchecked(wish(2))]);
    assert_eq!((cluster.serving(), cluster.comparison().sampled), (2, None));

    cluster.apply([losing(0, 1)]);
    assert_eq!(cluster.serving(), 1);
}

#[test]
fn one_node_without_samples_is_passed_over_where_a_swap_may_pass_over_one() {
    let mut cluster = Cluster::new();
    cluster.world().node(0).ignores_checks_until_ms = u64::MAX;
    cluster.apply([losing(5, 2)]);
    cluster.assert_waits(Reason::WaitingForNode, "node 0");
    cluster.apply([Wish { max_unavailable: 1, ..losing(5, 2) }]);
    assert_eq!(cluster.serving(), 2);
}

#[test]
fn a_push_is_the_remedy_for_a_serving_version_that_is_lost() {
    let mut cluster = Cluster::new();
    cluster.world().uploads[1].is_missing = true;
    (0..3).for_each(|node| cluster.lose(node, &[1]));
    (0..3).for_each(|node| cluster.world().cure(node));
    cluster.apply([losing(0, 2)]);
    assert_eq!(cluster.serving(), 2);
}

#[test]
fn another_content_type_needs_consent() {
    let mut cluster = Cluster::new();
    for (number, kind) in [(1, "text/plain; charset=utf-8"), (2, "Text/Plain"), (3, "application/json")] {
        cluster.world().uploads[number].content_type = Some(kind);
    }
    cluster.apply([wish(2)]);
    cluster.apply([wish(3)]);
    cluster.assert_stalled(Reason::CheckFailed, "content type changes from text/plain to application/json");
    cluster.apply([wish(3).checks(Checks { allow_schema_change: true, ..Checks::default() })]);
    assert_eq!(cluster.serving(), 3);
}

#[test]
fn a_name_with_a_dot_is_not_taken_for_a_nested_field() {
    let mut cluster = Cluster::new();
    cluster.world().uploads[2].fields = vec![("a.b", "number")];
    cluster.world().uploads[3].fields = vec![("a", "object"), ("a.b", "number")];
    cluster.world().uploads[4].fields = vec![("a", "object"), ("a.b", "string"), (r"a\.b", "number")];
    cluster.apply([wish(2)]);
    cluster.apply([wish(3)]);
    cluster.assert_stalled(Reason::CheckFailed, r#""a.b" is removed"#);
    cluster.apply([wish(4)]);
    assert_eq!(cluster.serving(), 4);
}
