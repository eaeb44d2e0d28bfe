use std::time::Duration;

use lockstep_format::partition_of;
use lockstep_nemesis::findings::Kind;
use lockstep_nemesis::rules::order::Excuse;
use lockstep_nemesis::rules::outage::{Attempt, is_healthy, judge};
use lockstep_nemesis::wire::Failure;
use lockstep_rollout::Placement;

/// Node 2 is out, and the attempt starts at 100 seconds.
fn kind(seconds: u64, is_healthy: bool, is_answered: bool, excuses: &[Excuse]) -> Option<Kind> {
    let (started, ended) = (Duration::from_secs(100), Duration::from_secs(100 + seconds));
    let outcome = if is_answered { Ok(()) } else { Err(Failure::Broken("no answer".into())) };
    judge(&Attempt { started, ended, is_healthy, outcome }, &[0, 1], excuses).map(|(kind, _)| kind)
}

#[test]
fn only_a_read_of_dead_keys_may_fail() {
    assert_eq!(kind(5, true, true, &[]), None);
    assert_eq!(kind(5, false, false, &[]), None);
    assert_eq!(kind(0, true, false, &[]), Some(Kind::HealthyKeyFailed));
}

#[test]
fn replies_that_take_several_deadlines_are_late_whatever_they_say() {
    assert_eq!(kind(8, false, false, &[]), None);
    assert_eq!(kind(15, false, false, &[]), Some(Kind::Late));
    assert_eq!(kind(15, true, true, &[]), Some(Kind::Late));
}

#[test]
fn a_slow_machine_or_live_node_is_an_excuse_and_the_dead_node_is_none() {
    let excused = |node, from: u64| {
        let (from, to) = (Duration::from_secs(from), Duration::from_secs(from + 1));
        kind(5, true, false, &[Excuse { node, from, to }]).is_none()
    };
    assert!(excused(None, 102) && excused(Some(1), 102));
    assert!(!excused(Some(2), 102) && !excused(None, 90));
}

#[test]
fn a_read_is_healthy_if_each_of_its_keys_has_a_live_holder() {
    let placement = |replicas| Placement::plan("s", 3, replicas, &vec![String::new(); 3], None);
    let (lone, keys) = (placement(1), (0..30).map(|key| key.to_string()));
    let is_on_two = |key: &String| lone.holders(partition_of(key.as_bytes(), 3)) == [2];
    let (dead, healthy): (Vec<_>, Vec<_>) = keys.partition(is_on_two);
    let both = [healthy.clone(), dead].concat();
    assert!(is_healthy(&healthy, &lone, &[0, 1]));
    assert!(!is_healthy(&both, &lone, &[0, 1]));
    assert!(is_healthy(&both, &placement(2), &[0, 1]));
}
