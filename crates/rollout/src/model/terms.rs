//! What a tenant's wish is held to, on a cluster that teams share.

use std::collections::BTreeMap;

use crate::{Kept, Placement, Plan};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Terms {
    /// Why the wish's URL is not the tenant's to use, if it is not.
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
    /// The size of every replica of every version. Versions with one digest share their files.
    pub fn disk_bytes(&self) -> u64 {
        let replicas = |kept: &Kept| kept.placements().map(Placement::replicas).max().unwrap_or(0);
        // After the swap, the versions that have served take on the new one's count.
        let coming = self.target.as_ref().map_or(0, replicas);
        let served = self.serving.iter().chain(&self.retained).map(|kept| (kept, coming));
        let mut sizes = BTreeMap::new();
        for (kept, least) in served.chain(self.target.iter().chain(&self.held).map(|kept| (kept, 0))) {
            let size = sizes.entry(&kept.version.digest).or_insert(0);
            *size = kept.version.bytes.saturating_mul(replicas(kept).max(least).into()).max(*size);
        }
        sizes.into_values().fold(0, u64::saturating_add)
    }
}
