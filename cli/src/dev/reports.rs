//! What `lockstep dev` leaves for the commands: each store's objects, with the status that the operator would give
//! them. They lie in the data folder, since a status may name keys, and the followed folder says where that is.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use lockstep_operator::fill_statuses;
use lockstep_operator::resources::{DeletionPolicy, Store, StoreSpec, StoreVersion};
use lockstep_rollout::Outcome;
use serde::{Deserialize, Serialize};

use super::folder::{GENERATION, replace_file, stores_in};
use super::nodes::{Cluster, LOCK};

const REPORTS: &str = "reports";
const SIGNPOST: &str = ".lockstep-dev";
/// A new file in a folder that is being deleted would make that fail.
const RESTORE_AFTER: Duration = Duration::from_secs(2);

#[derive(PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub store: Store,
    pub versions: Vec<StoreVersion>,
}

/// Those of an earlier run say nothing about this one's nodes.
pub fn clear(data: &Path) -> io::Result<()> {
    fs::create_dir_all(data.join(REPORTS))?;
    fs::read_dir(data.join(REPORTS))?.try_for_each(|entry| fs::remove_file(entry?.path()))
}

pub struct Reporter {
    store: String,
    path: PathBuf,
    written: Option<Report>,
}

impl Reporter {
    pub fn new(data: &Path, store: &str) -> Self {
        Self { store: store.into(), path: data.join(REPORTS).join(format!("{store}.json")), written: None }
    }

    pub fn report(
        &mut self,
        mut versions: Vec<StoreVersion>,
        policy: DeletionPolicy,
        outcome: &Outcome,
    ) -> Result<()> {
        let last = self.written.as_ref();
        let cluster = versions.first().map(|it| &*it.spec.cluster).or(last.map(|it| &*it.store.spec.cluster));
        let mut store = Store::new(
            &self.store,
            StoreSpec::new(cluster.unwrap_or("main"), &self.store, policy, &outcome.record),
        );
        store.metadata.generation = GENERATION;
        // Conditions keep the time of their last change.
        store.status = last.and_then(|last| last.store.status.clone());
        for version in &mut versions {
            version.status = last.and_then(|last| last.find(version)?.status.clone());
        }
        fill_statuses(&mut store, &mut versions, outcome);
        let report = Report { store, versions };
        if last != Some(&report) {
            replace_file(&self.path, &serde_json::to_vec(&report)?)?;
            self.written = Some(report);
        }
        Ok(())
    }

    pub fn withdraw(&mut self) {
        self.written = None;
        // There is none if the store was never reported on.
        fs::remove_file(&self.path).ok();
    }
}

impl Report {
    /// The object as it was reported on, unless it has changed since.
    pub fn find(&self, version: &StoreVersion) -> Option<&StoreVersion> {
        self.versions.iter().find(|it| (&it.metadata, &it.spec) == (&version.metadata, &version.spec))
    }
}

/// The `lockstep dev` that follows a folder.
#[derive(PartialEq, Serialize, Deserialize)]
pub struct Run {
    data: PathBuf,
    pub port: u16,
}

impl Run {
    /// `None` unless it still runs.
    pub fn following(folder: &Path) -> Option<Self> {
        let run = Self::named_in(folder)?;
        let lock = File::open(run.data.join(LOCK)).ok()?.try_lock_shared();
        matches!(lock, Err(TryLockError::WouldBlock)).then_some(run)
    }

    fn named_in(folder: &Path) -> Option<Self> {
        serde_json::from_slice(&fs::read(folder.join(SIGNPOST)).ok()?).ok()
    }

    pub fn report(&self, store: &str) -> Result<Option<Report>> {
        let path = self.data.join(REPORTS).join(format!("{store}.json"));
        match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            bytes => {
                serde_json::from_slice(&bytes?).with_context(|| format!("cannot read {}", path.display()))
            }
        }
    }

    pub fn reports(&self) -> Result<Vec<Report>> {
        let stores = stores_in(&self.data.join(REPORTS))?;
        stores.iter().filter_map(|store| self.report(store).transpose()).collect()
    }
}

/// Taken down when it is dropped.
pub struct Signpost {
    folder: PathBuf,
    run: Run,
    /// When it was last seen in place; never, if it could not be put up.
    seen: Option<Instant>,
}

impl Signpost {
    /// A folder that cannot be written is still followed.
    pub fn put_up(folder: &Path, cluster: &Cluster) -> Self {
        let run = Run { data: cluster.data.clone(), port: cluster.port };
        let mut signpost = Self { folder: folder.into(), run, seen: None };
        if let Some(first) = Run::following(folder).filter(|first| first.data != signpost.run.data) {
            eprintln!(
                "the `lockstep dev` on port {} follows this folder too, and --dev-folder reaches that one",
                first.port
            );
        } else if let Err(error) = signpost.write() {
            let path = folder.join(SIGNPOST);
            eprintln!("cannot write {}, so --dev-folder will not find this cluster: {error}", path.display());
        } else {
            signpost.seen = Some(Instant::now());
        }
        signpost
    }

    /// As after `git clean`. A failure is left for the next call.
    pub fn restore(&mut self) {
        if self.seen.is_some() && self.folder.join(SIGNPOST).exists() {
            self.seen = Some(Instant::now());
        } else if self.seen.is_some_and(|seen| seen.elapsed() > RESTORE_AFTER) {
            self.write().ok();
        }
    }

    fn write(&self) -> io::Result<()> {
        replace_file(&self.folder.join(SIGNPOST), &serde_json::to_vec(&self.run)?)
    }
}

impl Drop for Signpost {
    fn drop(&mut self) {
        if Run::named_in(&self.folder).as_ref() == Some(&self.run) {
            fs::remove_file(self.folder.join(SIGNPOST)).ok();
        }
    }
}
