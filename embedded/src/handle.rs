//! A handle on a copy: how it starts, and whether it may answer.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::FutureExt;
use futures::future::join;
use lockstep_client::internal::Seen;
use lockstep_client::{Client, Description, Error, ErrorKind, Origin, Store, Transform, internal};
use lockstep_shelf::Visit;
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;

use crate::edition::{Edition, Files, unix_ms};
use crate::folder::{Folder, Stamps};
use crate::follower::Follower;
use crate::keeper;
use crate::state::{State, seen_in};

/// How long a wait tries to reach the cluster before it makes do with the copy that is there.
const GIVE_UP_ON_CLUSTER: Duration = Duration::from_secs(3);
const WAIT_STEP: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    pub(crate) max_staleness: Option<Duration>,
    pub(crate) max_bytes: Option<u64>,
}

impl Options {
    /// A copy that was not seen to be current within this time does not answer. Reads then go to the cluster,
    /// and fail if that does not answer. A copy is confirmed about once a second.
    pub fn max_staleness(self, limit: Duration) -> Self {
        Self { max_staleness: Some(limit), ..self }
    }

    /// What the folder may take, for a limit that its file system does not show.
    pub fn max_bytes(self, limit: u64) -> Self {
        Self { max_bytes: Some(limit), ..self }
    }
}

/// Gives [`Store`] its way to a copy.
pub trait Embed {
    /// Keeps a copy in a folder, which other processes may share. Must be called within a Tokio runtime.
    ///
    /// It returns at once, and reads go to the cluster until the copy is whole.
    fn embed(&self, folder: impl AsRef<Path>) -> Result<EmbeddedStore, Error> {
        self.embed_with(folder, Options::default())
    }

    fn embed_with(&self, folder: impl AsRef<Path>, options: Options) -> Result<EmbeddedStore, Error>;
}

impl Embed for Store {
    fn embed_with(&self, folder: impl AsRef<Path>, options: Options) -> Result<EmbeddedStore, Error> {
        let (path, invalid) = (folder.as_ref(), |message: String| Error::new(ErrorKind::Invalid, message));
        let pinned =
            || invalid("a copy follows the version that serves; embed a handle that is not pinned".into());
        let (min_epoch, floor) = internal::lowest_epochs(self).ok_or_else(pinned)?;
        let folder = Folder::claim(path, internal::name(self));
        let folder =
            folder.map_err(|error| invalid(format!("cannot keep a copy in {}: {error}", path.display())))?;
        let state = State::new(internal::addresses(self), min_epoch, floor);
        Ok(EmbeddedStore::start(Follower::new(folder, options, self.clone(), state)))
    }
}

/// How current a copy is.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CopyStatus {
    /// The version that is here.
    pub origin: Option<Origin>,
    /// Whether reads are answered from it now.
    pub is_local: bool,
    /// The version that the cluster served when it last answered.
    pub serving_version: Option<i64>,
    /// How long ago the version that is here was last seen to serve.
    pub staleness: Option<Duration>,
    /// What keeps the copy from catching up, or from getting the next version.
    pub trouble: Option<String>,
}

/// A store's copy, with the reading methods of [`Store`]. Cheap to clone; the last clone stops the following.
#[derive(Clone)]
pub struct EmbeddedStore {
    pub(crate) store: Store,
    source: Source,
}

#[derive(Clone)]
enum Source {
    Following(Arc<Follower>, #[expect(dead_code, reason = "it ends the task")] Arc<AbortOnDropHandle<()>>),
    /// A snapshot. Its store is pinned to the same version.
    Fixed(Option<Arc<Edition>>),
}

impl EmbeddedStore {
    fn start(follower: Follower) -> Self {
        follower.look(Stamps::default());
        let follower = Arc::new(follower);
        let both = join(follower.clone().run(), keeper::take_turns(follower.clone()));
        let task = AbortOnDropHandle::new(tokio::spawn(both.map(drop)));
        Self { store: follower.store.clone(), source: Source::Following(follower, task.into()) }
    }

    /// For a forked child, which has none of this handle's threads, files or mappings, and must not read through it.
    #[doc(hidden)]
    pub fn through(&self, client: &Client) -> Self {
        let store = self.store.through(client);
        match &self.source {
            Source::Following(old, _) => {
                let state = old.state.load().for_child(unix_ms());
                Self::start(Follower::new(old.folder.clone(), old.options, store, state))
            }
            Source::Fixed(edition) => {
                let edition = edition.as_deref().and_then(|Edition { origin, files: old }| {
                    let files = Files::open(&old.folder, &origin.digest, old.repair).ok()?;
                    files.confirmed_ms.store(old.confirmed_ms.load(Relaxed), Relaxed);
                    Some(Arc::new(Edition { origin: origin.clone(), files: files.into() }))
                });
                Self { store, source: Source::Fixed(edition) }
            }
        }
    }

    /// A snapshot that another process took. It reads from the folder if that still has the version, and else from
    /// the cluster. Waits for the disk.
    #[doc(hidden)]
    pub fn snapshot_in(folder: &Path, store: &Store, origin: Origin) -> Self {
        let store = internal::pinned(store, &origin.digest);
        let edition = Folder::existing(folder, internal::name(&store)).and_then(|folder| {
            let files = Files::of(Visit::open(&folder.0, &origin.digest).ok()?, &folder, 0);
            Some(Arc::new(Edition { origin, files: files.into() }))
        });
        Self { store, source: Source::Fixed(edition) }
    }

    /// The latest epoch that a read may have got; `None` for a snapshot.
    #[doc(hidden)]
    pub fn seen(&self) -> Option<Seen> {
        internal::lowest_epochs(&self.remote()).map(|(_, seen)| seen)
    }

    /// Another handle on the same copy.
    pub fn transform(self, transform: Transform) -> Self {
        Self { store: self.store.transform(transform), ..self }
    }

    /// For the reads that go to the cluster.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { store: self.store.timeout(timeout), ..self }
    }

    pub fn status(&self) -> CopyStatus {
        let is_local = self.with_edition(|edition| edition.is_some());
        let (edition, serving_version, trouble) = match &self.source {
            Source::Fixed(edition) => (edition.clone(), None, None),
            Source::Following(follower, _) => {
                let state = follower.state.load();
                let trouble = follower.refusal().map(|error| error.to_string()).or_else(|| state.trouble());
                let heard = state.news.as_ref().map(|news| news.version);
                (state.edition.clone(), heard.or(state.contents.bulletin.serving_version), trouble)
            }
        };
        let (origin, staleness) = edition.map(|it| (it.origin.clone(), it.files.staleness())).unzip();
        CopyStatus { origin, is_local, serving_version, staleness, trouble }
    }

    /// Waits until the version that serves is here. If the cluster is gone, the copy that is here will do.
    pub async fn wait_until_local(&self, limit: Duration) -> Result<(), Error> {
        let (started, mut silence) = (Instant::now(), None);
        let Source::Following(follower, _) = &self.source else {
            let why = "a snapshot stays where it was taken; wait before taking it";
            return if self.status().is_local { Ok(()) } else { Err(Error::new(ErrorKind::Invalid, why)) };
        };
        let mut goal = None;
        loop {
            if goal.is_none() {
                match self.remote().timeout(GIVE_UP_ON_CLUSTER.min(limit)).describe().await {
                    Ok(Description { origin, .. }) => {
                        // A copy of the cluster before stops answering at once.
                        self.note_seen(Seen { cluster: origin.cluster, epoch: 0 });
                        goal = Some(seen_in(&origin));
                    }
                    Err(error) if error.kind() == ErrorKind::Denied => return Err(error),
                    Err(error) => silence = Some(error),
                }
            }
            let CopyStatus { origin, is_local, trouble, .. } = self.status();
            let is_there = match goal {
                Some(goal) => origin.is_some_and(|origin| !goal.is_after(seen_in(&origin))),
                None => silence.as_ref().is_some_and(|error| error.kind() != ErrorKind::UnknownStore),
            };
            if let Some(refusal) = follower.refusal() {
                return Err(refusal);
            } else if is_local && is_there {
                return Ok(());
            } else if started.elapsed() >= limit {
                let cause = trouble.or(silence.map(|error| error.to_string()));
                let cause = cause.as_deref().unwrap_or("it is still being copied");
                let message = format!("the version that serves is not here after {limit:?}: {cause}");
                return Err(Error::new(ErrorKind::Unavailable, message));
            }
            sleep(WAIT_STEP).await;
        }
    }

    /// Takes no lock and counts no reference, so threads do not slow each other.
    #[inline]
    pub(crate) fn with_edition<T>(&self, read: impl FnOnce(Option<&Arc<Edition>>) -> T) -> T {
        match &self.source {
            Source::Fixed(edition) => read(edition.as_ref()),
            Source::Following(follower, _) => {
                let (state, limit) = (follower.state.load(), follower.options.max_staleness);
                let edition = state.edition.as_ref().filter(|_| state.may_answer);
                read(edition.filter(|own| limit.is_none_or(|limit| own.files.staleness() <= limit)))
            }
        }
    }

    /// Never reads an epoch before the copy's.
    pub(crate) fn remote(&self) -> Store {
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
        let is_news = |floor: Seen| floor.followed_by(seen) != floor;
        if let Source::Following(follower, _) = &self.source
            && is_news(follower.state.load().floor)
        {
            follower.update(|state| state.floor = state.floor.followed_by(seen));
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

    /// Pins later calls to the version that a read gets now. If that is the copy's, its files stay for as long as
    /// the snapshot does.
    pub async fn snapshot(&self) -> Result<Self, Error> {
        self.until_decided().await;
        let edition = self.with_edition(|edition| edition.cloned());
        let digest = match &edition {
            Some(edition) => edition.origin.digest.clone(),
            None => self.describe().await?.origin.digest,
        };
        Ok(Self { store: internal::pinned(&self.store, &digest), source: Source::Fixed(edition) })
    }
}
