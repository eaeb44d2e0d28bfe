//! Which number a push gets, and whether it comes too late.

use std::collections::BTreeSet;

use lockstep_operator::resources::StoreVersion;
use lockstep_rollout::Record;
use lockstep_storage::Location;

use super::pushed::Push;
use super::{Folders, folders_of};
use crate::data::store_version::number_in;

/// What else a push can see of its store. One who may read only its own StoreVersion sees nothing.
#[derive(Default)]
pub struct Surroundings {
    /// For a channel: the StoreVersion whose settings it takes over.
    pub model: Option<StoreVersion>,
    pub versions: Vec<StoreVersion>,
    /// Empty if the store has none yet, and absent if there is no telling.
    pub record: Option<Record>,
    /// The numbers that this push has tried, and found to mean other data.
    pub conflicts: Vec<i64>,
}

impl Surroundings {
    fn taken_numbers(&self) -> BTreeSet<i64> {
        let mut taken: BTreeSet<_> = self.versions.iter().map(|it| it.spec.version).collect();
        if let Some(record) = &self.record {
            taken.extend(record.plan.kept().map(|kept| kept.version.number));
            taken.extend(record.history.iter().map(|entry| entry.version));
        }
        taken.extend(&self.conflicts);
        taken
    }
}

impl Push {
    /// The one that is given, or else a lone folder's. A channel's folder must lie beside the store's own, since a
    /// number from another series is one that the store's pushes may yet come to.
    pub fn stated_number(&self, around: &Surroundings) -> Option<i64> {
        let parent = |url: &str| Some(Location::parse(url).ok()?.split_last()?.0);
        self.version.or_else(|| {
            let url = &self.lone_source()?.url;
            let is_beside = |model: &StoreVersion| {
                model.spec.source.as_ref().is_some_and(|source| parent(&source.url) == parent(url))
            };
            number_in(&Location::parse(url).ok()?).filter(|_| around.model.as_ref().is_none_or(is_beside))
        })
    }

    pub fn number(&self, seen: Option<&StoreVersion>, around: &Surroundings, now_seconds: i64) -> i64 {
        if let Some(stated) = self.stated_number(around) {
            return stated;
        }
        let unchannelled = around.versions.iter().filter(|it| it.spec.channel.is_none());
        let highest = seen.into_iter().chain(unchannelled).map(|it| it.spec.version).max();
        let repeated = seen.filter(|it| self.has_data_of(it) && folders_of(it) == self.folders());
        // Its readers then see no new version.
        let promoted = around.versions.iter().filter(|it| {
            let is_promoted = self.channel.is_none() && it.spec.channel.is_some() && self.has_data_of(it);
            is_promoted && Some(it.spec.version) > highest
        });
        let mut known = repeated.into_iter().chain(promoted).map(|it| it.spec.version);
        known.find(|number| !around.conflicts.contains(number)).unwrap_or_else(|| {
            let last = seen.into_iter().chain(&around.model).map(|it| it.spec.version).max();
            let first = last.map_or(now_seconds, |last| now_seconds.max(last.saturating_add(1)));
            let taken = around.taken_numbers();
            (first..i64::MAX).find(|number| !taken.contains(number)).unwrap_or(i64::MAX)
        })
    }

    /// By its number. Without one, if each folder that it changes has an earlier number or date in its name.
    pub fn is_before(&self, (number, folders): &(i64, Folders), around: &Surroundings) -> bool {
        if let Some(own) = self.stated_number(around) {
            return own < *number;
        }
        let changed = self.tables.iter().filter(|(table, own)| folders.get(*table) != Some(&own.url));
        let mut changed = changed.peekable();
        changed.peek().is_some()
            && changed.all(|(table, own)| folders.get(table).is_some_and(|last| is_earlier(&own.url, last)))
    }

    fn folders(&self) -> Folders {
        self.tables.iter().map(|(table, source)| (table.clone(), source.url.clone())).collect()
    }
}

fn is_earlier(url: &str, than: &str) -> bool {
    let split = |url: &str| {
        let location = Location::parse(url).ok()?;
        Some((location.split_last()?, number_in(&location)))
    };
    let Some((((parent, own), number), ((other_parent, other), other_number))) = split(url).zip(split(than))
    else {
        return false;
    };
    let form = |name: &str| name.replace(|it: char| it.is_ascii_digit(), "0");
    let starts_with_year = form(&own)
        .find('0')
        .is_some_and(|at| form(&own)[at..].starts_with("0000") && own[at..].starts_with("20"));
    let has_earlier_date = form(&own) == form(&other) && starts_with_year && own < other;
    parent == other_parent && number.zip(other_number).map_or(has_earlier_date, |(own, other)| own < other)
}
