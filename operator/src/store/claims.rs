//! Which StoreVersions may speak for a store. A Role can limit someone to an object's name, and not to `spec.store`.

use std::sync::Arc;

use lockstep_rollout::Record;

use crate::seen::SeenVersion;

type Versions = Vec<Arc<SeenVersion>>;

/// Those that count, and those that would take the store from them. The first verdict on an object stands.
pub(super) fn sort(versions: Versions, record: &Record) -> (Versions, Versions) {
    let highest = versions.iter().filter(|version| is_rightful(version)).map(|version| number(version)).max();
    // A restore makes every object new, and leaving out the one that serves would roll the store back.
    let serving = record.served().next().map(|served| served.number);
    let is_needed =
        |version: &SeenVersion| highest.is_none_or(|highest| highest < serving && number(version) == serving);
    versions.into_iter().partition(|version| is_rightful(version) || is_needed(version))
}

/// Only an object that was let in has the store in its status.
pub(super) fn is_rightful(version: &SeenVersion) -> bool {
    version.name().contains(&version.key().store) || version.status.store.is_some()
}

fn number(version: &SeenVersion) -> Option<i64> {
    version.spec.as_ref().ok().map(|spec| spec.version)
}
