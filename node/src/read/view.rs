//! The version that answers a request, and one table of it.

use std::sync::Arc;
use std::time::Duration;

use lockstep_proto::v1::{self, Origin};
use lockstep_read::Shaping;
use lockstep_rollout::{Follower, Kept, Placed};
use lockstep_rows::Shape;
use lockstep_shelf::{LocalVersion, Shelf};
use tonic::Status;

use crate::metrics::Reads;
use crate::state::{Readable, State, TableState};

/// The version that answers all of one request, whichever tables it reads.
#[derive(Clone)]
pub struct Choice {
    pub origin: Origin,
    /// As it was when the version was chosen.
    pub(super) state: Arc<State>,
    /// Among the state's versions.
    pub(super) position: usize,
    /// For this choice, out of the request's [`WAIT_LIMIT`](super::WAIT_LIMIT).
    pub(super) waited: Duration,
}

impl Choice {
    #[inline]
    pub(super) fn readable(&self) -> &Readable {
        &self.state.versions[self.position]
    }

    #[inline]
    pub(super) fn kept(&self) -> &Kept {
        &self.readable().kept
    }

    pub(super) fn follower(&self) -> &Follower {
        &self.state.follower
    }

    /// Not so on a channel.
    #[inline]
    pub(super) fn is_serving(&self) -> bool {
        self.origin.epoch != 0 && self.position == 0
    }

    /// Of the table at this position among the version's.
    #[inline]
    pub(super) fn into_view(self, position: usize, shelf: &Shelf) -> View {
        let table = &self.kept().tables[position].table;
        let (local, record_bytes) =
            (shelf.version_or_outline(&table.digest), (table.bytes / table.records.max(1)) as usize);
        View { choice: self, local, position, record_bytes }
    }
}

/// One table of the chosen version.
#[derive(Clone)]
pub struct View {
    pub choice: Choice,
    /// Absent until the node has the manifest.
    pub local: Option<Arc<LocalVersion>>,
    pub(super) position: usize,
    pub(super) record_bytes: usize,
}

impl View {
    #[inline]
    pub(super) fn placed(&self) -> &Placed {
        &self.choice.kept().tables[self.position]
    }

    #[inline]
    pub(super) fn table(&self) -> &TableState {
        &self.choice.readable().tables[self.position].0
    }

    /// The table's counts in all versions, and in this one.
    #[inline]
    pub(super) fn counts(&self) -> [&Reads; 2] {
        let (table, in_version) = &self.choice.readable().tables[self.position];
        [&table.metrics.reads, in_version]
    }

    /// Of the rows that a read of typed rows gives.
    pub fn shape(&self, transform: Option<&v1::Transform>) -> Result<Arc<Shape>, Status> {
        let local = self.local.as_ref().ok_or_else(lacks_manifest)?;
        Shaping::shape_of_rows(transform, local.row_type.as_deref())
    }
}

/// None where its one table has no name.
pub(super) fn tables_of(kept: &Kept) -> Vec<v1::Table> {
    let named = kept.tables.iter().map(|placed| &placed.table).filter(|table| !table.name.is_empty());
    named.map(|table| v1::Table { name: table.name.clone(), digest: table.digest.clone() }).collect()
}

pub(super) fn lacks_manifest() -> Status {
    Status::unavailable("the node is still fetching the manifest")
}
