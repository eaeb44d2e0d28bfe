//! A version as the nodes keep it: each of its tables under a placement.

use serde::{Deserialize, Serialize};

use crate::{Comparison, Placement, Table, Version};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Kept {
    /// Follows from the tables.
    pub version: Version,
    /// At least one, in the order of their names.
    pub tables: Vec<Placed>,
}

/// A table that the nodes keep on disk, and where.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Placed {
    pub table: Table,
    /// Reads follow this.
    pub placement: Placement,
    /// What replaces `placement` once it is staged. Until then nodes keep both shares.
    pub moving_to: Option<Placement>,
    /// The replica count that the user asked for, which outlives the StoreVersion.
    pub replicas: Option<u8>,
    /// Whether `placement` has been staged, so that it is worth keeping during a move.
    pub staged: bool,
    /// With the version that served when this one was staged. Kept, so that a refusal does not come and go with
    /// the traffic.
    pub comparison: Option<Comparison>,
}

/// A table under one of its placements.
pub(crate) type Share<'a> = (&'a Table, &'a Placement);

/// Names the files that one table under one placement puts on a node.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ShareId {
    pub digest: String,
    pub placement: u64,
}

impl ShareId {
    pub fn new(table: &Table, placement: &Placement) -> Self {
        Self { digest: table.digest.clone(), placement: placement.fingerprint() }
    }
}

impl Placed {
    /// Not staged yet.
    pub fn new(table: Table, placement: Placement) -> Self {
        Self { table, placement, moving_to: None, replicas: None, staged: false, comparison: None }
    }

    pub fn placements(&self) -> impl DoubleEndedIterator<Item = &Placement> {
        std::iter::once(&self.placement).chain(&self.moving_to)
    }

    /// Where it is, or will be after its move.
    pub fn destination(&self) -> &Placement {
        self.moving_to.as_ref().unwrap_or(&self.placement)
    }

    pub fn share(&self) -> ShareId {
        ShareId::new(&self.table, &self.placement)
    }
}

impl Kept {
    pub fn new(number: i64, mut tables: Vec<Placed>) -> Self {
        tables.sort_by(|one, other| one.table.name.cmp(&other.table.name));
        Self { version: Version::of(number, tables.iter().map(|placed| &placed.table)), tables }
    }

    /// The empty name finds the table of a version that names none.
    #[inline]
    pub fn table(&self, name: &str) -> Option<&Placed> {
        self.tables.iter().find(|placed| placed.table.name == name)
    }

    pub fn has_named_tables(&self) -> bool {
        self.table("").is_none()
    }

    pub fn placements(&self) -> impl Iterator<Item = &Placement> {
        self.tables.iter().flat_map(Placed::placements)
    }

    /// Nodes `0..nodes` are the members of the placements that reads follow.
    #[inline]
    pub fn nodes(&self) -> u16 {
        self.tables.iter().map(|placed| placed.placement.nodes()).max().unwrap_or(0)
    }

    pub fn is_staged(&self) -> bool {
        self.tables.iter().all(|placed| placed.staged)
    }

    /// Whether this is that version, from whichever folders.
    pub fn is(&self, version: &Version) -> bool {
        (self.version.number, &self.version.digest) == (version.number, &version.digest)
    }

    /// What reads follow.
    pub(crate) fn shares(&self) -> Vec<Share<'_>> {
        self.tables.iter().map(|placed| (&placed.table, &placed.placement)).collect()
    }
}
