use std::time::Duration;

use lockstep_nemesis::findings::Kind;
use lockstep_nemesis::rules::order::{Commit, Excuse, History, Read};
use lockstep_nemesis::wire::Origin;

/// A read on node 0 that takes two seconds. Epoch N serves version 10·N.
fn read(second: u64, epoch: u64) -> Read {
    Read {
        node: Some(0),
        started: Duration::from_secs(second),
        ended: Duration::from_secs(second + 2),
        min_epoch: 0,
        origin: Origin { version: 10 * epoch as i64, epoch, is_unconfirmed: false },
        may_be_unfenced: false,
    }
}

/// Epoch 3 is first seen at second 12. `atomic` is for epochs 2 and 3.
fn verdict(atomic: [bool; 2], second: Read, excuses: &[Excuse]) -> Vec<Kind> {
    let commit =
        |(epoch, is_atomic)| (epoch, Commit { version: 10 * epoch as i64, is_atomic, ..Commit::default() });
    let commits = (1..).zip([true, atomic[0], atomic[1]]).map(commit).collect();
    let history = History { reads: vec![read(10, 3), second], commits, ..History::default() };
    history.judge(excuses).into_iter().map(|(kind, _)| kind).collect()
}

#[test]
fn an_epoch_below_the_one_passed_on_is_found() {
    assert_eq!(verdict([false; 2], Read { min_epoch: 3, ..read(13, 2) }, &[]), [Kind::EpochFell]);
}

#[test]
fn an_old_epoch_is_found_only_after_an_atomic_swap_was_seen() {
    assert_eq!(verdict([true; 2], read(11, 2), &[]), []);
    assert_eq!(verdict([true; 2], read(13, 2), &[]), [Kind::OldEpochAfterNew]);
    assert_eq!(verdict([true, false], read(13, 2), &[]), []);
    assert_eq!(verdict([true, false], read(13, 1), &[]), [Kind::OldEpochAfterNew]);
}

#[test]
fn a_node_that_may_have_left_is_bound_only_by_the_swap_that_ended_its_epoch() {
    let left = Read { may_be_unfenced: true, ..read(13, 1) };
    assert_eq!(verdict([false, true], read(13, 1), &[]), [Kind::OldEpochAfterNew]);
    assert_eq!(verdict([false, true], left, &[]), []);
    assert_eq!(verdict([true, false], left, &[]), [Kind::OldEpochAfterNew]);
}

#[test]
fn an_epoch_that_the_record_lacks_or_gives_another_version_is_found() {
    let renamed = Read { origin: Origin { version: 4, ..read(13, 3).origin }, ..read(13, 3) };
    assert_eq!(verdict([true; 2], renamed, &[]), [Kind::NotCommitted]);
    assert_eq!(verdict([true; 2], read(13, 4), &[]), [Kind::NotCommitted]);
}

#[test]
fn a_node_is_stale_once_it_has_had_five_undisturbed_seconds() {
    let excuse = |node, to| [Excuse { node, from: Duration::ZERO, to: Duration::from_secs(to) }];
    assert_eq!(verdict([false; 2], read(16, 2), &[]), []);
    assert_eq!(verdict([false; 2], read(18, 2), &[]), [Kind::StaleNode]);
    assert_eq!(verdict([false; 2], read(18, 2), &excuse(Some(0), 14)), []);
    assert_eq!(verdict([false; 2], read(18, 2), &excuse(None, 14)), []);
    assert_eq!(verdict([false; 2], read(18, 2), &excuse(Some(1), 14)), [Kind::StaleNode]);
    assert_eq!(verdict([false; 2], read(20, 2), &excuse(Some(0), 14)), [Kind::StaleNode]);
}
