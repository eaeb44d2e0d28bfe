use std::collections::BTreeSet;

use lockstep_nemesis::findings::Kind;
use lockstep_nemesis::rules::copies::{State, UNKNOWN_STORE, judge_child, judge_folder, judge_state};

const SERVING: (i64, u64) = (3, 8);

fn state(read: Result<(i64, u64), &str>, is_local: bool, trouble: Option<&str>) -> State {
    State { read: read.map_err(String::from), is_local, trouble: trouble.map(String::from) }
}

fn kind(state: &State, serving: Option<(i64, u64)>, is_damaged: bool) -> Option<Kind> {
    judge_state(Some(state), serving, is_damaged).map(|(kind, _)| kind)
}

#[test]
fn a_copy_in_a_damaged_folder_catches_up_or_reads_from_the_cluster_and_says_why() {
    let damaged = |state| kind(&state, Some(SERVING), true);
    assert_eq!(damaged(state(Ok(SERVING), true, None)), None);
    assert_eq!(damaged(state(Ok(SERVING), false, Some("full"))), None);
    assert_eq!(damaged(state(Ok(SERVING), false, None)), Some(Kind::CopyBehind));
    assert_eq!(damaged(state(Ok((1, 7)), true, Some("full"))), Some(Kind::CopyBehind));
    assert_eq!(damaged(state(Err("no answer"), false, Some("full"))), Some(Kind::NotConverged));
}

#[test]
fn a_copy_in_a_sound_folder_is_local_current_and_untroubled() {
    let sound = |state| kind(&state, Some(SERVING), false);
    assert_eq!(sound(state(Ok(SERVING), true, None)), None);
    assert_eq!(sound(state(Ok((3, 6)), true, None)), Some(Kind::CopyBehind));
    assert_eq!(sound(state(Ok(SERVING), false, None)), Some(Kind::NotConverged));
    assert_eq!(sound(state(Ok(SERVING), true, Some("full"))), Some(Kind::NotConverged));
    assert_eq!(judge_state(None, Some(SERVING), false).unwrap().0, Kind::NotConverged);
}

#[test]
fn a_copy_of_a_removed_store_says_that_there_is_no_such_store() {
    for is_damaged in [false, true] {
        let removed = |state| kind(&state, None, is_damaged);
        assert_eq!(removed(state(Err(UNKNOWN_STORE), false, Some("removed"))), None);
        assert_eq!(removed(state(Ok(SERVING), true, Some("removed"))), Some(Kind::RemovedStoreAnswered));
        assert_eq!(removed(state(Err(UNKNOWN_STORE), true, None)), Some(Kind::RemovedStoreAnswered));
        assert_eq!(removed(state(Err("no answer"), false, None)), Some(Kind::RemovedStoreAnswered));
    }
}

#[test]
fn a_folder_has_files_but_none_that_the_nodes_have_dropped() {
    let is_found = |present: &str, kept: &str, suspects| {
        let files = |names: &str| -> BTreeSet<String> { names.chars().map(String::from).collect() };
        judge_folder(&files(present), &files(kept), suspects).is_some()
    };
    assert!(!is_found("ab", "abc", 0));
    assert!(!is_found("", "", 0));
    assert!(is_found("ab", "bc", 0));
    assert!(is_found("a", "", 0));
    assert!(is_found("", "a", 0));
    assert!(is_found("a", "a", 1));
}

#[test]
fn a_child_that_crashes_hangs_or_raises_is_found() {
    assert_eq!(judge_child(0), None);
    for (code, words) in [(-11, "died of signal 11"), (-14, "hung"), (1, "ended with code 1")] {
        assert_eq!(judge_child(code), Some((Kind::ChildDied, format!("a child {words}"))));
    }
}
