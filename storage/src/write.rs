//! Putting files into a folder. Each appears whole or not at all.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;

use futures::{StreamExt, TryStreamExt, stream};
use lockstep_format::{FileKind, MANIFEST_FILE, Manifest};
use object_store::{MultipartUpload, ObjectStoreExt, PutMode, PutPayload};
use tempfile::NamedTempFile;

use crate::failure::causes;
use crate::folder::with_attempts;
use crate::transport::NotImplemented;
use crate::{Error, Folder};

/// S3 and GCS want parts of at least 5 MiB, and at most 10,000 of them.
const MIN_PART_BYTES: u64 = 8 << 20;
const MAX_PARTS: u64 = 10_000;
const PARTS_IN_FLIGHT: usize = 2;

impl Folder {
    /// A file to fill and hand to [`put_file`](Self::put_file): in a local folder itself, else in `temp_dir`.
    pub fn scratch_file(&self, temp_dir: &Path) -> Result<NamedTempFile, Error> {
        let created = match self.location().local_path() {
            // The umask decides, as for any new file: nodes may run as another user.
            Some(path) => fs::create_dir_all(&path).and_then(|()| {
                tempfile::Builder::new().permissions(Permissions::from_mode(0o666)).tempfile_in(path)
            }),
            None => NamedTempFile::new_in(temp_dir),
        };
        created.map_err(|error| self.write_error("", &error))
    }

    pub async fn put_file(&self, name: &str, file: NamedTempFile) -> Result<(), Error> {
        if let Some(path) = self.location().join(name)?.local_path() {
            let place = move || file.as_file().sync_all().and_then(|()| Ok(file.persist(path).map(drop)?));
            return unblock(place).await.map_err(|error| self.write_error(name, &error));
        }
        with_attempts(|| self.upload(name, file.as_file())).await
    }

    async fn upload(&self, name: &str, file: &File) -> Result<(), Error> {
        let (path, failed) = (self.path(name)?, |error| self.error(name, &error));
        let size = file.metadata().map_err(|error| self.write_error(name, &error))?.len();
        let part_bytes = size.div_ceil(MAX_PARTS).max(MIN_PART_BYTES);
        let read_part = |start: u64| {
            let mut part = vec![0; part_bytes.min(size - start) as usize];
            file.read_exact_at(&mut part, start).map_err(|error| self.write_error(name, &error))?;
            Ok(PutPayload::from(part))
        };
        if size <= part_bytes {
            return self.store.put(&path, read_part(0)?).await.map(drop).map_err(failed);
        }
        let mut upload =
            with_attempts(|| async { self.store.put_multipart(&path).await.map_err(failed) }).await?;
        let mut result = stream::iter((0..size).step_by(part_bytes as usize))
            .map(|start| read_part(start).map(|part| upload.put_part(part)))
            .try_for_each_concurrent(PARTS_IN_FLIGHT, |sent| async move { sent.await.map_err(failed) })
            .await;
        if result.is_ok() {
            result = upload.complete().await.map(drop).map_err(failed);
        }
        if result.is_err() {
            // Parts left behind cost money but do no harm, so the first error is the one to report.
            let _ = upload.abort().await;
        }
        result
    }

    /// Fails with [`Error::Finished`] if the folder has a manifest.
    async fn expect_unfinished(&self) -> Result<(), Error> {
        match self.size(MANIFEST_FILE).await {
            Ok(_) => Err(Error::Finished { url: self.location().to_string() }),
            Err(Error::NotFound { .. }) => Ok(()),
            Err(error) => Err(error),
        }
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
        match self.expect_unfinished().await {
            Err(Error::Finished { .. }) => return Ok(false),
            Err(Error::Hidden { .. }) => self.expect_readable(manifest).await?,
            other => other?,
        }
        let (path, payload) = (self.path(MANIFEST_FILE)?, PutPayload::from(manifest.as_bytes().to_vec()));
        let mut result = self.store.put_opts(&path, payload.clone(), PutMode::Create.into()).await;
        if result.as_ref().is_err_and(is_not_implemented) {
            result = self.store.put(&path, payload).await;
        }
        match result {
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
            match self.store.delete(&self.path(name)?).await {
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

fn is_not_implemented(error: &object_store::Error) -> bool {
    matches!(error, object_store::Error::NotImplemented { .. })
        || causes(error).any(|cause| cause.is::<NotImplemented>())
}

fn create_local_manifest(folder: &Path, mut file: NamedTempFile, bytes: &[u8]) -> io::Result<bool> {
    file.write_all(bytes)?;
    file.as_file().sync_all()?;
    // The other files' names must survive a power cut that the manifest survives.
    File::open(folder)?.sync_all()?;
    match file.persist_noclobber(folder.join(MANIFEST_FILE)) {
        Ok(_) => File::open(folder)?.sync_all().map(|()| true),
        Err(refused) if refused.error.kind() == io::ErrorKind::AlreadyExists => Ok(false),
        Err(refused) => Err(refused.error),
    }
}

async fn unblock<T: Send + 'static>(work: impl FnOnce() -> io::Result<T> + Send + 'static) -> io::Result<T> {
    tokio::task::spawn_blocking(work).await?
}
