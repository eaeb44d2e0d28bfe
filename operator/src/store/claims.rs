//! Which StoreVersions may speak for a store. A Role can limit someone to an object's name, and not to `spec.store`.

use std::sync::Arc;

use lockstep_rollout::Record;

use crate::seen::SeenVersion;

type Versions = Vec<Arc<SeenVersion>>;

/// Those that count, and those that would take the store from them. The first verdict on an object stands.
pub(super) fn sort(versions: Versions, record: &Record) -> (Versions, Versions) {
    let is_free = !versions.iter().any(|version| is_rightful(version) && version.spec.is_ok());
    let highest =
        versions.iter().filter(|version| is_rightful(version)).filter_map(|version| number(version)).max();
    // A restore makes every object new, and leaving out the one that serves would roll the store back.
    let serving = record.served().next().map(|served| served.number);
    let is_needed = |version: &SeenVersion| is_free || highest < serving && number(version) == serving;
    versions.into_iter().partition(|version| is_rightful(version) || is_needed(version))
}

/// Only an object that was let in has the store in its status.
pub(super) fn is_rightful(version: &SeenVersion) -> bool {
    version.name().contains(&version.key().store) || version.status.store.is_some()
}

/// Under which it asks to serve everyone.
fn number(version: &SeenVersion) -> Option<i64> {
    version.spec.as_ref().ok().filter(|spec| spec.channel.is_none()).map(|spec| spec.version)
}
