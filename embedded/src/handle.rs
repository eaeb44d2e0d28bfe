//! A handle on a copy: how it starts, and whether it may answer.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::join;
use lockstep_client::internal::Seen;
use lockstep_client::{Client, Error, Origin, Store, Transform, internal};
use lockstep_format::split_name;
use tokio_util::task::AbortOnDropHandle;

use crate::edition::{Edition, unix_ms};
use crate::folder::{Folder, Stamps};
use crate::follower::Follower;
use crate::keeper;
use crate::record::{Lineup, Record};
use crate::selection::{Course, Selection};
use crate::state::seen_in;

/// A store's copy, with the reading methods of [`Store`]. Cheap to clone; the last clone stops the following.
#[derive(Clone)]
pub struct EmbeddedStore {
    pub(crate) store: Store,
    /// The one that `store` names.
    pub(crate) table: Arc<str>,
    pub(crate) source: Source,
}

#[derive(Clone)]
pub(crate) enum Source {
    Following(Arc<Follower>, #[expect(dead_code, reason = "it ends the task")] Arc<AbortOnDropHandle<()>>),
    /// A snapshot. Its store is pinned to the same version.
    Fixed(Option<Arc<Edition>>),
}

impl EmbeddedStore {
    fn new(store: Store, source: Source) -> Self {
        Self { table: split_name(internal::name(&store)).1.into(), store, source }
    }

    pub(crate) fn start(store: Store, follower: Follower) -> Self {
        follower.look(Stamps::default());
        let follower = Arc::new(follower);
        let both = join(follower.clone().run(), keeper::take_turns(follower.clone()));
        let task = AbortOnDropHandle::new(tokio::spawn(both.map(drop)));
        Self::new(store, Source::Following(follower, task.into()))
    }

    /// For a forked child, which has none of this handle's threads, files or mappings, and must not read through it.
    #[doc(hidden)]
    pub fn through(&self, client: &Client) -> Self {
        let store = self.store.through(client);
        match &self.source {
            Source::Following(old, _) => {
                let state = old.state.load().for_child(unix_ms());
                let follower =
                    Follower::new(old.folder.clone(), old.options, old.selection.clone(), &store, state);
                Self::start(store, follower)
            }
            Source::Fixed(edition) => {
                let edition = edition.as_deref().and_then(|old| old.open_again().ok());
                Self::new(store, Source::Fixed(edition.map(Arc::new)))
            }
        }
    }

    /// A snapshot that another process took. It reads from the folder if that still has the version, and else from
    /// the cluster. Waits for the disk.
    #[doc(hidden)]
    pub fn snapshot_in(folder: &Path, store: &Store, origin: Origin) -> Self {
        let store = internal::pinned(store, &origin.digest);
        let (name, _) = split_name(internal::name(&store));
        let edition = Folder::existing(folder, name).and_then(|folder| {
            let digest = origin.digest.clone();
            let recorded = folder.record().iter().flat_map(Record::lineups).find(|it| it.digest == digest);
            // Only the record knows a version's tables, but a manifest is found without it.
            let lineup = recorded.unwrap_or(Lineup { digest: digest.clone(), tables: None });
            let tables = lineup.tables().map(|(name, _)| name.into()).collect::<Vec<_>>();
            let selection = Selection { store: name.into(), tables, course: Course::Digest(digest) };
            let is_empty = selection.tables.is_empty();
            Edition::open((&folder, &selection.into()), (origin, lineup, 0), None).ok().filter(|_| !is_empty)
        });
        Self::new(store, Source::Fixed(edition.map(Arc::new)))
    }

    /// The latest epoch that a read may have got; `None` for a snapshot.
    #[doc(hidden)]
    pub fn seen(&self) -> Option<Seen> {
        internal::lowest_epochs(&self.remote()).map(|(_, seen)| seen)
    }

    /// The handle of one of the store's tables, in the same copy or snapshot.
    pub fn table(&self, name: &str) -> Self {
        Self::new(self.store.table(name), self.source.clone())
    }

    /// Another handle on the same copy.
    pub fn transform(self, transform: Transform) -> Self {
        Self { store: self.store.transform(transform), ..self }
    }

    /// For the reads that go to the cluster.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { store: self.store.timeout(timeout), ..self }
    }

    /// Takes no lock and counts no reference, so threads do not slow each other.
    #[inline]
    pub(crate) fn with_edition<T>(&self, read: impl FnOnce(Option<&Arc<Edition>>) -> T) -> T {
        match &self.source {
            Source::Fixed(edition) => read(edition.as_ref()),
            Source::Following(follower, _) => {
                let (state, limit) = (follower.state.load(), follower.options.max_staleness);
                let edition = state.edition.as_ref().filter(|_| state.may_answer);
                read(edition.filter(|own| limit.is_none_or(|limit| own.staleness() <= limit)))
            }
        }
    }

    /// Never reads an epoch before the copy's.
    #[doc(hidden)]
    pub fn remote(&self) -> Store {
        if let Source::Following(follower, _) = &self.source {
            internal::note(&self.store, follower.state.load().latest());
        }
        self.store.clone()
    }

    pub(crate) fn note(&self, origin: &Origin) {
        self.note_seen(seen_in(origin));
    }

    /// As if the handle had read this epoch.
    #[doc(hidden)]
    pub fn note_seen(&self, seen: Seen) {
        if let Source::Following(follower, _) = &self.source
            && let state = follower.state.load()
            && state.floor_after(seen) != state.floor
        {
            follower.update(|state| state.floor = state.floor_after(seen));
        }
    }

    /// In a new process, waits until the cluster has said whether the copy may answer, or has had its moment.
    pub(crate) async fn until_decided(&self) {
        if let Source::Following(follower, _) = &self.source
            && follower.state.load().is_undecided()
        {
            Box::pin(follower.until(|state| !state.is_undecided())).await;
        }
    }

    /// Pins later calls, of any table, to the version that a read gets now. If that is the copy's, its files stay
    /// for as long as the snapshot does.
    pub async fn snapshot(&self) -> Result<Self, Error> {
        self.until_decided().await;
        let edition = self.with_edition(|edition| edition.cloned());
        let digest = match &edition {
            Some(edition) => edition.origin.digest.clone(),
            None => self.describe().await?.origin.digest,
        };
        Ok(Self::new(internal::pinned(&self.store, &digest), Source::Fixed(edition)))
    }
}
