//! Putting files into a folder. Each appears whole or not at all.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use futures::{StreamExt, TryStreamExt, stream};
use lockstep_format::{FileKind, MANIFEST_FILE, Manifest};
use object_store::{MultipartUpload, ObjectStoreExt, PutMode, PutPayload};

use crate::clients::Store;
use crate::failure::{is_not_implemented, status_of};
use crate::folder::{attempts_while, with_attempts};
use crate::{Error, Folder, Scratch};

/// S3 and GCS want parts of at least 5 MiB, and at most 10,000 of them.
const MIN_PART_BYTES: u64 = 8 << 20;
const MAX_PARTS: u64 = 10_000;
const PARTS_IN_FLIGHT: usize = 2;

impl Folder {
    /// A file to fill and hand to [`put_file`](Self::put_file): in a local folder itself, else in `temp_dir`.
    pub fn scratch_file(&self, temp_dir: &Path) -> Result<Scratch, Error> {
        let created = match self.location().local_path() {
            Some(path) => Scratch::within(&path),
            None => Scratch::temporary(temp_dir),
        };
        created.map_err(|error| self.write_error("", &error))
    }

    pub async fn put_file(&self, name: &str, file: Scratch) -> Result<(), Error> {
        if let Some((folder, path)) =
            self.location().local_path().zip(self.location().join(name)?.local_path())
        {
            let place = move || Ok(file.settle(&folder)?.persist(path)?);
            return unblock(place).await.map_err(|error| self.write_error(name, &error));
        }
        let path = self.path(name)?;
        with_attempts(|| async {
            let uploaded = self.clients.with_checksums(|store| upload(store, &path, file.as_file())).await;
            uploaded.map_err(|error| self.error(name, &error))
        })
        .await
    }

    /// Finishes a version. Of builds that race for one folder, the first wins.
    pub async fn put_manifest(&self, manifest: &Manifest) -> Result<(), Error> {
        let created = match self.location().local_path() {
            Some(folder) => {
                let (file, bytes) = (self.scratch_file(&folder)?, manifest.as_bytes().to_vec());
                let created = unblock(move || create_local_manifest(&folder, file, &bytes)).await;
                created.map_err(|error| self.write_error(MANIFEST_FILE, &error))?
            }
            None => with_attempts(|| self.create_remote_manifest(manifest)).await?,
        };
        // An attempt whose answer was lost may have been the one that created it.
        if created || self.read_manifest().await? == *manifest {
            return Ok(());
        }
        Err(Error::Finished { url: self.location().to_string() })
    }

    async fn create_remote_manifest(&self, manifest: &Manifest) -> Result<bool, Error> {
        use object_store::Error::{AlreadyExists, Precondition};
        // Some S3-compatible servers ignore the condition below.
        match self.size(MANIFEST_FILE).await {
            Ok(_) => return Ok(false),
            Err(Error::NotFound { .. }) => {}
            Err(Error::Hidden { .. }) => self.expect_readable(manifest).await?,
            Err(error) => return Err(error),
        }
        let (path, payload) = (self.path(MANIFEST_FILE)?, PutPayload::from(manifest.as_bytes().to_vec()));
        let (path, payload) = (&path, &payload);
        let create = |store: Store| async move {
            match store.put_opts(path, payload.clone(), PutMode::Create.into()).await {
                Err(error) if is_not_implemented(&error) => store.put(path, payload.clone()).await,
                settled => settled,
            }
        };
        match self.clients.with_checksums(create).await {
            Ok(_) => Ok(true),
            Err(AlreadyExists { .. } | Precondition { .. }) => Ok(false),
            Err(error) => Err(self.error(MANIFEST_FILE, &error)),
        }
    }

    /// A manifest that S3 hides is absent only if the files beside it can be read.
    async fn expect_readable(&self, manifest: &Manifest) -> Result<(), Error> {
        match self.size(&manifest.partitions()[0].index.name(0, FileKind::Index)).await {
            Err(Error::Hidden { url }) => Err(Error::Denied {
                url,
                cause: "a build needs s3:GetObject too, to see that it overwrites no version".into(),
            }),
            other => other.map(drop),
        }
    }

    /// Deleting a file that is not there succeeds.
    pub async fn delete(&self, name: &str) -> Result<(), Error> {
        with_attempts(|| async {
            match self.store().delete(&self.path(name)?).await {
                Ok(()) | Err(object_store::Error::NotFound { .. }) => Ok(()),
                Err(error) => Err(self.error(name, &error)),
            }
        })
        .await
    }

    fn write_error(&self, name: &str, error: &io::Error) -> Error {
        Error::Unavailable { url: self.url_of(name), cause: format!("cannot write: {error}") }
    }
}

async fn upload(store: Store, path: &object_store::path::Path, file: &File) -> object_store::Result<()> {
    let unreadable =
        |error: io::Error| object_store::Error::Generic { store: "scratch file", source: error.into() };
    let size = file.metadata().map_err(unreadable)?.len();
    let part_bytes = size.div_ceil(MAX_PARTS).max(MIN_PART_BYTES);
    let read_part = |start: u64| {
        let mut part = vec![0; part_bytes.min(size - start) as usize];
        file.read_exact_at(&mut part, start).map_err(unreadable).map(|()| PutPayload::from(part))
    };
    if size <= part_bytes {
        return store.put(path, read_part(0)?).await.map(drop);
    }
    let was_cut = |error: &object_store::Error| status_of(error).is_none() && !is_not_implemented(error);
    let mut upload = attempts_while(was_cut, || store.put_multipart(path)).await?;
    let mut result = stream::iter((0..size).step_by(part_bytes as usize))
        .map(|start| read_part(start).map(|part| upload.put_part(part)))
        .try_for_each_concurrent(PARTS_IN_FLIGHT, |sent| sent)
        .await;
    if result.is_ok() {
        result = upload.complete().await.map(drop);
    }
    if result.is_err() {
        // `lockstep prune` finds parts that are left behind, so the first error is the one to report.
        let _ = upload.abort().await;
    }
    result
}

fn create_local_manifest(folder: &Path, file: Scratch, bytes: &[u8]) -> io::Result<bool> {
    file.as_file().write_all(bytes)?;
    // The other files' names must survive a power cut that the manifest survives.
    File::open(folder)?.sync_all()?;
    match file.settle(folder)?.persist_noclobber(folder.join(MANIFEST_FILE)) {
        Ok(()) => File::open(folder)?.sync_all().map(|()| true),
        Err(refused) if refused.error.kind() == io::ErrorKind::AlreadyExists => Ok(false),
        Err(refused) => Err(refused.error),
    }
}

async fn unblock<T: Send + 'static>(work: impl FnOnce() -> io::Result<T> + Send + 'static) -> io::Result<T> {
    tokio::task::spawn_blocking(work).await?
}
