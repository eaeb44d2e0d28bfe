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
    /// The size of every replica of every version. Tables with one digest share their files.
    pub fn disk_bytes(&self) -> u64 {
        let replicas = |placed: &Placed| placed.placements().map(Placement::replicas).max().unwrap_or(0);
        // After the swap, the versions that have served take on the new one's counts.
        let coming = |name: &str| self.target.as_ref().and_then(|kept| kept.table(name)).map_or(0, replicas);
        let served = self.serving.iter().chain(&self.retained).flat_map(|kept| &kept.tables);
        let served = served.map(|placed| (placed, coming(&placed.table.name)));
        let mut sizes = BTreeMap::new();
        for (placed, least) in served.chain(self.tables().map(|placed| (placed, 0))) {
            let size = sizes.entry(&placed.table.digest).or_insert(0);
            *size = placed.table.bytes.saturating_mul(replicas(placed).max(least).into()).max(*size);
        }
        sizes.into_values().fold(0, u64::saturating_add)
    }
}
