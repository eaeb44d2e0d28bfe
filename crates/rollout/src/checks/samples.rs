//! What nodes say of their keys and values, and the figures that follow from it. Keys travel as hashes.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::{LostKeys, Percent, Tally};

/// With fewer hits than this, the sample says too little of what readers ask for.
const LEAST_HITS: usize = 100;
/// Hits on fewer keys than this may be a health check or a smoke test alone.
const LEAST_KEYS: usize = 100;

/// A sample of one node's recent hits that the serving version has. A key comes as often as it was drawn.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hits {
    pub hashes: Vec<u64>,
    /// How much traffic they stand for, beside other nodes'.
    pub weight: u64,
}

/// Questions about the partitions that one node has of a version.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Survey {
    pub digest: String,
    /// Keys to look up.
    pub hashes: Vec<u64>,
    /// Partitions to read the start of. Records lie in the order of their hashes, so that is a uniform sample.
    pub draws: Vec<u32>,
    /// For each draw.
    pub most_records: u32,
    /// For all of them. Past that, only keys are read.
    pub most_value_bytes: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Findings {
    /// Of the survey's hashes.
    pub absent: Vec<u64>,
    /// The keys that were drawn.
    pub drawn: Vec<u64>,
    pub tally: Tally,
}

impl Findings {
    pub(crate) fn absorb(&mut self, other: Self) {
        self.absent.extend(other.absent);
        self.drawn.extend(other.drawn);
        self.tally.absorb(other.tally);
    }
}

/// The keys whose loss is measured.
pub(crate) struct KeySample {
    /// Empty if there is too little.
    traffic: Vec<Hits>,
    /// Empty if the traffic is enough.
    uniform: Vec<u64>,
}

impl KeySample {
    pub fn choose(mut traffic: Vec<Hits>, mut uniform: Vec<u64>) -> Self {
        let hashes = || traffic.iter().flat_map(|hits| &hits.hashes);
        if hashes().count() < LEAST_HITS {
            traffic.clear();
        } else if hashes().collect::<BTreeSet<_>>().len() >= LEAST_KEYS {
            uniform.clear();
        }
        Self { traffic, uniform }
    }

    pub fn hashes(&self) -> BTreeSet<u64> {
        self.traffic.iter().flat_map(|hits| &hits.hashes).chain(&self.uniform).copied().collect()
    }

    /// The worse figure, where both samples count.
    pub fn loss(&self, absent: &BTreeSet<u64>) -> LostKeys {
        let lost = |hashes: &[u64]| hashes.iter().filter(|hash| absent.contains(hash)).count() as i128;
        let share = Percent::of(lost(&self.uniform), self.uniform.len() as i128);
        let uniform = LostKeys { share, sample: self.uniform.len() as u32, is_of_traffic: false };

        let (mut part, mut whole, mut sample) = (0, 0, 0);
        for Hits { hashes, weight } in self.traffic.iter().filter(|hits| !hits.hashes.is_empty()) {
            let each = (i128::from(*weight) << 20) / hashes.len() as i128;
            part += each * lost(hashes);
            whole += each * hashes.len() as i128;
            sample += hashes.len() as u32;
        }
        let traffic = LostKeys { share: Percent::of(part, whole), sample, is_of_traffic: true };
        if sample > 0 && traffic.share >= uniform.share { traffic } else { uniform }
    }
}
