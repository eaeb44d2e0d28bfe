//! Which of a store's versions in object storage are old, what other builds left among them, and their deletion.

use std::collections::{BTreeMap, BTreeSet};

use lockstep_format::{FileKind, MANIFEST_FILE, Manifest, PartitionInfo};
use lockstep_storage::{Access, Folder, Listed, Location, Upload, redact};

use crate::provenance::PROVENANCE_FILE;
use crate::{Error, blocking};

/// A build that has written nothing for this long is not running any more.
pub const ABANDONED_MILLIS: i64 = 7 * 24 * 3600 * 1000;
/// How a data, index or patch file starts, and a manifest.
const BEGINNINGS: [&[u8]; 2] = [b"LSTP", b"{\n  \"format\""];

/// The versions that clusters need. A digest also protects a version that a cluster knows by another URL.
#[derive(Debug, Default)]
pub struct InUse {
    pub urls: Vec<Location>,
    pub digests: BTreeSet<String>,
    /// Those that a rollback could go to: they have served, and are not barred.
    pub proven: BTreeSet<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Recent,
    InUse,
    /// It has the data of one of the newest versions that have served and are not barred.
    Proven,
    /// It has no manifest yet, and may be a running build's.
    Unfinished,
    Old,
    Abandoned,
}

impl Fate {
    pub fn is_deleted(self) -> bool {
        matches!(self, Self::Old | Self::Abandoned)
    }
}

pub struct Pruning {
    /// Newest first: by number if all folders are numbered, else by when they finished.
    pub folders: Vec<Stored>,
    /// Why unfinished uploads could not be listed. That takes a right of its own, so the rest goes on without it.
    pub unlisted_uploads: Option<Error>,
}

/// A folder directly below the store's.
pub struct Stored {
    pub name: String,
    pub fate: Fate,
    /// Of the files that builds wrote.
    pub bytes: u64,
    folder: Folder,
    /// All of it, or in a version that stays, what killed builds left beside it.
    doomed: Traces,
}

/// What builds wrote in one folder.
#[derive(Default)]
struct Traces {
    files: Vec<Listed>,
    uploads: Vec<Upload>,
}

impl Traces {
    fn has_manifest(&self) -> bool {
        self.files.iter().any(|file| file.name == MANIFEST_FILE)
    }

    /// Of a version, when it was finished.
    fn written_unix_millis(&self) -> i64 {
        let is_finished = self.has_manifest();
        let files = self.files.iter().filter(|file| !is_finished || file.name == MANIFEST_FILE);
        let uploads = self.uploads.iter().filter(|_| !is_finished).map(|upload| upload.started_unix_millis);
        files.map(|file| file.modified_unix_millis).chain(uploads).max().unwrap_or(0)
    }

    /// No build can add to a finished version, so whatever its manifest does not list is of no use.
    fn beside(mut self, manifest: &Manifest) -> Self {
        let own: BTreeSet<_> = files_of(manifest).collect();
        // A tool that copies the version here may have sent the manifest first.
        let is_awaited = |name: &str| own.contains(name) && self.files.iter().all(|file| file.name != name);
        self.uploads.retain(|upload| !upload.name.split_once('/').is_some_and(|(_, name)| is_awaited(name)));
        self.files.retain(|file| !own.contains(&file.name));
        self
    }
}

/// The manifest first, so that what an interrupted deletion leaves is not taken for a version.
fn files_of(manifest: &Manifest) -> impl Iterator<Item = String> {
    let of_partition = |(number, info): (u32, &PartitionInfo)| {
        [FileKind::Data, FileKind::Index, FileKind::Patch]
            .map(|kind| Some(info.file(kind)?.name(number, kind)))
    };
    [MANIFEST_FILE, PROVENANCE_FILE]
        .map(String::from)
        .into_iter()
        .chain((0..).zip(manifest.partitions()).flat_map(of_partition).flatten())
}

/// For a build that nobody has heard of, and that is not needed after all.
pub fn delete_version(url: &str, manifest: &Manifest, access: &Access) -> Result<(), Error> {
    let folder = Folder::open(url, access)?;
    files_of(manifest).try_for_each(|name| blocking::wait(folder.delete(&name)))?;
    remove_if_empty(&folder);
    Ok(())
}

/// It stays if it holds files that are not a build's.
fn remove_if_empty(folder: &Folder) {
    folder.location().local_path().map(std::fs::remove_dir);
}

fn is_final_name(name: &str) -> bool {
    let Some((stem, "data" | "index" | "patch")) = name.split_once('.') else {
        return [MANIFEST_FILE, PROVENANCE_FILE].contains(&name);
    };
    let is_hex =
        |text: &str, length| text.len() == length && text.bytes().all(|byte| byte.is_ascii_hexdigit());
    stem.split_once('-').is_some_and(|(number, md5)| is_hex(number, 4) && is_hex(md5, 16))
}

/// Whether a build wrote this file, under its final name or a passing one.
fn is_of_a_build(root: &Folder, name: &str, file: &Listed) -> Result<bool, Error> {
    let on_hdfs = name.strip_prefix('.').and_then(|rest| rest.rsplit_once(".tmp."));
    if let Some((name, attempt)) = on_hdfs {
        return Ok(is_final_name(name) && attempt.parse::<u32>().is_ok());
    }
    if name.strip_prefix(".tmp").is_none_or(|random| random.len() != 6) {
        return Ok(is_final_name(name));
    }
    // Other programs give their files such names too.
    match blocking::wait(root.read_range(&file.name, 0..file.size.min(16))) {
        Ok(start) => Ok(start.is_empty() || BEGINNINGS.iter().any(|known| start.starts_with(known))),
        Err(lockstep_storage::Error::NotFound { .. }) => Ok(false),
        Err(error) => Err(error.into()),
    }
}

/// By the folder's name.
fn find_traces(root: &Folder, uploads: Vec<Upload>) -> Result<BTreeMap<String, Traces>, Error> {
    let mut folders = BTreeMap::<String, Traces>::new();
    for file in blocking::wait(root.list())? {
        if let Some((folder, name)) = file.name.split_once('/')
            && is_of_a_build(root, name, &file)?
        {
            let files = &mut folders.entry(folder.into()).or_default().files;
            files.push(Listed { name: name.into(), ..file.clone() });
        }
    }
    for upload in uploads {
        if let Some((folder, _)) = upload.name.split_once('/').filter(|(_, name)| is_final_name(name)) {
            folders.entry(folder.into()).or_default().uploads.push(upload);
        }
    }
    Ok(folders)
}

/// Decides on the folders below `url` whose names end in `suffix`. A build that has written nothing since `idle_since_unix_millis` has ended.
///
/// With a `keep` of 0, `in_use` must have the URL of a version here: otherwise the wrong cluster was asked.
pub fn plan_prune(
    (url, suffix): (&str, &str),
    access: &Access,
    keep: usize,
    in_use: &InUse,
    idle_since_unix_millis: i64,
) -> Result<Pruning, Error> {
    let root = Folder::open(url, access)?;
    let (uploads, unlisted_uploads) = match blocking::wait(Upload::list(root.clone(), access)) {
        Ok(uploads) => (uploads, None),
        Err(error) => (Vec::new(), Some(error.into())),
    };
    let mut folders: Vec<_> = find_traces(&root, uploads)?.into_iter().collect();
    folders.retain(|(name, _)| name.ends_with(suffix));
    let number =
        |name: &str| name.strip_prefix('v').unwrap_or(name).strip_suffix(suffix)?.parse::<i64>().ok();
    let mut versions = folders.iter().filter(|(_, traces)| traces.has_manifest());
    let is_numbered = versions.all(|(name, _)| number(name).is_some());
    folders
        .sort_by_key(|(name, it)| number(name).filter(|_| is_numbered).unwrap_or(it.written_unix_millis()));

    let (mut planned, mut finished, mut is_any_named) = (Vec::new(), 0, false);
    // Refused builds and copies may fill the newest places, so the proven data has as many of its own.
    let mut proven = BTreeSet::new();
    for (name, traces) in folders.into_iter().rev() {
        let folder = root.subfolder(&name)?;
        // A link such as `latest` is another name for a folder, whose files must not be deleted through it.
        if folder.location().local_path().is_some_and(|path| path.is_symlink()) {
            continue;
        }
        let manifest = traces.has_manifest().then(|| blocking::wait(folder.read_manifest())).transpose()?;
        finished += usize::from(manifest.is_some());
        let digest = manifest.as_ref().and_then(|manifest| in_use.proven.get(manifest.digest()));
        proven.extend(digest.filter(|_| proven.len() < keep));
        let is_named = in_use.urls.contains(folder.location());
        is_any_named |= is_named && manifest.is_some();
        let fate = match &manifest {
            _ if is_named => Fate::InUse,
            Some(manifest) if in_use.digests.contains(manifest.digest()) => Fate::InUse,
            Some(_) if finished <= keep => Fate::Recent,
            Some(_) if digest.is_some_and(|digest| proven.contains(digest)) => Fate::Proven,
            Some(_) => Fate::Old,
            None if traces.written_unix_millis() > idle_since_unix_millis => Fate::Unfinished,
            None => Fate::Abandoned,
        };
        let bytes = traces.files.iter().map(|file| file.size).sum();
        let mut doomed = match manifest {
            _ if fate.is_deleted() => traces,
            Some(manifest) => traces.beside(&manifest),
            None => Traces::default(),
        };
        // The manifest goes first, so that what an interruption leaves is not taken for a version.
        doomed.files.sort_by_key(|file| file.name != MANIFEST_FILE);
        planned.push(Stored { name, fate, bytes, folder, doomed });
    }
    // A digest would not do: a cluster that serves a copy says nothing of who needs the rest.
    if keep == 0 && !is_any_named {
        return Err(Error::Options(format!(
            "--keep 0 keeps only what is in use, and no cluster that was asked names a version in {}; \
             check --context, and spell the URL as the StoreVersions do",
            redact(url)
        )));
    }
    Ok(Pruning { folders: planned, unlisted_uploads })
}

impl Stored {
    /// How many files and unfinished uploads [`prune`](Self::prune) deletes.
    pub fn doomed_count(&self) -> usize {
        self.doomed.files.len() + self.doomed.uploads.len()
    }

    /// Without the uploads, whose size is not listed.
    pub fn doomed_bytes(&self) -> u64 {
        self.doomed.files.iter().map(|file| file.size).sum()
    }

    /// Deletes the folder if that is its fate, and otherwise what killed builds left beside its version.
    pub fn prune(&self) -> Result<(), Error> {
        self.doomed.files.iter().try_for_each(|file| blocking::wait(self.folder.delete(&file.name)))?;
        self.doomed.uploads.iter().try_for_each(|upload| blocking::wait(upload.abort()))?;
        if self.fate.is_deleted() {
            remove_if_empty(&self.folder);
        }
        Ok(())
    }
}
