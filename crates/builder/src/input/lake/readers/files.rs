//! The files that a table names, wherever they are, with credentials that may expire.

use std::collections::HashMap;
use std::ops::Range;

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::{TryFutureExt, TryStreamExt};
use lockstep_storage::{Access, Error, Folder, Location};
use tokio::sync::Mutex;

use super::Fault;

/// Credentials, each for the files within a folder or for any. The narrowest counts, and of those the last.
pub(super) type Grants = Vec<(Option<Location>, Access)>;
pub(super) type Renewal = Box<dyn Fn() -> BoxFuture<'static, Result<Grants, Fault>> + Send + Sync>;

pub(super) struct Files {
    /// Of the table's own folder or metadata.
    home: Location,
    renewal: Option<Renewal>,
    clients: Mutex<Clients>,
}

struct Clients {
    grants: Grants,
    /// By the grant's place, and the bucket.
    made: HashMap<(usize, Location), Folder>,
}

impl Files {
    pub fn new(home: Location, grants: Grants, renewal: Option<Renewal>) -> Self {
        Self { home, renewal, clients: Mutex::new(Clients { grants, made: HashMap::new() }) }
    }

    pub fn own(home: Location, access: &Access) -> Self {
        Self::new(home, vec![(None, access.clone())], None)
    }

    /// Whoever can write to a table in a bucket must not get at this machine's files, nor at its HTTP credentials.
    pub fn locate(&self, path: &str) -> Result<Location, Fault> {
        let file = literal(path)?;
        let is_elsewhere = file.root() != self.home.root();
        if is_elsewhere && (file.local_path().is_some() || file.to_string().starts_with("http")) {
            return Err(format!("it names {file}, which is neither beside it nor in a bucket").into());
        }
        Ok(file)
    }

    pub async fn read(&self, file: &Location) -> Result<Bytes, Fault> {
        let whole = |file: Folder| async move { file.stream("", None).await?.try_collect::<Vec<_>>().await };
        self.renewing(file, whole).map_ok(|chunks| chunks.concat().into()).await
    }

    pub async fn read_range(&self, file: &Location, range: Range<u64>) -> Result<Bytes, Fault> {
        let read = |file: Folder| {
            let range = range.clone();
            async move { file.read_range("", range).await }
        };
        let bytes = self.renewing(file, read).await?;
        match bytes.len() as u64 == range.end - range.start {
            true => Ok(bytes),
            false => Err(format!("{file} is shorter than its table says").into()),
        }
    }

    /// Stores have many ways to say that a token has expired, so any failure gets a second try with a new one.
    async fn renewing<T, F: Future<Output = Result<T, Error>>>(
        &self,
        file: &Location,
        call: impl Fn(Folder) -> F,
    ) -> Result<T, Fault> {
        let (folder, tried) = {
            let mut clients = self.clients.lock().await;
            (clients.at(file)?, clients.grants.clone())
        };
        let renewal = match (call(folder).await, &self.renewal) {
            (Err(error), Some(renewal)) if !matches!(error, Error::NotFound { .. }) => renewal,
            (settled, _) => return Ok(settled?),
        };
        let mut clients = self.clients.lock().await;
        if clients.grants == tried {
            *clients = Clients { grants: renewal().await?, made: HashMap::new() };
        }
        let folder = clients.at(file)?;
        drop(clients);
        Ok(call(folder).await?)
    }
}

impl Clients {
    fn at(&mut self, file: &Location) -> Result<Folder, Error> {
        let fitting = self
            .grants
            .iter()
            .enumerate()
            .filter(|(_, (folder, _))| folder.iter().all(|it| file.is_within(it)));
        let narrowest = fitting.max_by_key(|(_, (folder, _))| folder.as_ref().map(|it| it.segments().len()));
        let place = narrowest.map_or(0, |(place, _)| place);
        if let Some(bucket) = self.made.get(&(place, file.root())) {
            return Ok(bucket.beside(file.clone()));
        }
        let folder = Folder::at(file.clone(), &self.grants[place].1)?;
        self.made.insert((place, file.root()), folder.clone());
        Ok(folder)
    }
}

/// As Hadoop writes a path: with no escapes, and with one slash or three after `file:`.
pub(super) fn literal(path: &str) -> Result<Location, Error> {
    Location::parse(path.strip_prefix("file:").unwrap_or(path))
}
