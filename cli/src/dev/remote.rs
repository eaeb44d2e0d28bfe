//! A running `lockstep dev`, from another process: objects are read from its folder and reports, and written to its
//! folder.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, bail, ensure};
use kube::ResourceExt;
use lockstep_operator::resources::{Store, StoreVersion};
use serde_json::{Value, json};

use super::folder::{Folder, bars_file, documents, replace_file};
use super::reports::{Report, Run};

pub struct Remote {
    pub path: PathBuf,
    /// Kept, so that a broken file is complained of once.
    folder: Mutex<Folder>,
}

impl Remote {
    pub fn open(path: &Path) -> Result<Self> {
        let shown = path.display();
        ensure!(path.is_dir(), "{shown} is not a folder; give the one that `lockstep dev` follows");
        let folder = Folder::open(path)?;
        let remote = Self { path: folder.path.clone(), folder: Mutex::new(folder) };
        remote.run().map(|_| remote)
    }

    pub fn run(&self) -> Result<Run> {
        let path = self.path.display();
        Run::following(&self.path)
            .with_context(|| format!("nothing follows {path}; run `lockstep dev {path}`"))
    }

    fn read(&self) -> Result<MutexGuard<'_, Folder>> {
        let mut folder = self.folder.lock().unwrap_or_else(PoisonError::into_inner);
        folder.read()?;
        Ok(folder)
    }

    pub fn stores(&self) -> Result<Vec<Store>> {
        Ok(self.run()?.reports()?.into_iter().map(|report| report.store).collect())
    }

    pub fn versions(&self) -> Result<Vec<StoreVersion>> {
        let (folder, reports) = (self.read()?, self.run()?.reports()?);
        let in_files = folder.versions().map(|(_, version)| with_status(&reports, version));
        Ok(in_files.chain(remembered(&folder, &reports)).collect())
    }

    pub fn version(&self, name: &str) -> Result<Option<StoreVersion>> {
        let folder = self.read()?;
        let Some((_, version)) = find(&folder, name) else {
            // A second object beside it would go without its checks.
            if let Some(path) = folder.broken_file_with(name) {
                bail!("{} may hold StoreVersion {name}; correct it first", path.display());
            }
            let is_replaced =
                fs::metadata(self.path.join(format!("{name}.json"))).is_ok_and(|it| it.len() == 0);
            return if is_replaced { Ok(None) } else { self.expect_forgotten(&folder, name).map(|()| None) };
        };
        Ok(Some(with_status(self.run()?.report(&version.store())?.as_slice(), version)))
    }

    /// Makes the object, or merges a patch into the one that was `seen`. False if someone else has changed it.
    pub fn write(&self, name: &str, seen: Option<&StoreVersion>, patch: &Value) -> Result<bool> {
        let _turn = self.take_turn()?;
        let found = find(&*self.read()?, name);
        if found.as_ref().map(|(_, it)| (&it.metadata, &it.spec)) != seen.map(|it| (&it.metadata, &it.spec)) {
            return Ok(false);
        }
        let Some((path, version)) = found else {
            let path = self.path.join(format!("{name}.json"));
            let is_free = fs::metadata(&path).map_or(true, |file| file.len() == 0);
            ensure!(
                is_free,
                "{} has no StoreVersion {name} that can be read; correct it, or move it away",
                path.display()
            );
            return save(&path, &[serde_yaml::to_value(patch)?]).map(|()| true);
        };
        let mut documents = documents(&fs::read(&path)?)?;
        for document in documents.iter_mut().filter(|it| {
            is_named(it, name, version.spec.channel.as_deref())
                && it["spec"]["version"] == version.spec.version
        }) {
            let mut merged = serde_json::to_value(&*document)?;
            json_patch::merge(&mut merged, patch);
            *document = serde_yaml::to_value(merged)?;
        }
        save(&path, &documents).map(|()| true)
    }

    pub fn leave_bars(&self, store: &str, bars: &str) -> Result<()> {
        let (_turn, path) = (self.take_turn()?, bars_file(&self.path, store));
        replace_file(&path, bars.as_bytes()).with_context(|| format!("cannot write {}", path.display()))
    }

    pub fn delete(&self, name: &str, channel: Option<&str>) -> Result<()> {
        let _turn = self.take_turn()?;
        let is_it = |it: &StoreVersion| it.name_any() == name && it.spec.channel.as_deref() == channel;
        let folder = self.read()?;
        self.expect_forgotten(&folder, name)?;
        let paths: BTreeSet<PathBuf> =
            folder.versions().filter(|(_, it)| is_it(it)).map(|(path, _)| path.into()).collect();
        for path in paths {
            let mut documents = documents(&fs::read(&path)?)?;
            documents.retain(|document| !is_named(document, name, channel) && !document.is_null());
            if documents.is_empty() { fs::remove_file(path)? } else { save(&path, &documents)? }
        }
        Ok(())
    }

    fn expect_forgotten(&self, folder: &Folder, name: &str) -> Result<()> {
        ensure!(
            !remembered(folder, &self.run()?.reports()?).iter().any(|version| version.name_any() == name),
            "StoreVersion {name} is in a file that is now empty or broken; correct that or delete it first"
        );
        Ok(())
    }

    /// Keeps other commands from writing.
    fn take_turn(&self) -> Result<File> {
        let folder = File::open(&self.path)?;
        folder.lock()?;
        Ok(folder)
    }
}

/// Several files may use one name. The highest version that is for all readers is the one that counts.
fn find(folder: &Folder, name: &str) -> Option<(PathBuf, StoreVersion)> {
    let named = folder.versions().filter(|(_, version)| version.name_any() == name);
    let found = named.max_by_key(|(_, version)| (version.spec.channel.is_none(), version.spec.version));
    found.map(|(path, version)| (path.into(), version))
}

/// The objects that `lockstep dev` still follows, from files that no longer tell of them.
fn remembered(folder: &Folder, reports: &[Report]) -> Vec<StoreVersion> {
    if !folder.has_unclear_file() {
        return Vec::new();
    }
    let reported = reports.iter().flat_map(|report| &report.versions);
    reported.filter(|version| find(folder, &version.name_any()).is_none()).cloned().collect()
}

fn with_status(reports: &[Report], version: StoreVersion) -> StoreVersion {
    reports.iter().find_map(|report| report.find(&version)).cloned().unwrap_or(version)
}

fn is_named(document: &serde_yaml::Value, name: &str, channel: Option<&str>) -> bool {
    document["kind"] == "StoreVersion"
        && document["metadata"]["name"] == name
        && document["spec"]["channel"].as_str() == channel
}

fn save(path: &Path, documents: &[serde_yaml::Value]) -> Result<()> {
    let text = match documents {
        _ if path.extension().is_none_or(|ending| !ending.eq_ignore_ascii_case("json")) => {
            documents.iter().map(serde_yaml::to_string).collect::<Result<Vec<_>, _>>()?.join("---\n")
        }
        [document] => format!("{:#}\n", json!(document)),
        _ => format!("{:#}\n", json!({"apiVersion": "v1", "kind": "List", "items": documents})),
    };
    // The file may be a link into a checkout.
    let path = path.canonicalize().unwrap_or(path.into());
    replace_file(&path, text.as_bytes()).with_context(|| format!("cannot write {}", path.display()))
}
