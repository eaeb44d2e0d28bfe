//! How full a sample of values is, and how much emptier one sample is than another.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{NullRise, Percent};

/// Bounds on what a tally holds, for objects that are used as maps.
const MOST_FIELDS: usize = 1 << 16;
const MOST_NESTED_NAMES: usize = 1 << 10;
const LONGEST_NAME_BYTES: usize = 100;

/// How many values, and how many of each top-level field, are not null.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Tally {
    records: u32,
    values: u32,
    /// A field that was always null is here with 0.
    fields: BTreeMap<String, u32>,
    /// Names from this one on were not counted.
    cut_at: Option<String>,
    /// In how many values each nested name is null. An absent one is not, since a map's keys come and go.
    nested_nulls: BTreeMap<String, u32>,
}

impl Tally {
    /// Takes whether a value is filled, and the same of each of its fields.
    pub fn count<'a>(&mut self, is_filled: bool, fields: impl IntoIterator<Item = (&'a str, bool)>) {
        self.records += 1;
        self.values += u32::from(is_filled);
        for (name, is_filled) in fields {
            self.add(&name[..name.floor_char_boundary(LONGEST_NAME_BYTES)], is_filled.into());
        }
    }

    /// At most once a value for each name.
    pub fn count_nested(&mut self, name: &str, is_filled: bool) {
        self.add_nested(&name[..name.floor_char_boundary(LONGEST_NAME_BYTES)], (!is_filled).into());
    }

    /// Keeps the names that sort first, so that each that is kept has its whole count.
    fn add_nested(&mut self, name: &str, nulls: u32) {
        *self.nested_nulls.entry(name.into()).or_default() += nulls;
        if self.nested_nulls.len() > MOST_NESTED_NAMES {
            self.nested_nulls.pop_last();
        }
    }

    fn add(&mut self, name: &str, count: u32) {
        if !self.knows(name) {
            return;
        }
        if let Some(known) = self.fields.get_mut(name) {
            *known += count;
            return;
        }
        self.fields.insert(name.into(), count);
        if self.fields.len() > MOST_FIELDS {
            self.cut_at = self.fields.pop_last().map(|(last, _)| last);
        }
    }

    fn knows(&self, name: &str) -> bool {
        self.cut_at.as_deref().is_none_or(|cut_at| name < cut_at)
    }

    pub(crate) fn absorb(&mut self, other: Self) {
        self.records += other.records;
        self.values += other.values;
        other.fields.iter().for_each(|(name, &count)| self.add(name, count));
        other.nested_nulls.iter().for_each(|(name, &nulls)| self.add_nested(name, nulls));
        self.cut_at = self.cut_at.take().into_iter().chain(other.cut_at).min();
    }

    /// A field that no value has any more is left out if it `may_go`.
    pub(crate) fn rise_since(&self, before: &Self, may_go: impl Fn(&str) -> bool) -> NullRise {
        let (now, then) = (i128::from(self.records), i128::from(before.records));
        let rise = |filled_then: u32, filled_now: u32| {
            // Names that are cut to one count several times a record.
            let (filled_then, filled_now) = (then.min(filled_then.into()), now.min(filled_now.into()));
            Percent::of(filled_then * now - filled_now * then, now * then)
        };
        let mut worst = (Percent::default(), None);
        for (name, &filled) in before.fields.iter().filter(|(name, _)| before.knows(name) && self.knows(name))
        {
            let filled_now = self.fields.get(name).copied();
            let points = rise(filled, filled_now.unwrap_or(0));
            if points > worst.0 && (filled_now.is_some() || !may_go(name)) {
                worst = (points, Some(name));
            }
        }
        for (name, &nulls) in &before.nested_nulls {
            let nulls_now = self.nested_nulls.get(name).copied().unwrap_or(0);
            let points = rise(before.records.saturating_sub(nulls), self.records.saturating_sub(nulls_now));
            if points > worst.0 {
                worst = (points, Some(name));
            }
        }
        // Values of one field are null when that is, and its name says more.
        let whole = rise(before.values, self.values);
        if whole > worst.0 || whole == worst.0 && before.fields.len() > 1 {
            worst = (whole, None);
        }
        NullRise { points: worst.0, field: worst.1.cloned(), sample: self.records }
    }
}
