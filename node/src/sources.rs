//! Object storage, as far as the cluster's sources allow it.

use std::sync::Arc;
use std::time::Duration;

use lockstep_format::Manifest;
use lockstep_rollout::{Cause, Inspection, Reason};
use lockstep_rows::{Field, RowType};
use lockstep_shelf::Shelf;
use lockstep_storage::{Access, Error, Folder, Location, is_within, redact};

use crate::settings::Settings;

const MANIFEST_TIMEOUT: Duration = Duration::from_secs(8);

pub struct Sources {
    /// Fetch from anywhere, with the credentials of the environment.
    pub any_source: bool,
    pub settings: Arc<Settings>,
    pub shelf: Arc<Shelf>,
}

impl Sources {
    /// Reads the credentials anew each time, so that rotated ones are used.
    pub fn open(&self, url: &str) -> Result<Folder, Cause> {
        let config = self.settings.config();
        let sources = config.sources.iter().filter(|source| is_within(url, &source.prefix));
        let Some(source) = sources.max_by_key(|source| source.prefix.len()) else {
            if self.any_source {
                return Folder::open(url, &Access::from_env()).map_err(cause);
            }
            let message = format!("{} is outside the cluster's sources; add it to spec.sources", redact(url));
            return Err(Cause::new(Reason::SourceNotAllowed, message));
        };
        let mut access = Access::from_env().with_endpoint(source.endpoint.clone());
        if let Some(folder) = &source.secret_folder {
            let location = Location::parse_absolute(url).map_err(cause)?;
            access = access.with_secret_folder(folder, &location).map_err(|error| {
                let (name, prefix) =
                    (folder.file_name().unwrap_or_default().display(), redact(&source.prefix));
                let message = format!("cannot use Secret {name} of source {prefix}: {error}");
                Cause::new(Reason::AccessDenied, message)
            })?;
        }
        Folder::open_within(url, &source.prefix, &access).map_err(cause)
    }

    pub async fn read_manifest(&self, url: &str, digest: Option<&str>) -> Result<Manifest, Cause> {
        let folder = self.open(url)?;
        let url = folder.location();
        let manifest = folder.read_manifest_within(MANIFEST_TIMEOUT).await.map_err(|error| match error {
            Error::NotFound { url } => Cause::new(
                Reason::ManifestMissing,
                format!("{url} does not exist yet; the build writes it last"),
            ),
            Error::Hidden { .. } => Cause::new(Reason::ManifestMissing, error.to_string()),
            error => cause(error),
        })?;
        if let Some(digest) = digest.filter(|&digest| digest != manifest.digest()) {
            let found = manifest.digest();
            let message = format!("{url}/manifest.json has the digest {found}, and {digest} was expected");
            return Err(Cause::new(Reason::DigestMismatch, message));
        }
        Ok(manifest)
    }

    pub async fn inspect(&self, url: &str, digest: Option<&str>) -> Result<Inspection, Cause> {
        match digest.and_then(|digest| self.shelf.version(digest)) {
            Some(local) => describe(&local.manifest),
            None => describe(&self.read_manifest(url, digest).await?),
        }
    }
}

fn describe(manifest: &Manifest) -> Result<Inspection, Cause> {
    let row_type =
        RowType::of(manifest).map_err(|error| Cause::new(Reason::InvalidManifest, error.to_string()))?;
    let column = |field: &Field| (field.name.to_string(), field.kind.to_string());
    Ok(Inspection {
        digest: manifest.digest().into(),
        partitions: manifest.partition_count(),
        records: manifest.records(),
        bytes: manifest.bytes(),
        fields: manifest.schema_fields(),
        content_type: manifest.content_type().into(),
        columns: row_type.map(|row_type| row_type.shape().fields().iter().map(column).collect()),
    })
}

pub fn cause(error: Error) -> Cause {
    let reason = match error {
        Error::InvalidUrl { .. } | Error::Outside { .. } => Reason::SourceNotAllowed,
        Error::Denied { .. } | Error::Settings { .. } => Reason::AccessDenied,
        Error::NotFound { .. } | Error::Hidden { .. } => Reason::FileMissing,
        Error::Manifest { .. } => Reason::InvalidManifest,
        _ => Reason::SourceUnavailable,
    };
    Cause::new(reason, error.to_string())
}
