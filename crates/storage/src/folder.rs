//! The files below one location.

use std::future::ready;
use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryFutureExt, TryStreamExt};
use lockstep_format::{MANIFEST_FILE, MAX_MANIFEST_BYTES, Manifest};
use object_store::path::Path;
use object_store::{GetOptions, ObjectMeta, ObjectStore, ObjectStoreExt};

use crate::clients::Clients;
use crate::failure::{Refused, causes, is_denial, may_hide_absence, withholds_listing};
use crate::location::Service;
use crate::trouble::{self, Kind};
use crate::{Access, Error, Location, clients, redact};

const ATTEMPTS: usize = 4;

/// A folder in any store. Clones share their connections.
///
/// Every call retries by itself, follows no redirect, and gives up on a server that sends nothing for 30
/// seconds. No limit applies to a transfer that makes progress.
#[derive(Clone)]
pub struct Folder {
    pub(crate) clients: Arc<Clients>,
    location: Location,
    access: Arc<Access>,
    /// A local folder that no symbolic link may lead out of.
    confined_to: Option<PathBuf>,
}

/// By hand, because the clients' own output can hold tokens.
impl std::fmt::Debug for Folder {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "Folder({})", self.location)
    }
}

/// A file that a listing found.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Listed {
    /// Relative to the folder.
    pub name: String,
    pub size: u64,
    pub modified_unix_millis: i64,
}

impl Folder {
    /// Opens a URL or plain path. Nothing is sent yet.
    pub fn open(url: &str, access: &Access) -> Result<Self, Error> {
        Self::at(Location::parse(url)?, access)
    }

    pub fn at(location: Location, access: &Access) -> Result<Self, Error> {
        let clients = clients::connect(&location, access).map_err(|error| Error::Settings {
            url: location.to_string(),
            cause: access.describe(&*error),
        })?;
        Ok(Self { clients: Arc::new(clients), location, access: Arc::new(access.clone()), confined_to: None })
    }

    /// Opens `url` so that no read can reach anything outside `prefix`.
    pub fn open_within(url: &str, prefix: &str, access: &Access) -> Result<Self, Error> {
        let (location, allowed) = (Location::parse_absolute(url)?, Location::parse_absolute(prefix)?);
        if !location.is_within(&allowed) {
            return Err(Error::Outside { url: redact(url), prefix: redact(prefix) });
        }
        Ok(Self { confined_to: allowed.local_path(), ..Self::at(location, access)? })
    }

    pub fn location(&self) -> &Location {
        &self.location
    }

    pub(crate) fn store(&self) -> &dyn ObjectStore {
        &*self.clients.plain
    }

    /// The client of the whole bucket, for a library that takes one. Its errors may hold secrets.
    pub fn bucket(&self) -> Arc<dyn ObjectStore> {
        self.clients.plain.clone()
    }

    /// Another folder of the same bucket or host.
    pub fn beside(&self, location: Location) -> Self {
        Self { location, ..self.clone() }
    }

    pub fn subfolder(&self, name: &str) -> Result<Self, Error> {
        Ok(self.beside(self.location.join(name)?))
    }

    /// [`Error::NotFound`] means that no build has finished here yet.
    pub async fn read_manifest(&self) -> Result<Manifest, Error> {
        let mut chunks = self.stream(MANIFEST_FILE, None).await?;
        let mut bytes = Vec::new();
        while bytes.len() <= MAX_MANIFEST_BYTES
            && let Some(chunk) = chunks.try_next().await?
        {
            bytes.extend_from_slice(&chunk);
        }
        Manifest::parse(&bytes).map_err(|cause| Error::Manifest { url: self.url_of(MANIFEST_FILE), cause })
    }

    /// Gives up after `limit`, with what was wrong until then.
    pub async fn read_manifest_within(&self, limit: Duration) -> Result<Manifest, Error> {
        trouble::within(limit, self.read_manifest()).await.unwrap_or_else(|trouble| {
            let (url, cause) = (self.url_of(MANIFEST_FILE), self.access.tidy(trouble.words));
            Err(match trouble.kind {
                Kind::Refused => Error::Denied { url, cause },
                Kind::Silent | Kind::Failing => Error::Unavailable { url, cause },
            })
        })
    }

    pub async fn size(&self, name: &str) -> Result<u64, Error> {
        Ok(self.describe(name).await?.size)
    }

    /// One file, as a listing would give it.
    pub async fn describe(&self, name: &str) -> Result<Listed, Error> {
        let file = self.explained(name, self.store().head(&self.path(name)?).await).await?;
        Ok(Listed {
            name: name.into(),
            size: file.size,
            modified_unix_millis: file.last_modified.timestamp_millis(),
        })
    }

    /// The bytes of `range`; fewer if the file ends within it.
    pub async fn read_range(&self, name: &str, range: Range<u64>) -> Result<Bytes, Error> {
        if range.is_empty() {
            return Ok(Bytes::new());
        }
        self.explained(name, self.store().get_range(&self.path(name)?, range).await).await
    }

    /// A file, or a range of it, as it arrives.
    pub async fn stream(
        &self,
        name: &str,
        range: Option<Range<u64>>,
    ) -> Result<BoxStream<'static, Result<Bytes, Error>>, Error> {
        let options = GetOptions { range: range.map(Into::into), ..GetOptions::default() };
        let found = self.store().get_opts(&self.path(name)?, options).await;
        let chunks = self.explained(name, found).await?.into_stream();
        let (folder, name) = (self.clone(), name.to_owned());
        Ok(chunks.map_err(move |error| folder.error(&name, &error)).boxed())
    }

    /// Every file at any depth, through all pages, once each and sorted by name.
    pub async fn list(&self) -> Result<Vec<Listed>, Error> {
        let prefix = self.path("")?;
        let files = || self.store().list(Some(&prefix)).try_collect::<Vec<_>>();
        let list = || files().map_err(|error| self.error("", &error));
        let mut listed = Vec::new();
        for file in with_attempts(list).await? {
            let name = name_below(&prefix, &file).to_owned();
            if !name.is_empty() {
                let modified_unix_millis = file.last_modified.timestamp_millis();
                listed.push(Listed { name, size: file.size, modified_unix_millis });
            }
        }
        // A page may repeat what the one before it ended with. The later state of a file counts.
        listed.sort_by(|a, b| a.name.cmp(&b.name).then(b.modified_unix_millis.cmp(&a.modified_unix_millis)));
        listed.dedup_by(|a, b| a.name == b.name);
        Ok(listed)
    }

    /// The paths of up to `most` files at any depth. There are none over plain HTTP, where the folder is not
    /// found, and where listing it is refused. Any other failure is an error, since the files may well be there.
    pub async fn first_names(&self, most: usize) -> Result<Vec<String>, Error> {
        self.glance(|prefix| self.store().list(Some(&prefix)).take(most).try_collect()).await
    }

    /// Like [`Self::first_names`], for all the files that lie in the folder itself.
    pub async fn own_names(&self) -> Result<Vec<String>, Error> {
        let list = |prefix: Path| async move { self.store().list_with_delimiter(Some(&prefix)).await };
        self.glance(|prefix| list(prefix).map_ok(|listed| listed.objects)).await
    }

    async fn glance<F: Future<Output = object_store::Result<Vec<ObjectMeta>>>>(
        &self,
        list: impl Fn(Path) -> F,
    ) -> Result<Vec<String>, Error> {
        if matches!(self.location.service, Service::Http | Service::Https) {
            return Ok(Vec::new());
        }
        let prefix = self.path("")?;
        match attempts_while(|error| !withholds_listing(error), || list(prefix.clone())).await {
            Ok(files) => Ok(files.iter().map(|file| name_below(&prefix, file).to_owned()).collect()),
            Err(error) if withholds_listing(&error) => Ok(Vec::new()),
            Err(error) => Err(self.error("", &error)),
        }
    }

    /// A file's URL, for messages.
    pub fn url_of(&self, name: &str) -> String {
        self.location.join(name).as_ref().unwrap_or(&self.location).to_string()
    }

    /// Where a local file is, with links resolved and checked if the folder is confined.
    pub fn real_path(&self, name: &str) -> Result<PathBuf, Error> {
        Ok(format!("/{}", self.path(name)?).into())
    }

    pub(crate) fn path(&self, name: &str) -> Result<Path, Error> {
        let location = self.location.join(name)?;
        let mut path = location.segments.join("/");
        if let (Some(root), Some(file)) = (&self.confined_to, location.local_path()) {
            let real = |path: &PathBuf| path.canonicalize().map_err(|error| self.io_error(name, &error));
            let file = real(&file)?;
            if !file.starts_with(real(root)?) {
                return Err(Error::Outside { url: location.to_string(), prefix: root.display().to_string() });
            }
            path = file.to_string_lossy().into_owned();
        }
        Path::parse(path).map_err(|error| self.error(name, &error.into()))
    }

    /// For a read. S3 refuses an absent key like a forbidden one unless the caller may list the whole bucket,
    /// so a listing of the folder has to tell them apart.
    async fn explained<T>(&self, name: &str, result: object_store::Result<T>) -> Result<T, Error> {
        let refusal = match result {
            Err(error) if self.location.service == Service::S3 && may_hide_absence(&error) => error,
            other => return other.map_err(|error| self.error(name, &error)),
        };
        let (path, url) = (self.path(name)?, self.url_of(name));
        let folder = Path::parse(path.as_ref().rsplit_once('/').unwrap_or_default().0).unwrap_or_default();
        Err(match self.store().list(Some(&folder)).try_any(|file| ready(file.location == path)).await {
            Ok(true) => self.error(name, &refusal),
            Ok(false) => Error::NotFound { url },
            Err(error) if may_hide_absence(&error) => Error::Hidden { url },
            Err(error) => self.error(name, &error),
        })
    }

    pub(crate) fn error(&self, name: &str, error: &object_store::Error) -> Error {
        let url = self.url_of(name);
        if let Some(refused) = causes(error).find(|cause| cause.is::<Refused>()) {
            return Error::Denied { url, cause: self.access.describe(refused) };
        }
        let cause = self.access.describe(error);
        match error {
            object_store::Error::NotFound { .. } => Error::NotFound { url },
            _ if is_denial(error) => Error::Denied { url, cause },
            _ => Error::Unavailable { url, cause },
        }
    }

    pub(crate) fn io_error(&self, name: &str, error: &io::Error) -> Error {
        let url = self.url_of(name);
        match error.kind() {
            io::ErrorKind::NotFound => Error::NotFound { url },
            _ => Error::Unavailable { url, cause: error.to_string() },
        }
    }
}

fn name_below<'a>(prefix: &Path, file: &'a ObjectMeta) -> &'a str {
    file.location.as_ref().strip_prefix(prefix.as_ref()).unwrap_or_default().trim_start_matches('/')
}

/// For calls that the clients do not repeat by themselves once an answer has begun, or at all.
pub(crate) async fn with_attempts<T, F: Future<Output = Result<T, Error>>>(
    attempt: impl Fn() -> F,
) -> Result<T, Error> {
    attempts_while(|error| matches!(error, Error::Unavailable { .. }), attempt).await
}

pub(crate) async fn attempts_while<T, E, F: Future<Output = Result<T, E>>>(
    may_pass: impl Fn(&E) -> bool,
    attempt: impl Fn() -> F,
) -> Result<T, E> {
    for _ in 1..ATTEMPTS {
        match attempt().await {
            Err(error) if may_pass(&error) => {}
            settled => return settled,
        }
    }
    attempt().await
}
