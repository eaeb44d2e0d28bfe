//! A plan as a `Store` and a node's volume hold it. Every later release must read this form.
//!
//! Versions mostly share their tables, so each table is written once and named by its position. That
//! keeps the size of a `Store` from growing with the number of versions.

use serde::{Deserialize, Serialize};

use crate::{Kept, Placement, Plan};

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct StoredPlan {
    epoch: u64,
    revision: u64,
    nodes: u16,
    #[serde(skip_serializing_if = "Option::is_none")]
    serving: Option<Kept<usize>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    target: Option<Kept<usize>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    held: Vec<Kept<usize>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    retained: Vec<Kept<usize>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    placements: Vec<Placement>,
}

impl From<Plan> for StoredPlan {
    fn from(Plan { epoch, revision, nodes, serving, target, held, retained }: Plan) -> Self {
        let mut placements: Vec<Placement> = Vec::new();
        let mut position = |placement: Placement| {
            placements.iter().position(|known| *known == placement).unwrap_or_else(|| {
                placements.push(placement);
                placements.len() - 1
            })
        };
        let mut store = |Kept { version, placement, moving_to, replicas, staged, comparison }| Kept {
            version,
            placement: position(placement),
            moving_to: moving_to.map(&mut position),
            replicas,
            staged,
            comparison,
        };
        let (serving, target) = (serving.map(&mut store), target.map(&mut store));
        let held = held.into_iter().map(&mut store).collect();
        let retained = retained.into_iter().map(&mut store).collect();
        Self { epoch, revision, nodes, serving, target, held, retained, placements }
    }
}

impl TryFrom<StoredPlan> for Plan {
    type Error = String;

    fn try_from(stored: StoredPlan) -> Result<Self, String> {
        let StoredPlan { epoch, revision, nodes, serving, target, held, retained, placements } = stored;
        let load = |Kept { version, placement, moving_to, replicas, staged, comparison }| {
            let table = |position: usize| {
                let fits = placements.get(position).filter(|table| table.partitions() == version.partitions);
                fits.cloned()
                    .ok_or_else(|| format!("version {} has no placement for its partitions", version.number))
            };
            let (placement, moving_to) = (table(placement)?, moving_to.map(table).transpose()?);
            Ok::<_, String>(Kept { version, placement, moving_to, replicas, staged, comparison })
        };
        Ok(Self {
            epoch,
            revision,
            nodes,
            serving: serving.map(load).transpose()?,
            target: target.map(load).transpose()?,
            held: held.into_iter().map(load).collect::<Result<_, _>>()?,
            retained: retained.into_iter().map(load).collect::<Result<_, _>>()?,
        })
    }
}
