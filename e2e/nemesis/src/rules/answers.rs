//! Judges one answer by itself: G1, G6, and the part of G4 that needs no record.

use std::collections::BTreeSet;

use tonic::Code;

use crate::data::{Channel, GOOD, NEVER_PROMOTED, Question, Shape, Store, Table, VERSIONS, may_serve};
use crate::findings::{Finding, Kind};
use crate::wire::{Failure, Origin};

/// What must have come from one version.
#[derive(Clone, Debug)]
pub struct Seen {
    pub store: Store,
    /// One for each read that names its version. Redis names only that of a connection's last read.
    pub origins: Vec<Origin>,
    pub items: Vec<Item>,
}

pub type Item = (Table, Question, Option<String>);

impl Seen {
    /// Joins the reads of one request, so that each store's are judged together.
    pub fn by_store(reads: impl IntoIterator<Item = Self>) -> Vec<Self> {
        let mut parts: Vec<Self> = Vec::new();
        for read in reads {
            match parts.iter_mut().find(|part| part.store == read.store) {
                Some(part) => part.extend(read),
                None => parts.push(read),
            }
        }
        parts
    }

    pub fn extend(&mut self, other: Self) {
        self.origins.extend(other.origins);
        self.items.extend(other.items);
    }

    pub fn origin(&self) -> Option<Origin> {
        self.origins.first().copied()
    }

    pub fn is_across_tables(&self) -> bool {
        self.items.iter().any(|(table, ..)| *table != self.items[0].0)
    }
}

/// What the reader knew.
#[derive(Clone, Copy, Debug, Default)]
pub struct Context {
    pub pinned: Option<i64>,
    pub channel: Channel,
    /// The store has been removed at some time, which a node may or may not have heard. Or some versions lack the table.
    pub may_be_gone: bool,
    pub is_redis: bool,
}

pub fn judge(seen: &Seen, context: Context) -> Option<Finding> {
    let (Seen { store, origins, items }, origin) = (seen, seen.origin());
    if origins.windows(2).any(|pair| (pair[0].version, pair[0].epoch) != (pair[1].version, pair[1].epoch)) {
        return Some((Kind::MixedVersions, format!("one request was answered by {origins:?}")));
    }
    let fits = |version: i64, (table, question, answer): &Item| {
        table.is_in(version) && table.answer(version, question) == *answer
    };
    let fits_all = |version: i64| items.iter().all(|item| fits(version, item));
    let named = origin.map(|origin| origin.version).or(context.pinned);
    if context.pinned.is_some_and(|pinned| named != Some(pinned)) {
        return Some((Kind::MixedVersions, format!("{origin:?} answered a pin to {:?}", context.pinned)));
    }
    let is_default = |(table, question, answer): &Item| {
        let (default, question) = (Store::DEFAULT.first_table(), as_default(*table, question));
        context.is_redis && GOOD.iter().any(|&version| default.answer(version, &question) == *answer)
    };
    // A count from the default store can look like any version's, so the origin must tell.
    let may_be_default = || origin.is_none() && items.iter().all(is_default);
    // Those that may serve first, since a count or an unchanged table may fit several versions.
    let allowed = VERSIONS.into_iter().filter(|&version| may_serve(version, context.channel));
    let mut candidates = allowed.chain(VERSIONS).filter(|&one| named.is_none_or(|named| one == named));
    match candidates.find(|&version| fits_all(version)) {
        Some(version) if context.pinned.is_some() || may_serve(version, context.channel) => return None,
        Some(NEVER_PROMOTED) if !may_be_default() => {
            let words = format!("version {NEVER_PROMOTED} of {store} answered channel {:?}", context.channel);
            return Some((Kind::ChannelLeaked, words));
        }
        Some(version) if !may_be_default() => {
            return Some((Kind::RefusedVersionServed, format!("version {version} of {store} answered")));
        }
        _ => {}
    }

    let is_own = |item: &Item| VERSIONS.into_iter().any(|version| fits(version, item));
    if let Some((table, question, answer)) = items.iter().find(|item| !is_own(item) && !is_default(item)) {
        return Some((Kind::WrongAnswer, format!("{question:?} of {table} gave {answer:?} with {origin:?}")));
    }
    if let Some((table, question, answer)) = items.iter().find(|item| !is_own(item) || may_be_default()) {
        let words = format!("the default store answered {question:?} of {table} with {answer:?}");
        return Some((Kind::WrongStore, words));
    }

    // Only a value that was found tells its version, and only if no other version has it.
    let found = items.iter().filter(|item| matches!(item, (_, Question::Value(..), Some(_))));
    let versions: BTreeSet<i64> = found
        .map(|item| Vec::from_iter(VERSIONS.into_iter().filter(|&version| fits(version, item))))
        .filter_map(|versions| (versions.len() == 1).then(|| versions[0]))
        .chain(named)
        .collect();
    let odd = items.iter().find(|item| versions.first().is_none_or(|&version| !fits(version, item)));
    let is_hidden = versions.len() == 1 && matches!(odd, Some((_, Question::Value(..), None)));
    let kind = if is_hidden { Kind::WrongAnswer } else { Kind::MixedVersions };
    Some((kind, format!("an answer of versions {versions:?} came with {origin:?}, and has {odd:?}")))
}

/// What a Redis command would ask of the default store, if a node took the prefix for part of the key.
fn as_default(table: Table, question: &Question) -> Question {
    let whole = |key: &String| format!("{table}:{key}");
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
