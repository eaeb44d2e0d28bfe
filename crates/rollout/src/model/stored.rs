//! A plan as a `Store` and a node's volume hold it. Every later release must read this form.
//!
//! Versions mostly share their placements, so each is written once and named by its position. That
//! keeps the size of a `Store` from growing with the number of versions.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::{Comparison, Kept, Placed, Placement, Plan, Table};

#[derive(Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct StoredPlan {
    epoch: u64,
    revision: u64,
    nodes: u16,
    #[serde(skip_serializing_if = "Option::is_none")]
    serving: Option<StoredVersion>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    channels: BTreeMap<String, StoredVersion>,
    #[serde(skip_serializing_if = "Option::is_none")]
    target: Option<StoredVersion>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    held: Vec<StoredVersion>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    retained: Vec<StoredVersion>,
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    refused: BTreeSet<i64>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    bound_for: BTreeMap<i64, String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    placements: Vec<Placement>,
}

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum StoredVersion {
    Nameless(Box<StoredTable>),
    Named { tables: BTreeMap<String, StoredTable> },
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct StoredTable {
    version: Folder,
    placement: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    moving_to: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    replicas: Option<u8>,
    staged: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    comparison: Option<Comparison>,
}

#[derive(Serialize, Deserialize)]
struct Folder {
    number: i64,
    url: String,
    digest: String,
    partitions: u32,
    records: u64,
    bytes: u64,
}

impl StoredVersion {
    fn of(kept: Kept, placements: &mut Vec<Placement>) -> Self {
        let mut position = |placement: Placement| {
            placements.iter().position(|known| *known == placement).unwrap_or_else(|| {
                placements.push(placement);
                placements.len() - 1
            })
        };
        let store = |Placed { table, placement, moving_to, replicas, staged, comparison }| {
            let Table { name, url, digest, partitions, records, bytes } = table;
            let version = Folder { number: kept.version.number, url, digest, partitions, records, bytes };
            let (placement, moving_to) = (position(placement), moving_to.map(&mut position));
            (name, StoredTable { version, placement, moving_to, replicas, staged, comparison })
        };
        let mut tables: BTreeMap<_, _> = kept.tables.into_iter().map(store).collect();
        tables.remove("").map_or(Self::Named { tables }, |only| Self::Nameless(only.into()))
    }

    fn load(self, placements: &[Placement]) -> Result<Kept, String> {
        let tables = match self {
            Self::Nameless(only) => BTreeMap::from([(String::new(), *only)]),
            Self::Named { tables } => tables,
        };
        let number = tables.values().next().ok_or("a version has no table")?.version.number;
        let load = |(name, StoredTable { version, placement, moving_to, replicas, staged, comparison })| {
            let Folder { url, digest, partitions, records, bytes, .. } = version;
            let at = |position: usize| {
                let fits = placements.get(position).filter(|placement| placement.partitions() == partitions);
                fits.cloned().ok_or_else(|| format!("version {number} has no placement for its partitions"))
            };
            let (placement, moving_to) = (at(placement)?, moving_to.map(at).transpose()?);
            let table = Table { name, url, digest, partitions, records, bytes };
            Ok(Placed { table, placement, moving_to, replicas, staged, comparison })
        };
        Ok(Kept::new(number, tables.into_iter().map(load).collect::<Result<_, String>>()?))
    }
}

impl From<Plan> for StoredPlan {
    fn from(
        Plan { epoch, revision, nodes, serving, channels, target, held, retained, refused, bound_for }: Plan,
    ) -> Self {
        let mut placements = Vec::new();
        let mut store = |kept| StoredVersion::of(kept, &mut placements);
        let (serving, target) = (serving.map(&mut store), target.map(&mut store));
        let held = held.into_iter().map(&mut store).collect();
        let retained = retained.into_iter().map(&mut store).collect();
        let channels = channels.into_iter().map(|(name, kept)| (name, store(kept))).collect();
        Self {
            epoch,
            revision,
            nodes,
            serving,
            channels,
            target,
            held,
            retained,
            refused,
            bound_for,
            placements,
        }
    }
}

impl TryFrom<StoredPlan> for Plan {
    type Error = String;

    fn try_from(stored: StoredPlan) -> Result<Self, String> {
        let load = |version: StoredVersion| version.load(&stored.placements);
        let channels = stored.channels.into_iter().map(|(name, version)| Ok((name, load(version)?)));
        Ok(Self {
            epoch: stored.epoch,
            revision: stored.revision,
            nodes: stored.nodes,
            serving: stored.serving.map(load).transpose()?,
            channels: channels.collect::<Result<_, String>>()?,
            target: stored.target.map(load).transpose()?,
            held: stored.held.into_iter().map(load).collect::<Result<_, _>>()?,
            retained: stored.retained.into_iter().map(load).collect::<Result<_, _>>()?,
            refused: stored.refused,
            bound_for: stored.bound_for,
        })
    }
}
