//! Databricks' commit files. A job there writes `_started_ID`, then files with `-tid-ID-` in their names, then
//! `_committed_ID`, which lists the files that it added to that folder and those that it replaced. The files of
//! failed jobs and tasks, and the replaced ones, stay until a `VACUUM`.

use std::collections::{HashMap, HashSet};
use std::io::Read;

use lockstep_storage::{Folder, Location};
use serde::Deserialize;

use super::nearby::{self, Depth};
use crate::{Error, blocking};

const STARTED: &str = "_started_";
const COMMITTED: &str = "_committed_";
const AS_THEY_ARE: &str = "--ignore-table-log reads the files as they are";

#[derive(Deserialize)]
struct Commit {
    added: HashSet<String>,
    removed: Vec<String>,
}

/// What the commit files of one folder say.
#[derive(Default)]
struct Jobs {
    started: HashSet<String>,
    /// The files that each committed job added.
    added: HashMap<String, HashSet<String>>,
    removed: HashSet<String>,
}

impl Jobs {
    fn read(folder: &Folder, names: &[String]) -> Result<Self, Error> {
        let mut jobs = Self::default();
        for name in names {
            jobs.started.extend(job_of_marker(name, STARTED).map(String::from));
            let Some(job) = job_of_marker(name, COMMITTED) else { continue };
            let (url, mut bytes) = (folder.url_of(name), Vec::new());
            blocking::open(folder, name)?
                .read_to_end(&mut bytes)
                .map_err(|error| Error::file(&url, error))?;
            // It is still being written.
            if bytes.is_empty() {
                continue;
            }
            let commit: Commit = serde_json::from_slice(&bytes).map_err(|error| {
                let cause = "it is named as a commit file of Databricks, but does not say which files count";
                Error::file(url, format!("{cause} ({error}); {AS_THEY_ARE}"))
            })?;
            jobs.added.insert(job.into(), commit.added);
            jobs.removed.extend(commit.removed);
        }
        Ok(jobs)
    }

    /// Why a file holds none of the folder's rows. A job with no commit file at all is old, and counts.
    fn objection(&self, name: &str) -> Option<&'static str> {
        if self.removed.contains(name) {
            return Some("a later Databricks job has replaced it");
        }
        let job = name.split_once("-tid-")?.1.split('-').next()?;
        match self.added.get(job) {
            Some(added) => (!added.contains(name)).then_some("a failed task of a Databricks job wrote it"),
            None => {
                self.started.contains(job).then_some("its Databricks job has failed, or has not finished")
            }
        }
    }
}

/// Ids are numbers, and `vacuum` with a number.
fn job_of_marker<'a>(name: &'a str, kind: &str) -> Option<&'a str> {
    name.strip_prefix(kind).filter(|job| job.trim_start_matches("vacuum").parse::<i128>().is_ok())
}

/// The commit files beside a build's inputs. Each folder's are read once.
#[derive(Default)]
pub(crate) struct Commits {
    /// The commit files that a listing has shown, for each folder in it.
    listed: HashMap<Location, Vec<String>>,
    read: HashMap<Location, Jobs>,
}

impl Commits {
    /// Takes all the paths below a folder, which saves listing each of its subfolders.
    pub fn note<'a>(&mut self, folder: &Folder, paths: impl Iterator<Item = &'a str>) {
        for (parent, name) in paths.filter_map(|path| folder.location().join(path).ok()?.split_last()) {
            let is_marker = name.starts_with(STARTED) || name.starts_with(COMMITTED);
            self.listed.entry(parent).or_default().extend(is_marker.then_some(name));
        }
    }

    /// Why the file at `path` below `folder` does not count. A local file is also judged where its links lead.
    pub fn objection(
        &mut self,
        input: &str,
        folder: &Folder,
        path: &str,
    ) -> Result<Option<&'static str>, Error> {
        let named = folder.location().join(path)?;
        let files = [named.clone(), nearby::real_location(named)];
        for (parent, name) in files.iter().filter_map(Location::split_last) {
            if !self.read.contains_key(&parent) {
                let beside = folder.beside(parent.clone());
                let names = match self.listed.get(&parent) {
                    Some(names) => names.clone(),
                    None if name.starts_with("part-") => nearby::names(input, &beside, Depth::Own)?,
                    // Spark did not write it, and its folder may hold millions of files.
                    None => continue,
                };
                self.read.insert(parent.clone(), Jobs::read(&beside, &names)?);
            }
            if let Some(why) = self.read[&parent].objection(&name) {
                return Ok(Some(why));
            }
        }
        Ok(None)
    }

    /// For a file that was asked for by name, which cannot be passed over.
    pub fn refuse(&mut self, input: &str, folder: &Folder, name: &str) -> Result<(), Error> {
        self.objection(input, folder, name)?.map_or(Ok(()), |why| {
            Err(Error::file(
                input,
                format!("{why}. Name its folder to build the committed files; {AS_THEY_ARE}"),
            ))
        })
    }

    /// For a folder that something else reads, which may not know of commit files.
    pub fn refuse_any_below(input: &str, folder: &Folder) -> Result<(), Error> {
        let (mut commits, paths) = (Self::default(), nearby::names(input, folder, Depth::All)?);
        commits.note(folder, paths.iter().map(String::as_str));
        for path in
            paths.iter().filter(|path| !path.rsplit('/').next().unwrap_or(path).starts_with(['_', '.']))
        {
            if let Some(why) = commits.objection(input, folder, path)? {
                let cause = format!(
                    "{path} holds no committed rows: {why}. Only the Spark of Databricks leaves it out, so VACUUM \
                     the folder first; {AS_THEY_ARE}"
                );
                return Err(Error::file(input, cause));
            }
        }
        Ok(())
    }

    /// A job commits one folder after another. Between them, some have its rows and some those that it replaces.
    pub fn refuse_partial_jobs(&self) -> Result<(), Error> {
        let committed: HashSet<&String> = self.read.values().flat_map(|jobs| jobs.added.keys()).collect();
        for (folder, jobs) in &self.read {
            let is_partial = |job: &&String| committed.contains(job) && !jobs.added.contains_key(*job);
            if let Some(job) = jobs.started.iter().find(is_partial) {
                let cause = format!(
                    "the Databricks job {job} has committed other folders, and not this one; wait for the job, or \
                     run it again. {AS_THEY_ARE}"
                );
                return Err(Error::file(folder, cause));
            }
        }
        Ok(())
    }
}
