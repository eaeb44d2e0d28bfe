//! Which of a store's versions in object storage are old, and their deletion.

use std::collections::{BTreeMap, BTreeSet};

use lockstep_format::MANIFEST_FILE;
use lockstep_storage::{Access, Folder, Listed, Location};

use crate::{Error, blocking};

/// A build that has written nothing for this long is not running any more.
const ABANDONED_MILLIS: i64 = 7 * 24 * 3600 * 1000;

/// The versions that clusters need. A digest also protects a version that a cluster knows by another URL.
#[derive(Debug, Default)]
pub struct InUse {
    pub urls: Vec<Location>,
    pub digests: BTreeSet<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Recent,
    InUse,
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

/// A folder directly below the store's.
pub struct Stored {
    pub name: String,
    pub fate: Fate,
    folder: Folder,
    /// Only those that a build writes, the manifest first.
    files: Vec<Listed>,
}

fn is_chunk_file(name: &str) -> bool {
    let Some((stem, "data" | "index" | "patch")) = name.split_once('.') else { return false };
    let is_hex =
        |text: &str, length| text.len() == length && text.bytes().all(|byte| byte.is_ascii_hexdigit());
    stem.split_once('-').is_some_and(|(number, md5)| is_hex(number, 4) && is_hex(md5, 16))
}

/// The versions below `url`, newest first: by number if all folders are numbered, else by when they finished.
pub fn plan_prune(
    url: &str,
    access: &Access,
    keep: usize,
    in_use: &InUse,
    now_unix_millis: i64,
) -> Result<Vec<Stored>, Error> {
    let root = Folder::open(url, access)?;
    let mut folders = BTreeMap::<String, Vec<Listed>>::new();
    for file in blocking::call(&root, |root| async move { root.list().await })? {
        if let Some((folder, name)) = file.name.split_once('/')
            && (name == MANIFEST_FILE || is_chunk_file(name))
        {
            folders.entry(folder.into()).or_default().push(Listed { name: name.into(), ..file.clone() });
        }
    }
    let number = |name: &str| name.strip_prefix('v').unwrap_or(name).parse::<i64>().ok();
    let written = |files: &[Listed]| files.iter().map(|file| file.modified_unix_millis).max().unwrap_or(0);
    let is_numbered = folders.keys().all(|name| number(name).is_some());
    let mut folders: Vec<_> = folders.into_iter().collect();
    folders.sort_by_key(|(name, files)| number(name).filter(|_| is_numbered).unwrap_or(written(files)));

    let (mut planned, mut finished) = (Vec::new(), 0);
    for (name, mut files) in folders.into_iter().rev() {
        let folder = root.subfolder(&name)?;
        // A link such as `latest` is another name for a folder, whose files must not be deleted through it.
        if folder.location().local_path().is_some_and(|path| path.is_symlink()) {
            continue;
        }
        files.sort_by_key(|file| file.name != MANIFEST_FILE);
        let manifest =
            (files[0].name == MANIFEST_FILE).then(|| blocking::read_manifest(&folder)).transpose()?;
        finished += usize::from(manifest.is_some());
        let fate = match manifest {
            _ if in_use.urls.contains(folder.location()) => Fate::InUse,
            Some(manifest) if in_use.digests.contains(manifest.digest()) => Fate::InUse,
            Some(_) if finished <= keep => Fate::Recent,
            Some(_) => Fate::Old,
            None if now_unix_millis - written(&files) < ABANDONED_MILLIS => Fate::Unfinished,
            None => Fate::Abandoned,
        };
        planned.push(Stored { name, fate, folder, files });
    }
    Ok(planned)
}

impl Stored {
    pub fn bytes(&self) -> u64 {
        self.files.iter().map(|file| file.size).sum()
    }

    /// The manifest goes first, so that what an interruption leaves is not taken for a version.
    pub fn delete(&self) -> Result<(), Error> {
        for Listed { name, .. } in self.files.clone() {
            blocking::call(&self.folder, |folder| async move { folder.delete(&name).await })?;
        }
        if let Some(path) = self.folder.location().local_path() {
            // It stays if it holds files that are not a build's.
            let _ = std::fs::remove_dir(path);
        }
        Ok(())
    }
}
