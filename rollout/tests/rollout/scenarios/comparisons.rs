//! A version is judged beside the one that serves.

use lockstep_rollout::{Checks, Comparison, Phase, Reason, State, Wish};

use super::{Cluster, wish};
use crate::simulation::Flaw;

fn losing(percent: u8, number: i64) -> Wish {
    Wish { checks: Checks { max_lost_keys_percent: Some(percent), ..Checks::default() }, ..wish(number) }
}

fn with_flaw(flaw: Flaw) -> Cluster {
    let cluster = Cluster::new();
    cluster.world().uploads[2].flaw = Some(flaw);
    cluster
}

impl Cluster {
    fn comparison(&self) -> Comparison {
        self.verdict(0).comparison.unwrap()
    }

    /// The world would complain of a flawed version that serves.
    fn assert_cleared(&mut self, wish: Wish) {
        self.apply([Wish { hold: true, ..wish }]);
        assert_eq!((self.verdict(0).phase, self.verdict(0).state), (Phase::Staged, State::Ready));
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
    let growing =
        |limit| Wish { checks: Checks { max_growth_percent: Some(limit), ..Checks::default() }, ..wish(2) };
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
    cluster
        .apply([Wish { checks: Checks { max_null_rise_percent: Some(99), ..Checks::default() }, ..wish(2) }]);
    cluster.assert_stalled(Reason::CheckFailed, r#"nulls in "score" rise by 100 points"#);
}

#[test]
fn every_push_is_measured_and_only_an_unchecked_loss_is_a_warning() {
    let mut cluster = with_flaw(Flaw::RenamesKeys);
    cluster.assert_cleared(wish(2));
    assert!(cluster.comparison().warning(None).unwrap().contains("lacks 100%"));
    assert_eq!(cluster.comparison().warning(Some(100)), None);

    cluster.apply([wish(3)]);
    let figures = cluster.comparison();
    assert_eq!((cluster.serving(), figures.against, figures.warning(None)), (3, 1, None));
    assert_eq!(figures.sampled.unwrap().lost_keys.sample, 100);
}

#[test]
fn nodes_that_give_no_samples_hold_up_only_a_version_that_asks_for_them() {
    let mut cluster = Cluster::new();
    (0..3).for_each(|node| cluster.world().node(node).ignores_checks_until_ms = u64::MAX);
    cluster.apply([losing(5, 2)]);
    cluster.assert_waits(Reason::WaitingForNode, "gives no sample");
    cluster.apply([wish(2)]);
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
    cluster.apply([Wish { checks: Checks { allow_schema_change: true, ..Checks::default() }, ..wish(3) }]);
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
