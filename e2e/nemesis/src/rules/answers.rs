//! Judges one answer by itself: G1, G6, and the part of G4 that needs no record.

use std::collections::BTreeSet;

use tonic::Code;

use crate::data::{GOOD, Question, Shape, Store, VERSIONS};
use crate::findings::{Finding, Kind};
use crate::wire::{Failure, Origin};

/// What must have come from one version.
#[derive(Clone, Debug)]
pub struct Seen {
    pub store: Store,
    /// Redis names only the version of a connection's last read.
    pub origin: Option<Origin>,
    pub items: Vec<Item>,
}

pub type Item = (Question, Option<String>);

/// What the reader knew.
#[derive(Clone, Copy, Debug, Default)]
pub struct Context {
    pub pinned: Option<i64>,
    /// The store has been removed at some time, which a node may or may not have heard.
    pub may_be_gone: bool,
    pub is_redis: bool,
}

pub fn judge(seen: &Seen, context: Context) -> Option<Finding> {
    let Seen { store, origin, items } = seen;
    let fits = |version: i64, (question, answer): &Item| store.answer(version, question) == *answer;
    let fits_all = |version: i64| items.iter().all(|item| fits(version, item));
    let named = origin.map(|origin| origin.version).or(context.pinned);
    if context.pinned.is_some_and(|pinned| named != Some(pinned)) {
        return Some((Kind::MixedVersions, format!("{origin:?} answered a pin to {:?}", context.pinned)));
    }
    let is_default = |(question, answer): &Item| {
        let question = as_default(*store, question);
        context.is_redis && GOOD.iter().any(|&version| Store::DEFAULT.answer(version, &question) == *answer)
    };
    // A count from the default store can look like any version's, so the origin must tell.
    let may_be_default = || origin.is_none() && items.iter().all(is_default);
    // The good ones first, since a count alone may fit several versions.
    let mut candidates =
        GOOD.into_iter().chain(VERSIONS).filter(|&one| named.is_none_or(|named| one == named));
    match candidates.find(|&version| fits_all(version)) {
        Some(version) if context.pinned.is_some() || GOOD.contains(&version) => return None,
        Some(version) if !may_be_default() => {
            return Some((Kind::RefusedVersionServed, format!("version {version} of {store} answered")));
        }
        _ => {}
    }

    let is_own = |item: &Item| VERSIONS.into_iter().any(|version| fits(version, item));
    if let Some((question, answer)) = items.iter().find(|item| !is_own(item) && !is_default(item)) {
        return Some((Kind::WrongAnswer, format!("{question:?} gave {answer:?} with {origin:?}")));
    }
    if let Some((question, answer)) = items.iter().find(|item| !is_own(item) || may_be_default()) {
        let words = format!("the default store answered {question:?} of {store} with {answer:?}");
        return Some((Kind::WrongStore, words));
    }

    // Only a value that was found tells its version, and only if no other version has it.
    let found = items.iter().filter(|item| matches!(item, (Question::Value(..), Some(_))));
    let versions: BTreeSet<i64> = found
        .map(|item| Vec::from_iter(VERSIONS.into_iter().filter(|&version| fits(version, item))))
        .filter_map(|versions| (versions.len() == 1).then(|| versions[0]))
        .chain(named)
        .collect();
    let odd = items.iter().find(|item| versions.first().is_none_or(|&version| !fits(version, item)));
    let is_hidden = versions.len() == 1 && matches!(odd, Some((Question::Value(..), None)));
    let kind = if is_hidden { Kind::WrongAnswer } else { Kind::MixedVersions };
    Some((kind, format!("an answer of versions {versions:?} came with {origin:?}, and has {odd:?}")))
}

/// What a Redis command would ask of the default store, if a node took the prefix for part of the key.
fn as_default(store: Store, question: &Question) -> Question {
    let whole = |key: &String| format!("{store}:{key}");
    match question {
        Question::Value(key, _) => Question::Value(whole(key), Shape::Whole),
        Question::Length(key) => Question::Length(whole(key)),
        Question::Exist(keys) => Question::Exist(keys.iter().map(whole).collect()),
        Question::Records => Question::Records,
    }
}

/// A valid request may fail for now, but must not be told that it is wrong or that its store is unknown.
/// A pin may outlive its version, and so may a scan or a snapshot: `holds_a_version`.
pub fn judge_failure(failure: &Failure, context: Context, holds_a_version: bool) -> Option<Finding> {
    let may_be_unknown = context.may_be_gone || context.pinned.is_some() || holds_a_version;
    let is_wrong = match failure {
        Failure::Broken(_) => false,
        Failure::Malformed(_) | Failure::Refused(Code::InvalidArgument | Code::OutOfRange, _) => true,
        Failure::Refused(Code::NotFound, _) => !context.may_be_gone,
        Failure::Refused(Code::FailedPrecondition, _) => !may_be_unknown,
        Failure::Refused(_, words) => context.is_redis && words.starts_with("ERR") && !may_be_unknown,
    };
    is_wrong.then(|| (Kind::WrongAnswer, failure.to_string()))
}
