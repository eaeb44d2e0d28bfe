//! Which snapshot of a table a version was built from. It lies beside the manifest, whose digest is of the rows alone.

use std::io::Write;

use lockstep_format::{Manifest, digest_of};
use serde::{Deserialize, Serialize};

use crate::{Error, Options, Reading, Snapshot, Target, Version, blocking};

pub(crate) const PROVENANCE_FILE: &str = "snapshot.json";
const MOST_BYTES: u64 = 4096;

#[derive(Serialize, Deserialize)]
pub(crate) struct Provenance {
    /// Of the manifest that it belongs to.
    digest: String,
    pub snapshot: Snapshot,
    /// Of all else that the records depend on.
    pub recipe: String,
}

impl Provenance {
    pub fn new(
        snapshot: &Snapshot,
        Reading { columns, max_bad_rows, .. }: &Reading,
        options: &Options,
    ) -> Self {
        let settings = (columns, max_bad_rows, options.duplicates, &options.content_type);
        let recipe = digest_of(format!("{} {settings:?}", env!("CARGO_PKG_VERSION")).as_bytes());
        Self { digest: String::new(), snapshot: snapshot.clone(), recipe }
    }

    /// A version is whole without it, so whatever is wrong with it counts as its absence.
    pub fn of(version: &Version) -> Option<Self> {
        let bytes = blocking::wait(version.folder().read_range(PROVENANCE_FILE, 0..MOST_BYTES)).ok()?;
        serde_json::from_slice(&bytes).ok().filter(|found: &Self| found.digest == version.manifest().digest())
    }

    pub fn write(self, target: &Target, manifest: &Manifest) -> Result<(), Error> {
        if target.is_finished() {
            return Ok(());
        }
        let (folder, whole) = (target.folder(), Self { digest: manifest.digest().into(), ..self });
        let file = folder.scratch_file(&target.options().temp_dir)?;
        let written = writeln!(file.as_file(), "{}", serde_json::json!(whole));
        written.map_err(|error| Error::file(folder.url_of(PROVENANCE_FILE), error))?;
        Ok(blocking::wait(folder.put_file(PROVENANCE_FILE, file))?)
    }
}
