//! What a tenant's wish is held to, on a cluster that teams share.

use std::collections::BTreeMap;

use crate::{Placed, Placement, Plan};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Terms {
    /// Why one of the wish's URLs is not the tenant's to use, if it is not.
    pub foreign_url: Option<String>,
    pub quota: Option<Quota>,
}

/// A limit on the [`Plan::disk_bytes`] of all a tenant's stores.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quota {
    pub limit_bytes: u64,
    /// What its other stores take.
    pub elsewhere_bytes: u64,
}

impl Quota {
    /// What this store may take.
    pub fn left_bytes(self) -> u64 {
        self.limit_bytes.saturating_sub(self.elsewhere_bytes)
    }
}

/// Which of its terms a wish breaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Breach {
    Source,
    Storage,
}

impl Plan {
    /// The size of every replica of every version. A table that several versions have unchanged counts once.
    pub fn disk_bytes(&self) -> u64 {
        let mut sizes = BTreeMap::new();
        for (Placed { table, .. }, replicas) in self.replica_counts() {
            // Under two names, the same files may lie on different nodes.
            let size = sizes.entry((&table.name, &table.digest)).or_insert(0);
            *size = table.bytes.saturating_mul(replicas.into()).max(*size);
        }
        sizes.into_values().fold(0, u64::saturating_add)
    }

    /// Each table, with the most replicas that it has or is about to get. One may come twice.
    pub(crate) fn replica_counts(&self) -> impl Iterator<Item = (&Placed, u8)> {
        let replicas = |placed: &Placed| placed.placements().map(Placement::replicas).max().unwrap_or(0);
        // After the swap, the versions that have served take on the new one's counts.
        let coming = move |placed: &Placed| Some(replicas(self.target.as_ref()?.table(&placed.table.name)?));
        let served = self.serving.iter().chain(&self.retained).flat_map(|kept| &kept.tables);
        let served = served.filter_map(move |placed| Some((placed, coming(placed)?)));
        served.chain(self.tables().map(move |placed| (placed, replicas(placed))))
    }
}
