//! Which StoreVersions may speak for a store. A Role can limit someone to an object's name, and not to `spec.store`.

use std::sync::Arc;

use lockstep_rollout::Record;

use crate::resources::{ConditionType, STORE_TAKEN};
use crate::seen::SeenVersion;
use crate::status::{Obstacle, Standing};

type Versions = Vec<Arc<SeenVersion>>;

/// Those that count, and the newcomers that would take the store from them, each with its standing.
pub(super) fn sort(
    store: &str,
    versions: Versions,
    record: Option<&Record>,
) -> (Versions, Vec<(Arc<SeenVersion>, Standing)>) {
    let (mut rightful, newcomers): (Versions, Versions) =
        versions.into_iter().partition(|version| version.name().contains(store) || was_let_in(version));
    let Some(holder) = rightful.first().map(|version| version.name().to_owned()) else {
        return (newcomers, Vec::new());
    };

    // A restore makes every object new, and leaving out the one that serves would roll the store back.
    let number = |version: &SeenVersion| version.spec.as_ref().ok().map(|spec| spec.version);
    let serving = record.and_then(|record| record.served().next()).map(|served| served.number);
    let unclaimed = serving.filter(|_| rightful.iter().all(|version| number(version) < serving));
    let (restored, taking): (Versions, Versions) =
        newcomers.into_iter().partition(|version| unclaimed.is_some() && number(version) == unclaimed);
    rightful.extend(restored);
    let message = format!(
        "store {store} belongs to StoreVersion {holder}; delete this object, and apply it again with another spec.store, \
         or under a name that contains {store:?}"
    );
    let standing = Standing::stalled(Obstacle::StoreTaken, message);
    (rightful, taking.into_iter().map(|version| (version, standing.clone())).collect())
}

/// Its store cannot have changed since.
fn was_let_in(version: &SeenVersion) -> bool {
    version.status.conditions.get(ConditionType::Ready).is_some_and(|ready| ready.reason != STORE_TAKEN)
}
