//! Which chunks a Voldemort folder holds, and which checksum covers each. Pure.

use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;

use super::checksum::Checksum;

pub(crate) const FULL_STORE: &str = "full-store.metadata";
const NO_KEYS: &str = "which holds hashes and no keys, so it cannot be imported; build from its source data";

#[derive(Clone, Debug, Default, Deserialize)]
pub(crate) struct Metadata {
    format: Option<String>,
    #[serde(rename = "checksum-type")]
    checksum_type: Option<String>,
    pub checksum: Option<String>,
}

impl Metadata {
    pub fn algorithm(&self) -> Option<Checksum> {
        self.checksum.as_ref().and(Checksum::named(&self.checksum_type.as_ref()?.to_ascii_lowercase()))
    }
}

#[derive(Debug)]
pub(crate) struct Pair {
    pub data: String,
    pub index: String,
    /// The partition and the chunk. Pairs that share them are replicas.
    pub chunk: (u32, u32),
    /// The folder of the build that the pair was in.
    pub group: String,
}

#[derive(Debug)]
pub(crate) struct Inventory {
    /// In the order that checksums take them.
    pub pairs: Vec<Pair>,
    pub groups: BTreeMap<String, Metadata>,
}

pub(crate) fn is_metadata(name: &str) -> bool {
    name == FULL_STORE || name.rsplit('/').next() == Some(".metadata")
}

/// `names` are all files below the store's folder, and `metadata` the contents of those that are metadata.
pub(crate) fn take(
    names: &BTreeSet<String>,
    metadata: &BTreeMap<String, Vec<u8>>,
) -> Result<Inventory, String> {
    let invalid = |name: &str, error| format!("{name} is not valid: {error}");
    let mut groups = BTreeMap::<String, Metadata>::new();
    for (name, bytes) in metadata {
        if name == FULL_STORE {
            let listed: BTreeMap<String, Metadata> =
                serde_json::from_slice(bytes).map_err(|error| invalid(name, error))?;
            listed.into_iter().for_each(|(folder, listed)| _ = groups.entry(folder).or_insert(listed));
        } else {
            let folder = name.rsplit_once('/').map_or("", |(folder, _)| folder);
            groups
                .insert(folder.into(), serde_json::from_slice(bytes).map_err(|error| invalid(name, error))?);
        }
    }
    if let Some(format) =
        groups.values().filter_map(|group| group.format.as_ref()).find(|format| *format != "ro2")
    {
        return Err(format!("it is in the format {format}, {NO_KEYS}"));
    }

    let mut pairs = Vec::new();
    for name in names {
        let (folder, file) = name.rsplit_once('/').unwrap_or(("", name));
        let Some((stem, kind)) = file.trim_end_matches(".gz").split_once('.') else { continue };
        let numbers: Result<Vec<u32>, _> = stem.split('_').map(str::parse).collect();
        let (Ok(numbers), "data" | "index") = (numbers, kind) else { continue };
        let [partition, _, chunk] = numbers[..] else {
            return Err(format!("it is in the format ro0 or ro1, {NO_KEYS}"));
        };
        if !(folder.is_empty() || folder.starts_with("node-") || folder.starts_with("partition-"))
            || folder.contains('/')
        {
            return Err(format!("it holds stores or versions, such as {folder}; name one of them"));
        }
        let other =
            if kind == "data" { name.replace(".data", ".index") } else { name.replace(".index", ".data") };
        if !names.contains(&other) {
            return Err(format!("{other} is missing"));
        }
        // A server keeps the partitions' folders of a build in one folder.
        let original = format!("partition-{partition}");
        let group =
            if folder.is_empty() && groups.contains_key(&original) { original } else { folder.to_owned() };
        if kind == "data" {
            pairs.push(Pair { data: name.clone(), index: other, chunk: (partition, chunk), group });
        }
    }
    if pairs.is_empty() && groups.is_empty() {
        return Err("it holds no Voldemort chunk files, such as node-0/0_0_0.data".into());
    }
    let present: BTreeSet<_> = pairs.iter().map(|pair| &pair.group).collect();
    match groups.iter().find(|(name, group)| group.checksum.is_some() && !present.contains(name)) {
        Some((name, _)) => {
            Err(format!("the files of {name:?} are missing, so the import would lack records"))
        }
        None => Ok(Inventory { pairs, groups }),
    }
}
