//! Which versions a folder keeps. No I/O.

use crate::record::{Lineup, News, Record};

/// In a folder, apart from those that snapshots hold.
const MOST_VERSIONS: usize = 3;

/// What a keeper knows of the versions that neither serve nor are next.
#[derive(Default)]
pub struct Spares {
    /// Served, but not for long enough to be copied; the latest first. One that comes back goes on where it was.
    pub unfinished: Vec<Lineup>,
    /// No longer kept by the nodes, and perhaps still in the record.
    dropped: Vec<Lineup>,
}

impl Spares {
    pub fn note_unfinished(&mut self, lineup: &Lineup) {
        self.unfinished.retain(|other| other != lineup);
        self.unfinished.insert(0, lineup.clone());
        self.unfinished.truncate(MOST_VERSIONS);
    }

    pub fn note_dropped(&mut self, lineup: Lineup) {
        self.unfinished.retain(|other| *other != lineup);
        self.dropped.push(lineup);
    }

    /// Those that the nodes may have dropped since they were last asked.
    pub fn list(&self, news: &News, record: Option<&Record>) -> Vec<Lineup> {
        let all = record.into_iter().flat_map(Record::lineups).chain(self.unfinished.iter().cloned());
        all.filter(|lineup| !news.names(lineup) && !self.dropped.contains(lineup)).collect()
    }

    /// The record without what the cluster no longer has; `None` if that is its own version.
    pub fn trim(&mut self, mut record: Record, news: &News) -> Option<Record> {
        self.dropped.retain(|lineup| record.lineups().any(|it| it == *lineup) && !news.names(lineup));
        self.unfinished.retain(|lineup| *lineup != record.lineup);
        record.set_previous(record.previous().filter(|previous| !self.dropped.contains(previous)));
        (record.seen().is_same_cluster(news.seen()) && !self.dropped.contains(&record.lineup))
            .then_some(record)
    }

    /// The digests of the tables whose files stay. A copy that is behind needs the space of its previous version.
    pub fn kept(&self, news: &News, record: Option<&Record>) -> Vec<String> {
        let previous = record.filter(|it| it.lineup == news.lineup).and_then(Record::previous);
        let needed = record.map(|it| &it.lineup).into_iter().chain([&news.lineup]).chain(&news.next);
        let mut kept = Vec::new();
        for lineup in needed.chain(&self.unfinished).chain(&previous) {
            if kept.len() < MOST_VERSIONS && !kept.contains(&lineup) {
                kept.push(lineup);
            }
        }
        kept.into_iter().flat_map(Lineup::tables).map(|(_, digest)| digest.into()).collect()
    }
}
