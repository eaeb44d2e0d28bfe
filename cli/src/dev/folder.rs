//! The StoreVersions in a folder of manifests, with their StoreClusters' default checks.

use std::collections::BTreeMap;
use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use lockstep_control::decode_text;
use lockstep_operator::resources::{DeletionPolicy, Limits, StoreVersion};
use lockstep_rollout::Wish;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_yaml::Value;

use crate::names::check_store;

pub struct Folder {
    pub path: PathBuf,
    /// Each file's bytes as last read (`None` if that failed), and its objects as last understood.
    files: BTreeMap<PathBuf, (Option<Vec<u8>>, Objects)>,
}

#[derive(Default)]
struct Objects {
    versions: Vec<StoreVersion>,
    /// By the cluster's name.
    default_checks: BTreeMap<String, Limits>,
}

pub type Wishes = Vec<(Wish, DeletionPolicy)>;

impl Folder {
    pub fn open(path: &Path) -> Result<Self> {
        let shown = path.display();
        ensure!(path.is_dir(), "{shown} is not a folder; create it, and save StoreVersion files in it");
        Ok(Self { path: path.canonicalize()?, files: BTreeMap::new() })
    }

    /// The wishes for each store. A file that is empty or broken, as it is while a shell writes it, or that
    /// cannot be read, keeps its last meaning: only deleting it takes its versions away.
    pub fn read(&mut self) -> Result<BTreeMap<String, Wishes>> {
        let entries =
            fs::read_dir(&self.path).with_context(|| format!("cannot list {}", self.path.display()))?;
        let mut known = std::mem::take(&mut self.files);
        for path in entries.flatten().map(|entry| entry.path()).filter(|path| is_manifest(path)) {
            let (before, mut objects) = known.remove(&path).unwrap_or((Some(Vec::new()), Objects::default()));
            let read = fs::read(&path);
            match &read {
                Err(error) if error.kind() == ErrorKind::NotFound && !path.is_symlink() => continue,
                _ if read.as_ref().ok() == before.as_ref() => {}
                Err(error) => eprintln!("{}: cannot read it: {error}", path.display()),
                Ok(bytes) if bytes.is_empty() => {}
                Ok(bytes) => match parse(bytes, &self.path) {
                    Ok(new) => objects = new,
                    Err(error) => eprintln!("{}: {error:#}; its change is ignored", path.display()),
                },
            }
            self.files.insert(path, (read.ok(), objects));
        }

        let mut stores: BTreeMap<_, Vec<_>> = BTreeMap::new();
        let objects = || self.files.values().map(|(_, objects)| objects);
        let defaults: BTreeMap<_, _> = objects().flat_map(|objects| &objects.default_checks).collect();
        for version @ StoreVersion { spec, .. } in objects().flat_map(|objects| &objects.versions) {
            let wish = spec.wish(&version.metadata, defaults.get(&spec.cluster).copied());
            stores.entry(version.store()).or_default().push((wish, spec.deletion_policy));
        }
        Ok(stores)
    }
}

fn is_manifest(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_ascii_lowercase();
    !name.starts_with('.') && [".yaml", ".yml", ".json"].iter().any(|ending| name.ends_with(ending))
}

fn parse(bytes: &[u8], folder: &Path) -> Result<Objects> {
    let text = decode_text(bytes).context("the file is not UTF-8; save it as UTF-8")?;
    let (mut objects, mut documents) = (Objects::default(), Vec::new());
    for document in serde_yaml::Deserializer::from_str(&text) {
        let document = Value::deserialize(document)?;
        // As `kubectl get -o yaml` writes several objects.
        match document["items"].as_sequence().filter(|_| document["kind"] == "List") {
            Some(items) => documents.extend(items.iter().cloned()),
            None => documents.push(document),
        }
    }
    for document in documents {
        if document["kind"] == "StoreCluster" && !document["spec"]["defaultChecks"].is_null() {
            let name = document["metadata"]["name"].as_str().unwrap_or_default();
            let limits = strictly("StoreCluster", "spec.defaultChecks", &document["spec"]["defaultChecks"])?;
            objects.default_checks.insert(name.into(), limits);
        }
        if document["kind"] != "StoreVersion" {
            let is_ours = document["apiVersion"].as_str().is_some_and(|text| text.contains("lockstep"));
            let kind = document["kind"].as_str().unwrap_or_default();
            let is_known = ["StoreCluster", "Store"].contains(&kind);
            ensure!(!is_ours || is_known, "there is no kind {kind:?}; write StoreVersion");
            continue;
        }
        let mut version: StoreVersion = serde_yaml::from_value(document.clone())?;
        version.spec = strictly("StoreVersion", "spec", &document["spec"])?;
        check_store(&version.store())?;
        if !version.spec.source.url.contains("://") {
            version.spec.source.url = folder.join(&version.spec.source.url).display().to_string();
        }
        objects.versions.push(version);
    }
    Ok(objects)
}

/// The API server would refuse a misspelt field; ignoring `hold` in silence would switch versions.
fn strictly<T: Serialize + DeserializeOwned>(kind: &str, path: &str, given: &Value) -> Result<T> {
    let (understood, mut unknown): (T, _) = (serde_yaml::from_value(given.clone())?, Vec::new());
    find_unknown(path, given, &serde_yaml::to_value(&understood)?, &mut unknown);
    ensure!(unknown.is_empty(), "a {kind} has no field {}", unknown.join(" or "));
    Ok(understood)
}

fn find_unknown(path: &str, given: &Value, understood: &Value, unknown: &mut Vec<String>) {
    for (key, value) in given.as_mapping().into_iter().flatten().filter(|(_, value)| !value.is_null()) {
        let path = format!("{path}.{}", key.as_str().unwrap_or("?"));
        match understood.get(key) {
            Some(understood) => find_unknown(&path, value, understood, unknown),
            None => unknown.push(path),
        }
    }
}
