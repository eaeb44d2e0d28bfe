//! The StoreVersions and StoreFeeds in a folder of manifests, with their StoreClusters' default checks and the bars of rollbacks.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, ensure};
use kube::ResourceExt;
use lockstep_control::decode_text;
use lockstep_operator::resources::{BARS_ANNOTATION, Limits, StoreFeed, StoreFeedSpec, StoreVersion};
use lockstep_rollout::Wish;
use serde::Deserialize;
use serde_yaml::Value;

use crate::names::check_store;
use crate::strict::strictly;

/// Of every object. A status is matched with its spec by comparing the specs.
pub const GENERATION: Option<i64> = Some(1);
const NO_TOKENS: &str = "`lockstep dev` ignores tokensSecretRef, and its own nodes ask no reader for a token";
const BARS_ENDING: &str = ".rollback";

pub struct Folder {
    pub path: PathBuf,
    /// Each file's bytes as last read (`None` if that failed), and its objects as last understood.
    files: BTreeMap<PathBuf, (Option<Vec<u8>>, Objects)>,
    /// By store.
    bars: BTreeMap<String, String>,
}

#[derive(Default)]
struct Objects {
    versions: Vec<StoreVersion>,
    feeds: Vec<StoreFeed>,
    /// By the cluster's name.
    default_checks: BTreeMap<String, Limits>,
    asks_for_tokens: bool,
}

pub type Wishes = Vec<(Wish, StoreVersion)>;
/// By name.
pub type Feeds = BTreeMap<String, StoreFeed>;

impl Folder {
    pub fn open(path: &Path) -> Result<Self> {
        let shown = path.display();
        ensure!(path.is_dir(), "{shown} is not a folder; create it, and save StoreVersion files in it");
        Ok(Self { path: path.canonicalize()?, files: BTreeMap::new(), bars: BTreeMap::new() })
    }

    /// A file that is empty or broken, as it is while a shell writes it, or that cannot be read,
    /// keeps its last meaning: only deleting it takes its versions away. Says whether anything has changed.
    pub fn read(&mut self) -> Result<bool> {
        let entries =
            fs::read_dir(&self.path).with_context(|| format!("cannot list {}", self.path.display()))?;
        let mut known = std::mem::take(&mut self.files);
        let (manifests, others): (Vec<_>, Vec<_>) =
            entries.flatten().map(|entry| entry.path()).partition(|path| is_manifest(path));
        let bars = others.iter().filter_map(|path| read_bars(path)).collect();
        let mut is_changed = std::mem::replace(&mut self.bars, bars) != self.bars;
        for path in manifests {
            let (before, mut objects) = known.remove(&path).unwrap_or((Some(Vec::new()), Objects::default()));
            let read = fs::read(&path);
            is_changed |= read.as_ref().ok() != before.as_ref();
            match &read {
                Err(error) if error.kind() == ErrorKind::NotFound && !path.is_symlink() => {
                    is_changed = true;
                    continue;
                }
                _ if read.as_ref().ok() == before.as_ref() => {}
                Err(error) => eprintln!("{}: cannot read it: {error}", path.display()),
                Ok(bytes) if bytes.is_empty() && objects.versions.is_empty() => {}
                Ok(bytes) if bytes.is_empty() => {
                    eprintln!("{}: it is empty, so what it last said still holds", path.display());
                }
                Ok(bytes) => match parse(bytes, &self.path) {
                    Ok(new) => {
                        if new.asks_for_tokens && !objects.asks_for_tokens {
                            eprintln!("warning: {}: {NO_TOKENS}", path.display());
                        }
                        objects = new;
                    }
                    Err(error) => eprintln!("{}: {error:#}; its change is ignored", path.display()),
                },
            }
            self.files.insert(path, (read.ok(), objects));
        }
        Ok(is_changed || !known.is_empty())
    }

    /// As last read, by store.
    pub fn wishes(&self) -> BTreeMap<String, Wishes> {
        let mut stores: BTreeMap<_, Vec<_>> = BTreeMap::new();
        let objects = || self.files.values().map(|(_, objects)| objects);
        let defaults: BTreeMap<_, _> = objects().flat_map(|objects| &objects.default_checks).collect();
        for (_, version) in self.versions() {
            let wish = version.spec.wish(&version.metadata, defaults.get(&version.spec.cluster).copied());
            stores.entry(version.store()).or_default().push((wish, version));
        }
        stores
    }

    /// As last read.
    pub fn feeds(&self) -> Feeds {
        self.files
            .values()
            .flat_map(|(_, objects)| &objects.feeds)
            .map(|feed| (feed.name_any(), feed.clone()))
            .collect()
    }

    /// Whether some file is empty, broken or unreadable, so that only `lockstep dev` knows what it last meant.
    pub fn has_unclear_file(&self) -> bool {
        let is_clear = |bytes: &[u8]| !bytes.is_empty() && parse(bytes, &self.path).is_ok();
        !self.files.values().all(|(bytes, _)| bytes.as_deref().is_some_and(is_clear))
    }

    /// A file that mentions this name, and that is not understood.
    pub fn broken_file_with(&self, name: &str) -> Option<&Path> {
        let is_apart = |it: char| !it.is_ascii_alphanumeric() && !"-.".contains(it);
        let is_it = |bytes: &[u8]| {
            decode_text(bytes).is_some_and(|text| text.split(is_apart).any(|word| word == name))
                && parse(bytes, &self.path).is_err()
        };
        self.files.iter().find(|(_, (bytes, _))| bytes.as_deref().is_some_and(is_it)).map(|(path, _)| &**path)
    }

    /// As last read, each with its file.
    pub fn versions(&self) -> impl Iterator<Item = (&Path, StoreVersion)> {
        let in_files = self
            .files
            .iter()
            .flat_map(|(path, (_, objects))| objects.versions.iter().map(move |it| (path, it)));
        in_files.map(|(path, version)| {
            let mut version = version.clone();
            if let Some(bars) = self.bars.get(&version.store()) {
                version.annotations_mut().insert(BARS_ANNOTATION.into(), bars.clone());
            }
            (&**path, version)
        })
    }
}

/// Apart from the StoreVersions, so that a rollback rewrites none of the user's files.
pub fn bars_file(folder: &Path, store: &str) -> PathBuf {
    folder.join(format!(".{store}{BARS_ENDING}"))
}

pub fn forget_bars(folder: &Path, store: &str) {
    // Most stores have none.
    fs::remove_file(bars_file(folder, store)).ok();
}

fn read_bars(path: &Path) -> Option<(String, String)> {
    let store = path.file_name()?.to_str()?.strip_prefix('.')?.strip_suffix(BARS_ENDING)?;
    Some((store.into(), fs::read_to_string(path).ok()?))
}

/// Whoever reads it sees the old bytes or the new. It keeps its permissions.
pub fn replace_file(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let folder = path.parent().unwrap_or(Path::new("."));
    let mut draft =
        tempfile::Builder::new().permissions(Permissions::from_mode(0o666)).tempfile_in(folder)?;
    if let Ok(old) = fs::metadata(path) {
        draft.as_file().set_permissions(old.permissions())?;
    }
    draft.write_all(bytes)?;
    Ok(draft.persist(path).map(drop)?)
}

/// Those that have a file `STORE.json` there.
pub fn stores_in(folder: &Path) -> io::Result<BTreeSet<String>> {
    let names = fs::read_dir(folder)?.flatten().filter_map(|entry| entry.file_name().into_string().ok());
    Ok(names.filter_map(|name| name.strip_suffix(".json").map(String::from)).collect())
}

fn is_manifest(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_ascii_lowercase();
    !name.starts_with('.') && [".yaml", ".yml", ".json"].iter().any(|ending| name.ends_with(ending))
}

pub fn documents(bytes: &[u8]) -> Result<Vec<Value>> {
    let text = decode_text(bytes).context("the file is not UTF-8; save it as UTF-8")?;
    let mut documents = Vec::new();
    for document in serde_yaml::Deserializer::from_str(&text) {
        let document = Value::deserialize(document)?;
        // As `kubectl get -o yaml` writes several objects.
        match document["items"].as_sequence().filter(|_| document["kind"] == "List") {
            Some(items) => documents.extend(items.iter().cloned()),
            None => documents.push(document),
        }
    }
    Ok(documents)
}

fn parse(bytes: &[u8], folder: &Path) -> Result<Objects> {
    let mut objects = Objects::default();
    for document in documents(bytes)? {
        if document["kind"] == "StoreCluster" && !document["spec"]["defaultChecks"].is_null() {
            let name = document["metadata"]["name"].as_str().unwrap_or_default();
            let limits = strictly("StoreCluster", "spec.defaultChecks", &document["spec"]["defaultChecks"])?;
            objects.default_checks.insert(name.into(), limits);
        }
        objects.asks_for_tokens |=
            document["kind"] == "StoreCluster" && !document["spec"]["clients"]["tokensSecretRef"].is_null();
        if document["kind"] == "StoreFeed" {
            objects.feeds.push(parse_feed(&document, folder)?);
            continue;
        } else if document["kind"] != "StoreVersion" {
            let is_ours = document["apiVersion"].as_str().is_some_and(|text| text.contains("lockstep"));
            let kind = document["kind"].as_str().unwrap_or_default();
            let is_known = ["StoreCluster", "Store"].contains(&kind);
            ensure!(!is_ours || is_known, "there is no kind {kind:?}; write StoreVersion or StoreFeed");
            continue;
        }
        let mut version: StoreVersion = serde_yaml::from_value(document.clone())?;
        version.spec = strictly("StoreVersion", "spec", &document["spec"])?;
        (version.metadata.generation, version.status) = (GENERATION, None);
        check_store(&version.store())?;
        version.spec.validate().map_err(anyhow::Error::msg)?;
        version.spec.sources_mut().for_each(|(_, source)| anchor(&mut source.url, folder));
        objects.versions.push(version);
    }
    Ok(objects)
}

fn parse_feed(document: &Value, folder: &Path) -> Result<StoreFeed> {
    let mut spec: StoreFeedSpec = strictly("StoreFeed", "spec", &document["spec"])?;
    anchor(&mut spec.input.url, folder);
    anchor(&mut spec.output, folder);
    spec.validate().map_err(anyhow::Error::msg)?;
    let mut feed =
        StoreFeed { metadata: serde_yaml::from_value(document["metadata"].clone())?, spec, status: None };
    feed.metadata.generation = GENERATION;
    check_store(&feed.name_any())?;
    check_store(&feed.store())?;
    Ok(feed)
}

/// A path counts from the followed folder.
fn anchor(url: &mut String, folder: &Path) {
    if !url.contains("://") {
        let mut path = PathBuf::new();
        for part in folder.join(&url).components() {
            if part == Component::ParentDir { _ = path.pop() } else { path.push(part) }
        }
        *url = path.display().to_string();
    }
}
