//! What an embedded copy, its folder and its forked children must come to, once the cluster is at rest.

use std::collections::BTreeSet;

use crate::findings::{Finding, Kind};

/// The failure of a read that was told so.
pub const UNKNOWN_STORE: &str = "unknown store";

/// A copy's last read, and its `status()` after that.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct State {
    /// The version and the epoch that answered, or why none did.
    pub read: Result<(i64, u64), String>,
    pub is_local: bool,
    pub trouble: Option<String>,
}

/// `serving` is a version and its epoch, or `None` for a removed store.
pub fn judge_state(state: Option<&State>, serving: Option<(i64, u64)>, is_damaged: bool) -> Option<Finding> {
    let Some(state @ State { read, is_local, trouble }) = state else {
        return Some((Kind::NotConverged, "it has read nothing".into()));
    };
    let (kind, words) = match (serving, read) {
        (None, Err(failure)) if failure == UNKNOWN_STORE && !is_local => return None,
        (None, _) => (Kind::RemovedStoreAnswered, "the store is removed"),
        (Some(_), Err(_)) => (Kind::NotConverged, "its reads fail"),
        (Some(serving), Ok(read)) if serving != *read => (Kind::CopyBehind, "it reads what no longer serves"),
        _ if is_damaged && (*is_local || trouble.is_some()) => return None,
        _ if is_damaged => (Kind::CopyBehind, "it reads from the cluster and names no trouble"),
        _ if *is_local && trouble.is_none() => return None,
        _ => (Kind::NotConverged, "its folder is sound, and it has not recovered"),
    };
    Some((kind, format!("{words}: {state:?}, while {serving:?} serves")))
}

/// For a sound folder. `kept` has the files of all versions that the nodes keep, and so none for a removed store.
pub fn judge_folder(present: &BTreeSet<String>, kept: &BTreeSet<String>, suspects: usize) -> Option<Finding> {
    let left_over: Vec<&String> = present.difference(kept).collect();
    let words = if let Some(first) = left_over.first() {
        format!("{} files are of no version that the nodes keep, such as {first}", left_over.len())
    } else if present.is_empty() && !kept.is_empty() {
        "the folder has no files".into()
    } else if suspects > 0 {
        format!("{suspects} files are still suspect")
    } else {
        return None;
    };
    Some((Kind::Disk, words))
}

/// Takes Python's exit code of a forked child.
pub fn judge_child(code: i32) -> Option<Finding> {
    const SIGALRM: i32 = 14;
    let words = match -code {
        0 => return None,
        SIGALRM => "a child hung".into(),
        signal @ 1.. => format!("a child died of signal {signal}"),
        _ => format!("a child ended with code {code}"),
    };
    Some((Kind::ChildDied, words))
}
