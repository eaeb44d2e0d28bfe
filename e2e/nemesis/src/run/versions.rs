//! Builds every version of every store.

use std::collections::BTreeMap;
use std::fs;

use lockstep_format::Manifest;

use crate::data::{CORRUPT, Store, VERSIONS, base_of};
use crate::harness::{Cluster, build_on, build_typed_on, corrupt, corrupt_file};

pub fn build_all(cluster: &Cluster) -> BTreeMap<(Store, i64), Manifest> {
    // Side by side, since a small build mostly waits for the disk. A base comes before what is built on it.
    std::thread::scope(|scope| {
        let build_store = |store| VERSIONS.map(|version| ((store, version), build(cluster, store, version)));
        let threads = Vec::from_iter(Store::all().map(|store| scope.spawn(move || build_store(store))));
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    })
}

fn build(cluster: &Cluster, store: Store, version: i64) -> Manifest {
    let source_of = |version| cluster.source(&store.to_string(), version);
    let (source, base) = (source_of(version), base_of(version).map(source_of));
    let (partitions, records) = (store.partitions(version), store.records(version));
    match store.types() {
        Some(types) => build_typed_on(base.as_deref(), &source, partitions, &types, records),
        None => build_on(base.as_deref(), &source, partitions, records),
    }
    let manifest = Manifest::parse(&fs::read(source.join("manifest.json")).unwrap()).unwrap();
    let has_patches = manifest.partitions().iter().any(|partition| partition.patch.is_some());
    assert_eq!(has_patches, base.is_some(), "the patches of version {version} of {store}");
    if version == CORRUPT {
        corrupt(&source);
    }
    // A damaged patch must only cost the fetch of the whole files.
    if has_patches && store.0 % 5 == 4 {
        corrupt_file(&source, "patch");
    }
    manifest
}
