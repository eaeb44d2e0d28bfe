//! Volumes that cannot be written, files that are cut short, and more files than can be mapped.

use std::fs::{self, File};
use std::path::PathBuf;

use lockstep_format::{FileKind, Manifest};
use lockstep_nemesis::harness::{Cluster, Member, wait_for};
use lockstep_nemesis::wire::{Http, Protocol};
use lockstep_rollout::Instruction;

use crate::faults::scene::{
    STORE, build, eventually, keys, listing, metric, push, read, run, start, verdict, version_on,
};

const MOST_PARTITIONS: u32 = 4096;

/// Node 2 has a file in place of its folder of plans, since permission bits do not bind root.
fn with_an_unwritable_plan() -> Cluster {
    let cluster = start(3, &[]);
    push(&cluster, STORE, 1, "");
    fs::rename(plans(&cluster), cluster.folder().join("plans")).unwrap();
    fs::write(plans(&cluster), "").unwrap();
    cluster
}

fn plans(cluster: &Cluster) -> PathBuf {
    cluster.volume(2).join("stores")
}

#[test]
fn a_node_that_cannot_write_its_plan_follows_the_swap_and_writes_it_later() {
    let cluster = with_an_unwritable_plan();
    push(&cluster, STORE, 2, "maxUnavailable: 1");
    eventually("node 2 to follow", || version_on(&cluster, 2, STORE) == 2);

    fs::remove_file(plans(&cluster)).unwrap();
    fs::rename(cluster.folder().join("plans"), plans(&cluster)).unwrap();
    eventually("the plan to be written", || {
        let json = fs::read(plans(&cluster).join(format!("{STORE}.json"))).unwrap();
        let stored: Instruction = serde_json::from_slice(&json).unwrap();
        stored.plan.serving.is_some_and(|kept| kept.version.number == 2)
    });
    push(&cluster, STORE, 3, "");
    assert_eq!(version_on(&cluster, 2, STORE), 3);
}

#[test]
fn a_push_that_needs_every_node_names_the_one_that_cannot_write_its_plan() {
    let cluster = with_an_unwritable_plan();
    build(&cluster, STORE, 2, 6);
    cluster.apply(STORE, 2, "");
    let verdict = wait_for("a DiskError", || verdict(&cluster, STORE, 2, "DiskError"));
    assert!(verdict.contains("node 2"), "{verdict}");
    (0..3).for_each(|node| assert_eq!(version_on(&cluster, node, STORE), 1));

    fs::remove_file(plans(&cluster)).unwrap();
    fs::rename(cluster.folder().join("plans"), plans(&cluster)).unwrap();
    cluster.wait_until_serving(STORE, 2);
    assert_eq!(version_on(&cluster, 2, STORE), 2);
}

#[test]
fn a_node_that_cannot_write_a_manifest_still_knows_what_its_values_are() {
    let cluster = start(3, &[]);
    push(&cluster, STORE, 1, "");
    let manifests = cluster.volume(2).join("manifests");
    fs::rename(&manifests, cluster.folder().join("moved")).unwrap();
    fs::write(&manifests, "").unwrap();
    push(&cluster, STORE, 2, "maxUnavailable: 1");
    let describe = |node| {
        let mut http = run(Http::open(cluster.port(node))).unwrap();
        run(http.get(&Http::path_of(STORE))).unwrap().json().ok()
    };
    let expected = describe(0).unwrap();
    assert_eq!(expected["version"], 2);
    eventually("node 2 to describe it", || describe(2).as_ref() == Some(&expected));
    assert_eq!(version_on(&cluster, 2, STORE), 2);
}

fn a_cut_file_is_read_from_a_replica_and_restored(kind: FileKind) {
    let mut cluster = start(2, &[]);
    push(&cluster, STORE, 1, "");
    let source = cluster.source(STORE, 1);
    let manifest = Manifest::parse(&fs::read(source.join("manifest.json")).unwrap()).unwrap();
    let file = manifest.partitions()[0].file(kind).unwrap();
    let path = cluster.volume(0).join(format!("files/{}-{}", file.md5, file.size));
    // Once a version has proved warm, a node no longer asks the kernel before it touches a page.
    let many: Vec<_> = keys().into_iter().cycle().take(5000).collect();
    (0..4).for_each(|_| drop(read(Protocol::Grpc, cluster.port(0), STORE, &many).unwrap()));

    File::options().write(true).open(&path).unwrap().set_len(0).unwrap();
    assert_eq!(version_on(&cluster, 0, STORE), 1);
    let whole = fs::read(source.join(file.name(0, kind))).unwrap();
    eventually("the file to be restored", || fs::read(&path).is_ok_and(|bytes| bytes == whole));
    assert_eq!(cluster.take_ended(), []);

    cluster.kill(Member::Node(1));
    eventually("node 0 to answer alone", || read(Protocol::Grpc, cluster.port(0), STORE, &keys()).is_ok());
    assert_eq!(version_on(&cluster, 0, STORE), 1);
}

#[test]
fn a_data_file_cut_under_its_mapping_is_read_from_a_replica_and_restored() {
    a_cut_file_is_read_from_a_replica_and_restored(FileKind::Data);
}

#[test]
fn an_index_cut_under_its_mapping_is_read_from_a_replica_and_restored() {
    a_cut_file_is_read_from_a_replica_and_restored(FileKind::Index);
}

/// Applies version 1 of a store, and says whether it was refused for its files, with none of them fetched.
fn has_too_many_files(cluster: &mut Cluster, store: &str) -> bool {
    let fetched = |cluster: &Cluster| (listing(cluster, 0, "files"), metric(cluster, 0, "fetch_bytes"));
    let before = fetched(cluster);
    cluster.apply(store, 1, "");
    // A slow disk takes minutes over thousands of files, so only a standstill counts as a failure.
    let refusal = loop {
        let bytes = metric(cluster, 0, "fetch_bytes");
        let outcome = wait_for("a verdict or more files", || {
            assert_eq!(cluster.take_ended(), []);
            let served = cluster.serving(store, 1).map(|_| None);
            let ended = served.or_else(|| verdict(cluster, store, 1, "TooManyFiles").map(Some));
            (ended.is_some() || metric(cluster, 0, "fetch_bytes") > bytes).then_some(ended)
        });
        match outcome {
            Some(refusal) => break refusal,
            None => std::thread::sleep(std::time::Duration::from_millis(500)),
        }
    };
    let Some(refusal) = refusal else { return false };
    assert!(refusal.contains("vm.max_map_count"), "{refusal}");
    assert!(fetched(cluster) == before, "a part of the version was fetched");
    true
}

#[test]
fn a_version_with_more_files_than_the_node_may_map_is_refused_before_the_fetch() {
    let mut cluster = start(1, &[("maxFiles", 30)]);
    push(&cluster, STORE, 1, "");
    // Its 24 files would fit, but for the 12 that are there.
    build(&cluster, "wide", 1, 12);
    assert!(has_too_many_files(&mut cluster, "wide"), "it serves");
    assert_eq!(version_on(&cluster, 0, STORE), 1);
}

#[test]
#[ignore = "writes as many files as vm.max_map_count allows; e2e/extended many-files runs it"]
fn the_version_that_would_pass_the_kernels_limit_on_mappings_is_refused() {
    let limit: u32 = fs::read_to_string("/proc/sys/vm/max_map_count").unwrap().trim().parse().unwrap();
    let mut cluster = start(1, &[]);
    push(&cluster, STORE, 1, "");
    let fitting = limit / (2 * MOST_PARTITIONS);
    let refused = (0..=fitting).find(|number| {
        let store = format!("wide-{number}");
        // Enough keys of its own that no two partitions have a file in common.
        let records = (0..16 * MOST_PARTITIONS).map(|key| (format!("{number}-{key}"), "v"));
        cluster.build(&store, 1, MOST_PARTITIONS, records);
        has_too_many_files(&mut cluster, &store)
    });
    assert!(refused >= Some(fitting / 2), "store {refused:?} was refused, where {fitting} fit");
    assert_eq!(version_on(&cluster, 0, STORE), 1);
    cluster.restart(Member::Node(0));
    cluster.wait_until_ready(0);
    assert_eq!(version_on(&cluster, 0, STORE), 1);
}
