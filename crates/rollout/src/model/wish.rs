//! What the user asks for: versions, and the cluster to serve them.

use educe::Educe;

use crate::{Bars, Checks, Terms};

/// As a replica count, this asks for as many as there are nodes. `Store`s hold it.
pub const EVERY_NODE: u8 = u8::MAX;

/// One StoreVersion's spec.
#[derive(Clone, Debug, Educe, PartialEq, Eq)]
#[educe(Default)]
pub struct Wish {
    pub number: i64,
    pub url: String,
    pub digest: Option<String>,
    /// When absent: 2, or 1 on a one-node cluster.
    pub replicas: Option<u8>,
    #[educe(Default = 1)]
    pub retain: usize,
    pub max_unavailable: u16,
    pub hold: bool,
    /// Unix time. Until then the version counts as held.
    pub activate_after_ms: Option<u64>,
    pub checks: Checks,
    /// How long a wait may go without progress before it counts as stalled.
    #[educe(Default = DEFAULT_PROGRESS_DEADLINE_MS)]
    pub progress_deadline_ms: u64,
    /// What `lockstep rollback` left on the object. It concerns the whole store.
    pub bars: Option<Bars>,
    /// Absent unless the wish is a tenant's.
    pub terms: Option<Terms>,
}

impl Wish {
    /// A wish with the defaults of the StoreVersion resource.
    pub fn new(number: i64, url: impl Into<String>) -> Self {
        Self { number, url: url.into(), ..Self::default() }
    }

    /// Whether the version may not be chosen at this Unix time.
    pub fn is_held(&self, now_ms: u64) -> bool {
        self.hold || self.activate_after_ms.is_some_and(|time_ms| now_ms < time_ms)
    }
}

pub(crate) const DEFAULT_PROGRESS_DEADLINE_MS: u64 = 600_000;

/// The cluster as it is and as it should be.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Topology {
    /// One entry for each node that the spec asks for: its zone, empty where there are no zones, or
    /// `None` while its pod is not scheduled.
    pub zones: Vec<Option<String>>,
    /// How many nodes exist. More than the spec asks for while a scale-down moves data off the rest.
    pub running: u16,
}

impl Topology {
    /// A cluster of a steady size, with no zones.
    pub fn flat(nodes: u16) -> Self {
        Self { zones: vec![Some(String::new()); nodes.into()], running: nodes }
    }
}
