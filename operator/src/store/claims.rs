//! Which StoreVersions may speak for a store. A Role can limit someone to an object's name, and not to `spec.store`.

use std::sync::Arc;

use lockstep_rollout::Record;

use crate::resources::{ConditionType, STORE_TAKEN};
use crate::seen::SeenVersion;

type Versions = Vec<Arc<SeenVersion>>;

/// Those that count, and those that would take the store from them. The first verdict on an object stands.
pub(super) fn sort(store: &str, versions: Versions, record: Option<&Record>) -> (Versions, Versions) {
    let is_new = |version: &SeenVersion| version.status.conditions.get(ConditionType::Ready).is_none();
    let is_rightful =
        |version: &SeenVersion| version.name().contains(store) || !is_new(version) && !is_left_out(version);
    let highest = versions.iter().filter(|version| is_rightful(version)).map(|version| number(version)).max();
    // A restore makes every object new, and leaving out the one that serves would roll the store back.
    let serving = record.and_then(|record| record.served().next()).map(|served| served.number);
    let is_needed =
        |version: &SeenVersion| highest.is_none_or(|highest| highest < serving && number(version) == serving);
    versions.into_iter().partition(|version| is_rightful(version) || is_new(version) && is_needed(version))
}

pub(super) fn is_left_out(version: &SeenVersion) -> bool {
    version.status.conditions.holding(ConditionType::Stalled).is_some_and(|stall| stall.reason == STORE_TAKEN)
}

fn number(version: &SeenVersion) -> Option<i64> {
    version.spec.as_ref().ok().map(|spec| spec.version)
}
