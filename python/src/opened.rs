//! A built version, read where it lies, with the answers and the errors of a store.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use lockstep_builder::{self as builder, Progress, Records, Version};
use lockstep_client::{Answer, Batch, Description, Error, ErrorKind, Origin, PackedRows, Top, internal};
use lockstep_format::MAX_KEY_BYTES;
use lockstep_proto::v1::{self, DescribeStoreResponse};
use lockstep_proto::{Keys, Ranking, Values};
use lockstep_read::{Form, Shaping, Wanted};
use lockstep_shelf::Mutex;
use lockstep_storage::{self as storage, Access};

/// So many keys of a local folder take less time than passing them to another thread does.
const FEW_KEYS: usize = 16;

#[derive(Clone)]
pub struct Opened(Arc<Inner>);

struct Inner {
    url: String,
    access: Access,
    /// With it, no other version in the folder answers.
    digest: Option<String>,
    transform: Option<v1::Transform>,
    /// The first read opens it.
    version: OnceLock<Arc<Version>>,
}

impl Opened {
    pub fn new(
        url: String,
        access: Access,
        digest: Option<String>,
        transform: Option<v1::Transform>,
    ) -> Self {
        Self(Arc::new(Inner { url, access, digest, transform, version: OnceLock::new() }))
    }

    /// For a forked child, which cannot use its parent's connections.
    pub fn anew(&self) -> Self {
        let Inner { url, access, digest, transform, .. } = &*self.0;
        Self::new(url.clone(), access.clone(), digest.clone(), transform.clone())
    }

    pub async fn snapshot(&self) -> Result<(Self, Origin), Error> {
        let version = self.version().await?;
        Ok((self.on(&version, self.0.transform.clone()), origin_of(&version)))
    }

    fn on(&self, version: &Arc<Version>, transform: Option<v1::Transform>) -> Self {
        let (Inner { url, access, .. }, digest) = (&*self.0, version.manifest().digest());
        let pinned = Self::new(url.clone(), access.clone(), Some(digest.into()), transform);
        let _ = pinned.0.version.set(version.clone());
        pinned
    }

    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Answer, Error> {
        let (values, version) = self.values(&Keys::from_iter([key]), Form::Values).await?;
        Ok(internal::answer(values.into_first(), origin_of(&version)))
    }

    pub async fn batch_of(&self, keys: &Keys) -> Result<Batch, Error> {
        let (values, version) = match keys.is_empty() {
            true => (Values::default(), self.version().await?),
            false => self.values(keys, Form::Values).await?,
        };
        Ok(internal::batch(values, origin_of(&version)))
    }

    pub async fn packed_rows(&self, keys: &Keys) -> Result<PackedRows, Error> {
        let (rows, version) = self.values(keys, Form::Rows).await?;
        let shape = Shaping::shape_of_rows(self.0.transform.as_ref(), version.row_type());
        let shape = shape.map_err(|status| Error::from_status(&status))?;
        Ok(PackedRows { shape, rows, origin: origin_of(&version) })
    }

    pub async fn top_of(&self, keys: &Keys, ranking: &Ranking) -> Result<Top, Error> {
        let scoring =
            self.on(&self.version().await?, Some(ranking.transform_beside(self.0.transform.as_ref())));
        Ok(Top::of(ranking, keys, scoring.packed_rows(keys).await?))
    }

    pub async fn describe(&self) -> Result<Description, Error> {
        let version = self.version().await?;
        let (described, origin) = (lockstep_read::describe(version.manifest()), origin_of(&version));
        Ok(Description::new(DescribeStoreResponse { replicas: 1, ..described }, origin))
    }

    pub fn scan(&self, form: Form) -> Scan {
        Scan { opened: self.clone(), form, records: None }
    }

    async fn version(&self) -> Result<Arc<Version>, Error> {
        if let Some(version) = self.0.version.get() {
            return Ok(version.clone());
        }
        let inner = self.0.clone();
        let version = blocking(move || inner.open()).await?;
        Ok(self.0.version.get_or_init(|| version.into()).clone())
    }

    async fn values(&self, keys: &Keys, form: Form) -> Result<(Values, Arc<Version>), Error> {
        if keys.iter().any(|key| key.len() > MAX_KEY_BYTES) {
            return Err(Error::new(ErrorKind::Invalid, format!("a key has at most {MAX_KEY_BYTES} bytes")));
        }
        let (version, waiting) = (self.version().await?, Waiting::default());
        let is_quick = version.is_local() && keys.len() <= FEW_KEYS;
        let (inner, keys, progress) = (self.0.clone(), keys.clone(), waiting.0.clone());
        let read = move || {
            let found = version.batch(&Vec::from_iter(keys.iter()), inner.wanted(form), &progress);
            let mut values = Values::default();
            values.reset(keys.len());
            for (position, value) in found.map_err(|error| inner.failed(error))?.into_iter().enumerate() {
                value.into_iter().for_each(|value| values.set(position, &value));
            }
            Ok((values, version))
        };
        if is_quick { read() } else { blocking(read).await }
    }
}

impl Inner {
    fn wanted(&self, form: Form) -> Wanted<'_> {
        Wanted { form, transform: self.transform.as_ref() }
    }

    /// Waits for storage.
    fn open(&self) -> Result<Version, Error> {
        let (url, opened) = (&self.url, Version::open(&self.url, &self.access));
        let gone = |digest, why: &str| {
            Error::new(
                ErrorKind::UnknownVersion,
                format!("{url} no longer holds the version {digest}: {why}"),
            )
        };
        match (opened, &self.digest) {
            (Ok(version), Some(digest)) if version.manifest().digest() != digest => {
                Err(gone(digest, "it has another now; open the folder by its URL to read that"))
            }
            (Err(error), Some(digest)) if is_missing(&error) => Err(gone(digest, &error.to_string())),
            (Err(error), None) if is_missing(&error) => Err(Error::new(
                ErrorKind::UnknownStore,
                format!(
                    "{url} holds no finished version; give the folder that was a build's output: {error}"
                ),
            )),
            (opened, _) => opened.map_err(as_read_error),
        }
    }

    /// Waits for storage. A file that is missing is damage, unless the whole version has gone.
    fn failed(&self, error: builder::Error) -> Error {
        let gone = is_missing(&error).then(|| self.open().err()).flatten();
        gone.unwrap_or_else(|| as_read_error(error))
    }
}

fn is_missing(error: &builder::Error) -> bool {
    matches!(error, builder::Error::Storage(storage::Error::NotFound { .. }))
}

pub fn as_read_error(error: impl Into<builder::Error>) -> Error {
    use storage::Error::{Denied, Hidden, InvalidUrl, Settings};
    let error = error.into();
    let kind = match &error {
        builder::Error::Refused { cause, .. } => return Error::new(ErrorKind::Invalid, cause),
        builder::Error::Storage(InvalidUrl { .. } | Settings { .. }) => ErrorKind::Invalid,
        builder::Error::Storage(Denied { .. } | Hidden { .. }) => ErrorKind::Denied,
        _ => ErrorKind::Unavailable,
    };
    Error::new(kind, error.to_string())
}

/// Only a cluster gives a version its number and its epoch.
fn origin_of(version: &Version) -> Origin {
    Origin::new(v1::Origin { digest: version.manifest().digest().into(), ..v1::Origin::default() })
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    let done = tokio::task::spawn_blocking(work).await;
    done.unwrap_or_else(|failure| Err(Error::new(ErrorKind::Unavailable, failure.to_string())))
}

/// Stops a read whose caller has left.
#[derive(Default)]
struct Waiting(Arc<Progress>);

impl Drop for Waiting {
    fn drop(&mut self) {
        self.0.cancel();
    }
}

pub struct Scan {
    opened: Opened,
    form: Form,
    records: Option<Arc<Mutex<Records<Arc<Version>>>>>,
}

impl Scan {
    /// `None` at the end.
    pub async fn next_records(&mut self) -> Result<Option<Vec<(Bytes, Bytes)>>, Error> {
        let version = self.opened.version().await?;
        let records = self.records.get_or_insert_with(|| Mutex::new(Records::of(version)).into()).clone();
        let (inner, form) = (self.opened.0.clone(), self.form);
        let read = move || records.lock().next_page(inner.wanted(form)).map_err(|error| inner.failed(error));
        Ok(Some(blocking(read).await?).filter(|records| !records.is_empty()))
    }
}
