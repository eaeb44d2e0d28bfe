//! What the user asks for: versions, and the cluster to serve them.

use educe::Educe;

use crate::model::version::joint_url;
use crate::{Bars, Checks, Terms, joint_digest};

/// As a replica count, this asks for as many as there are nodes. `Store`s hold it.
pub const EVERY_NODE: u8 = u8::MAX;

/// One StoreVersion's spec.
#[derive(Clone, Debug, Educe, PartialEq, Eq)]
#[educe(Default)]
pub struct Wish {
    pub number: i64,
    /// At least one, each with a name of its own. A spec's `source` is a table with the empty name.
    pub tables: Vec<TableWish>,
    /// Whether the version may lack a table that the serving one has.
    pub may_remove_tables: bool,
    /// It serves only the readers who ask for this.
    pub channel: Option<String>,
    #[educe(Default = 1)]
    pub retain: usize,
    pub max_unavailable: u16,
    pub hold: bool,
    /// Unix time. Until then the version counts as held.
    pub activate_after_ms: Option<u64>,
    /// How long a wait may go without progress before it counts as stalled.
    #[educe(Default = DEFAULT_PROGRESS_DEADLINE_MS)]
    pub progress_deadline_ms: u64,
    /// What `lockstep rollback` left on the object. It concerns the whole store.
    pub bars: Option<Bars>,
    /// Absent unless the wish is a tenant's.
    pub terms: Option<Terms>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TableWish {
    pub name: String,
    pub url: String,
    pub digest: Option<String>,
    /// Of the table that it was built from. Only the history takes note of it.
    pub snapshot: Option<String>,
    /// When absent: 2, or 1 on a one-node cluster.
    pub replicas: Option<u8>,
    pub checks: Checks,
}

impl Wish {
    /// A wish with the defaults of the StoreVersion resource.
    pub fn new(number: i64, url: impl Into<String>) -> Self {
        Self {
            number,
            tables: vec![TableWish { url: url.into(), ..TableWish::default() }],
            ..Self::default()
        }
    }

    pub fn table(&self, name: &str) -> Option<&TableWish> {
        self.tables.iter().find(|table| table.name == name)
    }

    /// With named tables, as in `items=7,users=42`.
    pub(crate) fn snapshot(&self) -> Option<String> {
        let of_table = |TableWish { name, snapshot, .. }: &TableWish| match (&**name, snapshot.as_ref()?) {
            ("", snapshot) => Some(snapshot.clone()),
            (name, snapshot) => Some(format!("{name}={snapshot}")),
        };
        Some(Vec::from_iter(self.tables.iter().filter_map(of_table)).join(",")).filter(|all| !all.is_empty())
    }

    /// As [`crate::Version::url`].
    pub fn url(&self) -> String {
        joint_url(self.tables.iter().map(|table| (&*table.name, &*table.url)))
    }

    /// The version's, if each table gives its own.
    pub fn digest(&self) -> Option<String> {
        let digests = self.tables.iter().map(|table| Some((&*table.name, table.digest.as_deref()?)));
        digests.collect::<Option<Vec<_>>>().map(joint_digest)
    }

    /// The earliest form of a plan that can hold it.
    pub(crate) fn plan_format(&self) -> u16 {
        if self.channel.is_none() && self.table("").is_some() { 1 } else { crate::PLAN_FORMAT }
    }

    pub(crate) fn replicas_of(&self, table: &str) -> Option<u8> {
        self.table(table)?.replicas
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
