//! What a store has served, as far back as its record reaches. A number's size says nothing about that.

use crate::{Build, HistoryEntry, Record, Source, Version};

/// A version that unpinned readers have seen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Served<'a> {
    pub number: i64,
    pub url: &'a str,
    pub digest: &'a str,
}

impl<'a> From<&'a HistoryEntry> for Served<'a> {
    fn from(HistoryEntry { version, url, digest, .. }: &'a HistoryEntry) -> Self {
        Self { number: *version, url, digest }
    }
}

impl<'a> From<&'a Version> for Served<'a> {
    fn from(Version { number, url, digest, .. }: &'a Version) -> Self {
        Self { number: *number, url, digest }
    }
}

impl From<Served<'_>> for Build {
    fn from(Served { number, url, digest }: Served<'_>) -> Self {
        Self { version: number, url: url.into(), digest: Some(digest.into()) }
    }
}

impl HistoryEntry {
    /// The folder of each table, also of a nameless one.
    pub fn sources(&self) -> Vec<Source> {
        if self.tables.is_empty() {
            return vec![Source { table: String::new(), url: self.url.clone(), digest: self.digest.clone() }];
        }
        self.tables.clone()
    }
}

impl Record {
    /// The latest first. A version may come several times.
    pub fn served(&self) -> impl Iterator<Item = Served<'_>> {
        let kept =
            self.plan.serving.iter().chain(&self.plan.retained).map(|kept| Served::from(&kept.version));
        kept.chain(self.swaps().map(Served::from))
    }

    /// The serving version, unless a rollback has barred it.
    pub fn serving_unbarred(&self) -> Option<Served<'_>> {
        self.served().next().filter(|&it| self.bar_on(&it.into()).is_none())
    }

    /// The history without what concerns only a channel.
    pub fn swaps(&self) -> impl DoubleEndedIterator<Item = &HistoryEntry> {
        self.history.iter().filter(|entry| entry.channel.is_none())
    }

    /// The folder of each table of a version that the plan or the history has. Empty for any other.
    pub fn sources_of(&self, Served { number, url, digest }: Served<'_>) -> Vec<Source> {
        let is_it = |other: Served<'_>| (other.number, other.url, other.digest) == (number, url, digest);
        if let Some(kept) = self.plan.kept().find(|kept| is_it((&kept.version).into())) {
            return kept.tables.iter().map(|placed| Source::from(&placed.table)).collect();
        }
        self.history.iter().find(|&entry| is_it(entry.into())).map(HistoryEntry::sources).unwrap_or_default()
    }

    /// Those that were pushed before the serving one, have other data and are not barred; the latest to have served
    /// first. So a second rollback goes further back, and does not undo the first.
    pub fn predecessors(&self) -> impl Iterator<Item = Served<'_>> {
        let first_epoch =
            |number| self.swaps().rfind(|entry| entry.version == number).map(|entry| entry.epoch);
        let serving = self.served().next();
        let is_earlier = move |it: &Served<'_>| {
            serving.is_some_and(|own| {
                first_epoch(it.number) < first_epoch(own.number) && it.digest != own.digest
            })
        };
        self.served().filter(is_earlier).filter(|&it| self.bar_on(&it.into()).is_none())
    }

    /// What this number has meant to readers, also to those of a channel.
    pub(crate) fn digest_of(&self, number: i64) -> Option<&str> {
        let on_channels = self.plan.channels.values().map(|kept| Served::from(&kept.version));
        self.served()
            .chain(on_channels)
            .chain(self.history.iter().map(Served::from))
            .find(|served| served.number == number)
            .map(|served| served.digest)
    }

    /// Whether this is the serving version, or a rollback: an earlier digest under its old number, or from its old
    /// folder. A job that fails twice may write the same bytes twice, so elsewhere they are a new build.
    pub(crate) fn has_served(&self, version: &Version) -> bool {
        if let Some(served) = self.served().find(|served| served.number == version.number) {
            return served.digest == version.digest;
        }
        let url = version.url.trim_end_matches('/');
        self.served().any(|served| served.digest == version.digest && served.url.trim_end_matches('/') == url)
    }
}
