//! What readers see of a store at one moment: its follower, and what the node keeps beside each readable table.

use std::collections::BTreeMap;
use std::sync::Arc;

use lockstep_format::{is_same_name, join_name};
use lockstep_rollout::{Follower, Kept};

use crate::hits::HitSample;
use crate::metrics::{Reads, TableMetrics};

/// It lasts across versions, for as long as any that can be read has a table of its name.
#[derive(Default)]
pub struct TableState {
    /// As readers name it: `recs/users`.
    pub name: String,
    pub metrics: TableMetrics,
    pub hits: HitSample,
}

pub struct Readable {
    pub kept: Kept,
    /// For each table of `kept`: its state, and the reads of it in this version.
    pub tables: Vec<(Arc<TableState>, Arc<Reads>)>,
}

pub struct State {
    pub follower: Arc<Follower>,
    /// In the order of [`Follower::readable`].
    pub versions: Vec<Readable>,
    /// By their names within the store.
    pub tables: BTreeMap<String, Arc<TableState>>,
}

impl State {
    /// Takes over from `before` what the follower still has a use for.
    pub fn new(follower: Follower, before: Option<&Self>) -> Self {
        let (store, mut tables, mut versions) = (&follower.instruction().store, BTreeMap::new(), Vec::new());
        for kept in follower.readable() {
            let mut own = Vec::new();
            for name in kept.tables.iter().map(|placed| &placed.table.name) {
                let new = || Arc::new(TableState { name: join_name(store, name), ..TableState::default() });
                let carried =
                    || before.and_then(|before| before.tables.get(name).cloned()).unwrap_or_else(new);
                let mut earlier = versions.iter().chain(before.iter().flat_map(|before| &before.versions));
                let reads = earlier.find_map(|other: &Readable| other.reads_of(kept.version.number, name));
                own.push((
                    tables.entry(name.clone()).or_insert_with(carried).clone(),
                    reads.unwrap_or_default(),
                ));
            }
            versions.push(Readable { kept: kept.clone(), tables: own });
        }
        Self { follower: Arc::new(follower), versions, tables }
    }

    pub fn serves(&self) -> bool {
        self.follower.instruction().plan.serving.is_some()
    }
}

impl Readable {
    #[inline]
    pub fn position_of(&self, table: &str) -> Option<usize> {
        self.kept.tables.iter().position(|placed| is_same_name(&placed.table.name, table))
    }

    fn reads_of(&self, number: i64, table: &str) -> Option<Arc<Reads>> {
        (self.kept.version.number == number).then(|| Some(self.tables[self.position_of(table)?].1.clone()))?
    }
}
