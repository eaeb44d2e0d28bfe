//! What one process knows of the cluster and of its folder, and whether its copy may answer. No I/O.

use std::sync::Arc;

use lockstep_client::internal::Seen;
use lockstep_client::{Error, ErrorKind, Origin};

use crate::edition::Edition;
use crate::record::{Contents, News, Record};

/// So many refusals with no answer between them confirm one. They come from node after node, over three seconds.
const REFUSALS: u32 = 6;
/// A cluster that has not answered for so long counts as gone.
const SILENCE_MS: u64 = 5_000;
/// Trouble that passes sooner, as when one keeper follows another, sends no read to the cluster.
const GRACE_MS: u64 = 3_000;

/// What a folder's keeper works towards.
#[derive(Clone, PartialEq, Eq)]
pub enum Goal {
    Copy(News),
    Erase,
}

/// Replaced as a whole, so that neither a read nor a forked child needs a lock.
#[derive(Clone, Default)]
pub struct State {
    /// By which this process reaches the cluster.
    pub addresses: String,
    /// The copy stays on one version, and has the epoch 0 whatever the cluster's is.
    pub is_pinned: bool,
    /// The handle's own, in any cluster.
    pub min_epoch: u64,
    /// The latest epoch that was read from the cluster. An older copy must not answer after that.
    pub floor: Seen,
    pub contents: Contents,
    /// What is mapped.
    pub edition: Option<Arc<Edition>>,
    pub may_answer: bool,
    /// The cluster's latest answer, and when that was last known to be true.
    pub news: Option<News>,
    pub confirmed_ms: u64,
    /// When the latest question to the cluster ended, and why it got no answer.
    pub now_ms: u64,
    pub error: Option<Error>,
    /// The cluster has had its moment to answer a new process.
    pub has_waited: bool,
    pub cannot_keep: Option<String>,
    pub cannot_map: Option<String>,
    /// The copy has been seen to be current, or there was no cluster to ask.
    is_trusted: bool,
    /// The cluster of a record that the nodes have confirmed as theirs.
    own_cluster: Option<u64>,
    refusals: u32,
    /// Those of them that say "no such store" or "no such version". Denials do not confirm a removal.
    removals: u32,
    failing_since_ms: Option<u64>,
    hindered_since_ms: Option<u64>,
}

pub fn seen_in(origin: &Origin) -> Seen {
    Seen { cluster: origin.cluster, epoch: origin.epoch }
}

/// Whether the cluster says that it lacks the store, or the pinned version.
pub fn is_removal(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::UnknownStore | ErrorKind::UnknownVersion)
}

impl State {
    /// With the handle's lowest epoch and the latest that it has seen, unless it is pinned.
    pub fn new(addresses: String, epochs: Option<(u64, Seen)>) -> Self {
        let (min_epoch, floor) = epochs.unwrap_or_default();
        Self { addresses, is_pinned: epochs.is_none(), min_epoch, floor, ..Self::default() }
    }

    /// The floor once the cluster has given this epoch.
    pub fn floor_after(&self, seen: Seen) -> Seen {
        self.floor.followed_by(if self.is_pinned { Seen { epoch: 0, ..seen } } else { seen })
    }

    /// A child that has only just been forked need not wait for the cluster's word again.
    pub fn for_child(&self, now_ms: u64) -> Self {
        Self {
            is_trusted: self.may_answer && now_ms < self.now_ms + SILENCE_MS,
            own_cluster: self.own_cluster,
            now_ms: self.now_ms,
            is_pinned: self.is_pinned,
            ..Self::new(self.addresses.clone(), Some((self.min_epoch, self.latest())))
        }
    }

    /// The latest epoch that a read may have got.
    pub fn latest(&self) -> Seen {
        let own = self.edition.as_ref().map(|edition| seen_in(&edition.origin));
        own.map_or(self.floor, |own| own.followed_by(self.floor))
    }

    /// Takes an answer, with the time at which it was true unless the node is unsure of that.
    pub fn hear(&mut self, answer: Result<(News, Option<u64>), Error>, now_ms: u64) {
        self.now_ms = now_ms;
        match answer.and_then(|answer| self.check_order(&answer.0).map(|()| answer)) {
            Ok((news, confirmed_ms)) => {
                let is_same_epoch = self.news.as_ref().is_some_and(|known| known.seen() == news.seen());
                self.floor = self.floor.followed_by(Seen { epoch: 0, ..news.seen() });
                (self.news, self.confirmed_ms) = (Some(news), confirmed_ms.unwrap_or(0));
                (self.error, self.refusals, self.removals, self.failing_since_ms) = (None, 0, 0, None);
                let since_ms = self.hindered_since_ms.filter(|_| is_same_epoch).unwrap_or(now_ms);
                self.hindered_since_ms = self.hindrance().map(|_| since_ms);
            }
            Err(error) => {
                let is_removal = is_removal(&error);
                let is_refusal = is_removal || error.kind() == ErrorKind::Denied;
                self.refusals = self.refusals.saturating_add(is_refusal.into());
                self.removals = self.removals.saturating_add(is_removal.into());
                self.failing_since_ms.get_or_insert(now_ms);
                self.error = Some(error);
            }
        }
    }

    fn check_order(&self, news: &News) -> Result<(), Error> {
        let known = self.contents.record.iter().map(Record::seen).chain(self.news.as_ref().map(News::seen));
        let later = known.filter(|known| known.is_after(news.seen())).map(|known| known.epoch);
        let Some(known) = later.max() else { return Ok(()) };
        let message = format!("the node is at epoch {}, and the copy has seen {known}", news.epoch);
        Err(Error::new(ErrorKind::Unavailable, message))
    }

    /// Draws the consequences of any change.
    pub fn conclude(&mut self) {
        if self.is_refused() {
            (self.news, self.edition, self.is_trusted) = (None, None, false);
        }
        let serving = self.news.as_ref().map(News::seen);
        let stored = self.contents.record.as_ref().map(Record::seen);
        if stored.zip(serving).is_some_and(|(stored, serving)| stored.is_same_cluster(serving)) {
            self.own_cluster = stored.map(|stored| stored.cluster);
        }
        // Without a record, a version that no longer serves is one that the nodes may have dropped.
        let is_withdrawn = stored.is_none() && (self.is_behind() || self.contents.bulletin.is_withdrawn);
        self.edition.take_if(|own| {
            is_withdrawn || serving.is_some_and(|serving| !serving.is_same_cluster(seen_in(&own.origin)))
        });

        let is_alone = self.has_waited && self.refusals == 0 && (serving.is_none() || self.is_silent());
        self.is_trusted |= is_alone || serving.is_some() && self.edition.is_some() && !self.is_behind();
        let is_stuck = self.is_behind() && self.is_hindered() && !self.is_silent();
        self.may_answer = self.is_trusted
            && !is_stuck
            && self.edition.as_ref().map(|own| seen_in(&own.origin)).is_some_and(|own| {
                own.is_same_cluster(self.floor) && own.epoch >= self.floor.epoch.max(self.min_epoch)
            });
    }

    /// There is a copy, and the cluster has yet to say whether it may answer.
    pub fn is_undecided(&self) -> bool {
        self.edition.is_some()
            && !self.is_trusted
            && !self.has_waited
            && self.news.is_none()
            && self.refusals == 0
    }

    fn is_refused(&self) -> bool {
        self.refusals >= REFUSALS
    }

    fn is_silent(&self) -> bool {
        self.failing_since_ms.is_some_and(|since_ms| self.now_ms > since_ms + SILENCE_MS)
    }

    fn is_behind(&self) -> bool {
        let both = self.edition.as_ref().zip(self.news.as_ref());
        both.is_some_and(|(own, news)| own.is_before(news.epoch, news.version, &news.lineup))
    }

    fn is_hindered(&self) -> bool {
        self.hindered_since_ms.is_some_and(|since_ms| self.now_ms >= since_ms + GRACE_MS)
    }

    /// Whether the record is of the cluster at this process's addresses, or of one that was there before.
    fn owns(&self, record: &Record) -> bool {
        record.addresses == self.addresses || self.own_cluster == Some(record.seen().cluster)
    }

    fn is_of_other_cluster(&self, record: &Record) -> bool {
        self.news.as_ref().is_some_and(|news| !news.seen().is_same_cluster(record.seen()))
    }

    /// The folder is another cluster's, and this process leaves it alone.
    pub fn is_foreign(&self) -> bool {
        self.contents.record.as_ref().is_some_and(|it| self.is_of_other_cluster(it) && !self.owns(it))
    }

    /// The record, if it names something later than what is mapped.
    pub fn record_to_map(&self) -> Option<&Record> {
        self.contents.record.as_ref().filter(|record| {
            let is_later = self.edition.as_ref().is_none_or(|own| {
                own.is_before(record.epoch, record.version, &record.lineup)
                    || own.origin.epoch == record.epoch && own.repair != record.repair
            });
            is_later && self.owns(record) && !self.is_of_other_cluster(record) && !self.is_refused()
        })
    }

    /// What this process would do as the keeper of a folder with this record. `None` leaves that to another.
    pub fn goal(&self, record: Option<&Record>) -> Option<Goal> {
        let is_owner = record.is_none_or(|record| self.owns(record));
        let is_removed = self.error.as_ref().is_some_and(is_removal);
        let Some(news) = self.news.as_ref().filter(|_| !self.is_silent()) else {
            return (is_owner && is_removed && self.removals >= REFUSALS).then_some(Goal::Erase);
        };
        let is_outdated = record.is_some_and(|record| record.seen().is_after(news.seen()));
        (is_owner && !is_outdated).then(|| Goal::Copy(news.clone()))
    }

    /// Why the folder would not bring this process a new version.
    fn hindrance(&self) -> Option<&str> {
        let Contents { record, bulletin, posted_ms, .. } = &self.contents;
        let is_shared = record.as_ref().is_some_and(|record| self.is_of_other_cluster(record));
        let is_unkept = self.now_ms > posted_ms + GRACE_MS;
        (self.cannot_map.as_deref().or(bulletin.trouble.as_deref()))
            .or(is_shared.then_some("a reader of another cluster keeps the folder; give each its own"))
            .or(is_unkept.then_some("the process that keeps the folder is frozen, or cannot write to it"))
    }

    pub fn trouble(&self) -> Option<String> {
        let lasting = self.hindrance().filter(|_| self.is_hindered()).map(String::from);
        let own = self.error.as_ref().map(Error::to_string).or(self.cannot_keep.clone());
        own.or(self.contents.bulletin.trouble.clone()).or(lasting)
    }
}
