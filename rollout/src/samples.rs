//! What nodes say of their keys and values, and the figures that follow from it. Keys travel as hashes.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::{LostKeys, NullRise, Percent};

/// With fewer hits than this, the sample says too little of what readers ask for.
const LEAST_HITS: usize = 100;
/// Hits on fewer keys than this may be a health check alone.
const LEAST_KEYS: usize = 10;
/// Bounds on what a tally holds, for objects that are used as maps.
const MOST_FIELDS: usize = 1 << 16;
const LONGEST_NAME_BYTES: usize = 100;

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

/// How many values, and how many of each top-level field, are not null.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Tally {
    records: u32,
    values: u32,
    fields: BTreeMap<String, u32>,
    /// Names from this one on were not counted.
    cut_at: Option<String>,
}

impl Tally {
    /// `fields` names those of the value that are not null.
    pub fn count<'a>(&mut self, is_null: bool, fields: impl IntoIterator<Item = &'a str>) {
        self.records += 1;
        self.values += u32::from(!is_null);
        let names = fields.into_iter().map(|name| &name[..name.floor_char_boundary(LONGEST_NAME_BYTES)]);
        names.for_each(|name| self.add(name, 1));
    }

    fn add(&mut self, name: &str, count: u32) {
        if let Some(known) = self.fields.get_mut(name) {
            *known += count;
        } else if self.knows(name) {
            self.fields.insert(name.into(), count);
            if self.fields.len() > MOST_FIELDS {
                self.cut_at = self.fields.pop_last().map(|(name, _)| name);
            }
        }
    }

    fn knows(&self, name: &str) -> bool {
        self.cut_at.as_deref().is_none_or(|cut_at| name < cut_at)
    }

    fn absorb(&mut self, other: Self) {
        self.records += other.records;
        self.values += other.values;
        other.fields.iter().for_each(|(name, &count)| self.add(name, count));
        self.cut_at = self.cut_at.take().into_iter().chain(other.cut_at).min();
    }

    pub(crate) fn rise_since(&self, before: &Self) -> NullRise {
        let (now, then) = (i128::from(self.records), i128::from(before.records));
        // Names that are cut to one, or repeated, count several times a record.
        let rise = |filled_then: u32, filled_now: u32| {
            Percent::of(
                i128::from(filled_then).min(then) * now - i128::from(filled_now).min(now) * then,
                now * then,
            )
        };
        let mut worst = (rise(before.values, self.values).max(Percent::default()), None);
        for (name, &count) in before.fields.iter().filter(|(name, _)| before.knows(name) && self.knows(name))
        {
            let points = rise(count, self.fields.get(name).copied().unwrap_or(0));
            if points > worst.0 {
                worst = (points, Some(name));
            }
        }
        NullRise { points: worst.0, field: worst.1.cloned(), sample: self.records }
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
