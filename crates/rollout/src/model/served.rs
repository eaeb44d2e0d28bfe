//! What a store has served, as far back as its record reaches. A number's size says nothing about that.

use crate::{Build, HistoryEntry, Record, Version};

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

impl From<Served<'_>> for Build {
    fn from(Served { number, url, digest }: Served<'_>) -> Self {
        Self { version: number, url: url.into(), digest: Some(digest.into()) }
    }
}

impl Record {
    /// The latest first. A version may come several times.
    pub fn served(&self) -> impl Iterator<Item = Served<'_>> {
        let kept = self.plan.serving.iter().chain(&self.plan.retained).map(|kept| {
            let Version { number, url, digest, .. } = &kept.version;
            Served { number: *number, url, digest }
        });
        kept.chain(self.history.iter().map(Served::from))
    }

    /// Those that were pushed before the serving one, have other data and are not barred; the latest to have served
    /// first. So a second rollback goes further back, and does not undo the first.
    pub fn predecessors(&self) -> impl Iterator<Item = Served<'_>> {
        let first_epoch =
            |number| self.history.iter().rfind(|entry| entry.version == number).map(|entry| entry.epoch);
        let serving = self.served().next();
        let is_earlier = move |it: &Served<'_>| {
            serving.is_some_and(|own| {
                first_epoch(it.number) < first_epoch(own.number) && it.digest != own.digest
            })
        };
        self.served().filter(is_earlier).filter(|&it| self.bar_on(&it.into()).is_none())
    }

    /// What this number has meant to readers.
    pub(crate) fn digest_of(&self, number: i64) -> Option<&str> {
        self.served().find(|served| served.number == number).map(|served| served.digest)
    }

    /// Whether this is the serving version, or a rollback: an earlier digest under its old number, or from its old
    /// folder. A job that fails twice may write the same bytes twice, so elsewhere they are a new build.
    pub(crate) fn has_served(&self, version: &Version) -> bool {
        if let Some(digest) = self.digest_of(version.number) {
            return digest == version.digest;
        }
        let url = version.url.trim_end_matches('/');
        self.served().any(|served| served.digest == version.digest && served.url.trim_end_matches('/') == url)
    }
}
