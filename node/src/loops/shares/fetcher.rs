//! What the jobs and the sweep share.

use std::sync::Arc;

use lockstep_rollout::{Placement, Sweeper, Table};
use lockstep_shelf::Shelf;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::lanes::Lanes;
use crate::metrics::Metrics;
use crate::peers::Peers;
use crate::sources::Sources;
use crate::stores::Stores;
use crate::troubles::TroubleBook;

pub struct Fetcher {
    pub stores: Arc<Stores>,
    pub shelf: Arc<Shelf>,
    pub peers: Arc<Peers>,
    pub sources: Arc<Sources>,
    pub troubles: Arc<TroubleBook>,
    pub metrics: Arc<Metrics>,
    pub lanes: Lanes,
    /// A job has ended, or met trouble.
    pub news: Notify,
    pub sweeper: Mutex<Sweeper>,
    pub sweep_due: Notify,
}

impl Fetcher {
    /// The partitions of a share that are missing or suspect; `None` while the manifest is missing.
    pub fn lacking(&self, table: &Table, placement: &Placement) -> Option<Vec<u32>> {
        let local = self.shelf.version(&table.digest)?;
        let share = placement.partitions_of(self.stores.node);
        Some(share.filter(|&number| local.intact(number).is_none()).collect())
    }

    pub fn is_whole(&self, table: &Table, placement: &Placement) -> bool {
        self.lacking(table, placement).is_some_and(|lacking| lacking.is_empty())
    }
}
