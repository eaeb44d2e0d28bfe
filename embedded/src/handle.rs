//! Reads from the copy where it may answer, and from the cluster otherwise.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use lockstep_client::internal::Seen;
use lockstep_client::{
    Answer, Batch, Client, Description, Error, ErrorKind, Origin, PackedRows, Rows, Store, Transform,
    internal,
};
use lockstep_proto::Keys;
use lockstep_proto::v1::DescribeStoreResponse;
use lockstep_read::{Form, Shaping, Wanted};
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;

use crate::edition::{Edition, Files, Miss, unix_ms};
use crate::folder::{Folder, Stamps};
use crate::follower::Follower;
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
        let (path, invalid) =
            (folder.as_ref(), |message: String| internal::error(ErrorKind::Invalid, message));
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
    store: Store,
    source: Source,
}

#[derive(Clone)]
enum Source {
    Following(Arc<Follower>, #[expect(dead_code, reason = "it ends the task")] Arc<AbortOnDropHandle<()>>),
    /// A snapshot. Its store is pinned to the same version.
    Fixed(Option<Arc<Edition>>, Folder),
}

impl EmbeddedStore {
    fn start(follower: Follower) -> Self {
        follower.look(Stamps::default());
        let follower = Arc::new(follower);
        let task = AbortOnDropHandle::new(tokio::spawn(follower.clone().run()));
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
            Source::Fixed(edition, folder) => {
                let edition = edition.as_deref().and_then(|Edition { origin, files: old }| {
                    let files = Files::open(folder, &origin.digest, old.repair).ok()?;
                    files.confirmed_ms.store(old.confirmed_ms.load(Relaxed), Relaxed);
                    Some(Arc::new(Edition { origin: origin.clone(), files: files.into() }))
                });
                Self { store, source: Source::Fixed(edition, folder.clone()) }
            }
        }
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
            Source::Fixed(edition, _) => (edition.clone(), None, None),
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
            let remote = || {
                internal::error(
                    ErrorKind::Invalid,
                    "a snapshot stays where it was taken; wait before taking it",
                )
            };
            return self.status().is_local.then_some(()).ok_or_else(remote);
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
                let cause = trouble
                    .or(silence.map(|error| error.to_string()))
                    .unwrap_or_else(|| "it is still being copied".into());
                return Err(internal::error(
                    ErrorKind::Unavailable,
                    format!("the version that serves is not here after {limit:?}: {cause}"),
                ));
            }
            sleep(WAIT_STEP).await;
        }
    }

    /// Takes no lock and counts no reference, so threads do not slow each other.
    #[inline]
    pub(crate) fn with_edition<T>(&self, read: impl FnOnce(Option<&Arc<Edition>>) -> T) -> T {
        match &self.source {
            Source::Fixed(edition, _) => read(edition.as_ref()),
            Source::Following(follower, _) => {
                let (state, limit) = (follower.state.load(), follower.options.max_staleness);
                let edition = state.edition.as_ref().filter(|_| state.may_answer);
                read(edition.filter(|own| limit.is_none_or(|limit| own.files.staleness() <= limit)))
            }
        }
    }

    #[inline]
    pub(crate) fn wanted(&self, form: Form) -> Wanted<'_> {
        Wanted { form, transform: internal::transform(&self.store) }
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

    fn note_seen(&self, seen: Seen) {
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

    /// The outer `None` is for a read that the cluster must answer.
    #[inline]
    fn read_here<T>(&self, read: impl FnOnce(&Edition) -> Result<T, Miss>) -> Option<Result<T, Error>> {
        self.with_edition(|edition| match read(edition?) {
            Ok(found) => Some(Ok(found)),
            Err(Miss::Refusal(status)) => Some(Err(internal::error_of(&status))),
            Err(Miss::Damage) => None,
        })
    }

    /// For damage it asks for the copy's own version, so that the rest of the copy may go on answering.
    async fn read_there<T, F: Future<Output = Result<T, Error>>>(
        &self,
        read: impl Fn(Store) -> F,
        origin_of: fn(&mut T) -> &mut Origin,
    ) -> Result<T, Error> {
        if let Some(origin) = self.with_edition(|edition| edition.map(|it| it.origin.clone())) {
            match read(internal::pinned(&self.store, &origin.digest)).await {
                Ok(mut found) => {
                    *origin_of(&mut found) = origin;
                    return Ok(found);
                }
                Err(error) if error.kind() == ErrorKind::UnknownVersion => {}
                Err(error) => return Err(error),
            }
        }
        let mut found = read(self.remote()).await.map_err(|error| match self.status() {
            CopyStatus { is_local: false, staleness: Some(staleness), .. } => internal::error(
                error.kind(),
                format!("the copy was last current {staleness:.1?} ago, and the cluster says: {error}"),
            ),
            _ => error,
        })?;
        self.note(origin_of(&mut found));
        Ok(found)
    }

    /// Lends a value to `copy`, if the copy may answer.
    #[doc(hidden)]
    #[inline]
    pub fn get_here<T>(&self, key: &[u8], copy: impl FnOnce(&[u8]) -> T) -> Option<Result<Option<T>, Error>> {
        self.read_here(|edition| edition.files.get(self.wanted(Form::Values), key, copy))
    }

    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Answer, Error> {
        let key = key.as_ref();
        self.until_decided().await;
        let here = self.read_here(|Edition { origin, files }| {
            Ok(internal::answer(
                files.get(self.wanted(Form::Values), key, Bytes::copy_from_slice)?,
                origin.clone(),
            ))
        });
        match here {
            Some(answer) => answer,
            None => {
                Box::pin(self.read_there(|store| async move { store.get(key).await }, |it| &mut it.origin))
                    .await
            }
        }
    }

    /// Reads any number of keys, all from one version.
    pub async fn batch_get(&self, keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<Batch, Error> {
        self.batch_of(&keys.into_iter().collect()).await
    }

    #[doc(hidden)]
    pub async fn batch_of(&self, keys: &Keys) -> Result<Batch, Error> {
        self.until_decided().await;
        match self.read_here(|it| {
            Ok(internal::batch(it.files.batch(self.wanted(Form::Values), keys)?, it.origin.clone()))
        }) {
            Some(batch) => batch,
            None => {
                Box::pin(
                    self.read_there(|store| async move { store.batch_of(keys).await }, |it| &mut it.origin),
                )
                .await
            }
        }
    }

    /// Reads any number of keys, all from one typed version. A transform may name the columns to keep.
    pub async fn rows(&self, keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<Rows, Error> {
        self.packed_rows(&keys.into_iter().collect()).await?.into_rows()
    }

    #[doc(hidden)]
    pub async fn packed_rows(&self, keys: &Keys) -> Result<PackedRows, Error> {
        self.until_decided().await;
        let here = self.read_here(|Edition { origin, files }| {
            let (wanted, row_type) = (self.wanted(Form::Rows), &files.visit.version.row_type);
            let shaping = Shaping::new(wanted, row_type.as_deref())?;
            let shape = shaping.into_shape(row_type.as_ref().ok_or(Miss::Damage)?.shape());
            Ok(PackedRows { shape, rows: files.batch(wanted, keys)?, origin: origin.clone() })
        });
        match here {
            Some(rows) => rows,
            None => {
                Box::pin(
                    self.read_there(
                        |store| async move { store.packed_rows(keys).await },
                        |it| &mut it.origin,
                    ),
                )
                .await
            }
        }
    }

    /// Of the copy, `replicas` is 1 and `versions` has its own alone.
    pub async fn describe(&self) -> Result<Description, Error> {
        self.until_decided().await;
        let here = self.read_here(|Edition { origin, files }| {
            let described = lockstep_read::describe(&files.visit.version.manifest);
            Ok(internal::description(
                DescribeStoreResponse { replicas: 1, versions: vec![origin.version], ..described },
                origin.clone(),
            ))
        });
        match here {
            Some(description) => description,
            None => self.read_there(|store| async move { store.describe().await }, |it| &mut it.origin).await,
        }
    }

    /// Pins later calls to the version that a read gets now. If that is the copy's, its files stay for as long as
    /// the snapshot does.
    pub async fn snapshot(&self) -> Result<Self, Error> {
        self.until_decided().await;
        let folder = match &self.source {
            Source::Following(follower, _) => follower.folder.clone(),
            Source::Fixed(_, folder) => folder.clone(),
        };
        let edition = self.with_edition(|edition| edition.cloned());
        let digest = match &edition {
            Some(edition) => edition.origin.digest.clone(),
            None => self.describe().await?.origin.digest,
        };
        Ok(Self { store: internal::pinned(&self.store, &digest), source: Source::Fixed(edition, folder) })
    }
}
