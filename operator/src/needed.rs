//! The built folders that stores still need, which pruning leaves alone.

use std::collections::BTreeSet;

use lockstep_rollout::{Record, Wish};

use crate::resources::{Store, StoreVersion, UnreadableRecord};

#[derive(Debug, Default)]
pub struct Needed {
    /// Each URL, with its digest if that is known.
    pub sources: BTreeSet<(String, Option<String>)>,
    /// The digests that a rollback could go to: they have served, and are not barred.
    pub proven: BTreeSet<String>,
}

impl Needed {
    pub fn by(versions: &[StoreVersion], stores: &[Store]) -> Result<Self, UnreadableRecord> {
        let records = stores.iter().map(|store| store.spec.record()).collect::<Result<Vec<_>, _>>()?;
        Ok(Self::of(versions.iter().map(|it| it.spec.wish(&it.metadata, None)), records))
    }

    /// Table by table, since a version may use the folder of a much older one.
    pub(crate) fn of(
        wishes: impl IntoIterator<Item = Wish>,
        records: impl IntoIterator<Item = Record>,
    ) -> Self {
        let (mut needed, mut wishes) = (Self::default(), Vec::from_iter(wishes));
        for record in records {
            let proven = record.served().filter(|&served| record.bar_on(&served.into()).is_none());
            needed.proven.extend(proven.flat_map(|served| record.sources_of(served)).map(|it| it.digest));
            // A rollback that waits for its fetch has no place in the plan yet.
            wishes.extend(record.stand_in(&[], 0));
            needed
                .sources
                .extend(record.plan.tables().map(|it| (it.table.url.clone(), Some(it.table.digest.clone()))));
        }
        needed.sources.extend(wishes.into_iter().flat_map(|wish| wish.tables).map(|it| (it.url, it.digest)));
        needed
    }
}
