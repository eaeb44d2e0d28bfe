//! Builds every version of every store, and writes their StoreVersions.

use std::collections::BTreeMap;
use std::fs;

use lockstep_format::Manifest;
use lockstep_rollout::{Bars, Build};
use serde_json::json;

use crate::data::{
    CHANNELS, CORRUPT, EXTRA, GOES_NULL, ITEMS, LOSES_KEYS, REFUSED, Store, TAGS, Table, VERSIONS, base_of,
};
use crate::harness::{
    Cluster, annotated, build_on, build_typed_on, corrupt, corrupt_file, store_version_of_tables,
};
use crate::scene::Scene;
use crate::schedule::{Candidate, Flaw, Wish};

pub fn build_all(cluster: &Cluster) -> BTreeMap<(Table, i64), Manifest> {
    let build_table = |table: Table| {
        let versions = VERSIONS.into_iter().filter(|&version| table.built_as(version) == version);
        Vec::from_iter(versions.map(|version| ((table, version), build(cluster, table, version))))
    };
    // Side by side, since a small build mostly waits for the disk. A base comes before what is built on it.
    std::thread::scope(|scope| {
        let tables = Store::all().flat_map(Store::tables);
        let threads = Vec::from_iter(tables.map(|table| scope.spawn(move || build_table(table))));
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    })
}

fn build(cluster: &Cluster, table: Table, version: i64) -> Manifest {
    let source_of = |version| cluster.source(&table.to_string(), version);
    let base = base_of(version).filter(|&base| table.is_in(base));
    let (source, base) = (source_of(version), base.map(source_of));
    let (partitions, records) = (table.partitions(version), table.records(version));
    match table.types() {
        Some(types) => build_typed_on(base.as_deref(), &source, partitions, &types, records),
        None => build_on(base.as_deref(), &source, partitions, records),
    }
    let manifest = Manifest::parse(&fs::read(source.join("manifest.json")).unwrap()).unwrap();
    let has_patches = manifest.partitions().iter().any(|partition| partition.patch.is_some());
    assert_eq!(has_patches, base.is_some(), "the patches of version {version} of {table}");
    if version == CORRUPT && table.bears_flaws() {
        corrupt(&source);
    }
    // A damaged patch must only cost the fetch of the whole files.
    if has_patches && table.store.0 % 5 == 4 {
        corrupt_file(&source, "patch");
    }
    manifest
}

/// The text of a store's manifest file.
pub fn manifests(cluster: &Cluster, scene: &Scene, store: Store, wish: Wish) -> String {
    let Wish { replicas, retain, max_unavailable, .. } = wish;
    let common = format!("replicas: {replicas}, retain: {retain}, maxUnavailable: {max_unavailable}");
    let manifest = |(version, checks): (i64, &str), more: &str| {
        store_version(cluster, store, version, checks, &format!("{common}, deletionPolicy: Delete, {more}"))
    };
    let chosen = wish.flaw.map_or(Candidate::Sound(wish.barred.unwrap_or(wish.good)), Candidate::Flawed);
    let chosen = version_and_checks(chosen, scene.was_removed(store));
    let bars = json!(bars(scene, store, wish)).to_string();
    let mut manifests =
        BTreeMap::from([(chosen.0, annotated(&manifest(chosen, ""), "lockstep.dev/rollback", &bars))]);
    manifests.extend(wish.held.map(|version| (version, manifest((version, ""), "hold: true"))));
    for (channel, candidate) in CHANNELS.into_iter().zip(wish.channels) {
        // A channel's version is never a store's first.
        let Some(version) = candidate.map(|candidate| version_and_checks(candidate, false)) else { continue };
        // Two flaws may need one version.
        manifests.entry(version.0).or_insert_with(|| manifest(version, &format!("channel: {channel}")));
    }
    manifests.into_values().collect()
}

/// After a removal a version could be the store's first, which is compared with nothing.
fn version_and_checks(candidate: Candidate, may_be_first: bool) -> (i64, &'static str) {
    match candidate {
        Candidate::Sound(version) => (version, "probeKeys: [large], minRecords: 1"),
        Candidate::Flawed(Flaw::ProbeKeys) => (REFUSED, "probeKeys: [large, absent]"),
        Candidate::Flawed(Flaw::LosesKeys) if !may_be_first => (LOSES_KEYS, ""),
        Candidate::Flawed(Flaw::GoesNull) if !may_be_first => (GOES_NULL, ""),
        Candidate::Flawed(Flaw::MinRecords | Flaw::LosesKeys | Flaw::GoesNull) => {
            (REFUSED, "minRecords: 1000000")
        }
        Candidate::Flawed(Flaw::Corrupt) => (CORRUPT, ""),
    }
}

/// Only the table that bears the flaws gets the `checks`.
fn store_version(cluster: &Cluster, store: Store, version: i64, checks: &str, more: &str) -> String {
    let table = |table: Table| {
        let fields = match table.name {
            "" => format!("checks: {{{checks}}}"),
            ITEMS if store.0 % 2 == 1 => format!("checks: {{{checks}}}, everyNode: true"),
            ITEMS => format!("checks: {{{checks}}}"),
            TAGS => "replicas: 3".into(),
            // So that one table is often out while the others must answer.
            EXTRA => "replicas: 1".into(),
            _ => String::new(),
        };
        (
            table.name,
            cluster.source(&table.to_string(), table.built_as(version)).display().to_string(),
            fields,
        )
    };
    let tables = Vec::from_iter(store.tables_in(version).map(table));
    let removal =
        if tables.len() < store.tables().len() { "checks: {allowSchemaChange: true}, " } else { "" };
    store_version_of_tables(&store.to_string(), version, &tables, &format!("{removal}{more}"))
}

/// As `lockstep rollback` writes them. Each replaces those before, and so lifts their bar.
fn bars(scene: &Scene, store: Store, wish: Wish) -> Bars {
    let build = |version| Build { version, url: String::new(), digest: Some(scene.digest(store, version)) };
    Bars {
        at_ms: scene.now().as_micros() as u64,
        to: wish.good,
        barred: wish.barred.map(build).into_iter().collect(),
        ..Bars::default()
    }
}
