//! A copy in this process, of a store that real nodes serve.

mod channels;
mod model;
mod tables;

use std::convert::identity;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use lockstep_builder::build_records;
use lockstep_client::{Client, ErrorKind, Store, Transform};
use lockstep_embedded::{Embed, EmbeddedStore, Options};
use lockstep_nemesis::harness::{Cluster, Member, Ports, wait_for};
use lockstep_proto::v1::{ReadFileRequest, WaitForVersionsRequest};
use tonic::{Code, Request};

use crate::faults::scene::{
    STORE, build, eventually, keys, metric, prepare, push, run, start, value, verdict,
};

pub const LONG: Duration = Duration::from_secs(60);

pub fn folder(cluster: &Cluster) -> PathBuf {
    cluster.folder().join("copy")
}

pub fn try_embed(
    port: u16,
    store: &str,
    folder: &Path,
    options: Options,
) -> Result<EmbeddedStore, lockstep_client::Error> {
    run(async {
        let client = Client::builder(format!("127.0.0.1:{port}")).timeout(Duration::from_secs(3));
        let local = client.connect_lazily()?.store(store).embed_with(folder, options)?;
        local.wait_until_local(LONG).await.map(|()| local)
    })
}

pub fn embed(cluster: &Cluster, options: Options) -> EmbeddedStore {
    try_embed(cluster.port(0), STORE, &folder(cluster), options).unwrap()
}

pub fn serving_one(nodes: u16) -> (Cluster, EmbeddedStore) {
    let mut cluster = prepare(nodes);
    cluster.set("clusterId", "first");
    cluster.start_all();
    push(&cluster, STORE, 1, "");
    let local = embed(&cluster, Options::default());
    (cluster, local)
}

/// Once every value is seen to be that version's.
#[track_caller]
pub fn version_of(local: &EmbeddedStore) -> i64 {
    let batch = run(local.batch_get(keys())).unwrap();
    let expected: Vec<_> = keys().iter().map(|key| value(STORE, batch.origin.version, key)).collect();
    assert!(batch.values.iter().eq(expected.iter().map(|value| Some(value.as_bytes()))));
    batch.origin.version
}

#[track_caller]
pub fn follows(local: &EmbeddedStore, version: i64) {
    eventually("the copy to follow", || version_of(local) == version && local.status().is_local);
}

pub fn listing(cluster: &Cluster, area: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder(cluster).join(area)).into_iter().flatten();
    entries.map(|entry| entry.unwrap().path()).collect()
}

fn total(cluster: &Cluster, name: &str) -> u64 {
    (0..cluster.size()).map(|node| metric(cluster, node, name)).sum()
}

fn with_token<T>(message: T) -> Request<T> {
    let mut request = Request::new(message);
    request.metadata_mut().insert("authorization", "Bearer secret".parse().unwrap());
    request
}

pub fn kill_nodes(cluster: &mut Cluster) {
    (0..cluster.size()).for_each(|node| cluster.kill(Member::Node(node)));
}

#[test]
fn a_copy_follows_a_push_and_a_rollback_but_no_held_or_refused_version() {
    let (cluster, local) = serving_one(3);
    (2..4).for_each(|version| build(&cluster, STORE, version, 2 + version as u32));
    cluster.apply(STORE, 3, "checks: {probeKeys: [absent]}");
    wait_for("the refusal", || verdict(&cluster, STORE, 3, "CheckFailed"));
    assert_eq!(version_of(&local), 1);

    cluster.save(STORE, &(cluster.manifest(STORE, 1, "") + &cluster.manifest(STORE, 2, "hold: true")));
    eventually("the held version's files", || {
        listing(&cluster, "files").len() == 2 * (6 + 4) && listing(&cluster, "manifests").len() == 2
    });
    assert_eq!(version_of(&local), 1);
    for version in [2, 1] {
        cluster.apply(STORE, version, "");
        follows(&local, version);
    }
    assert_eq!(listing(&cluster, "manifests").len(), 2);
}

#[test]
fn a_copy_answers_as_the_cluster_does_and_starts_with_the_cluster_gone() {
    let (mut cluster, local) = serving_one(1);
    let (key, cut) = (&keys()[0], Transform::new().bytes(2, Some(2)));
    kill_nodes(&mut cluster);
    for local in [local, embed(&cluster, Options::default())] {
        assert_eq!(version_of(&local), 1);
        assert_eq!(run(local.get("absent")).unwrap().value, None);
        assert_eq!(run(local.clone().transform(cut.clone()).get(key)).unwrap().value.unwrap(), "of");
        assert_eq!(run(local.describe()).unwrap().records, keys().len() as u64);
        assert_eq!(run(local.rows([key])).unwrap_err().kind(), ErrorKind::Invalid);
        let (mut scan, mut scanned) = (local.scan(), Vec::new());
        while let Some(page) = run(scan.next_page()).unwrap() {
            scanned.extend(page.records.into_iter().map(|(key, _)| key));
        }
        scanned.sort();
        assert_eq!(scanned, keys());
    }
}

#[test]
fn past_its_staleness_a_copy_fails_rather_than_answers() {
    let (mut cluster, _keeper) = serving_one(1);
    let local = embed(&cluster, Options::default().max_staleness(Duration::from_secs(3)));
    kill_nodes(&mut cluster);
    let error = wait_for("a failure", || run(local.get("a")).err());
    assert!(error.to_string().contains("the copy was last current"), "{error}");
    assert!(local.status().staleness.unwrap() > Duration::from_secs(3));
    cluster.start_all();
    eventually("the copy to answer again", || local.status().is_local);
}

#[test]
fn a_snapshot_keeps_its_files_until_it_is_dropped() {
    let (cluster, local) = serving_one(1);
    let snapshot = run(local.snapshot()).unwrap();
    for version in 2..=4 {
        push(&cluster, STORE, version, "");
        follows(&local, version);
    }
    eventually("version 2 to go", || listing(&cluster, "manifests").len() == 3);
    assert_eq!((version_of(&snapshot), listing(&cluster, "files").len()), (1, 3 * 12));
    drop(snapshot);
    eventually("version 1 to go", || listing(&cluster, "files").len() == 2 * 12);
}

#[test]
fn damaged_files_are_answered_by_the_cluster_and_repaired() {
    let (mut cluster, local) = serving_one(2);
    let files: Vec<_> =
        listing(&cluster, "files").into_iter().map(|path| (fs::read(&path).unwrap(), path)).collect();
    for is_cut in [false, true] {
        let harm = |bytes: &[u8]| Vec::from_iter(bytes.iter().filter(|_| !is_cut).map(|byte| !byte));
        files.iter().for_each(|(bytes, path)| fs::write(path, harm(bytes)).unwrap());
        let page = run(local.scan().next_page()).unwrap().unwrap();
        assert_eq!(Some(page.origin), local.status().origin);
        eventually("the repair", || {
            version_of(&local) == 1
                && files.iter().all(|(bytes, path)| fs::read(path).is_ok_and(|now| now == *bytes))
        });
        eventually("the marks to go", || listing(&cluster, "suspects").is_empty());
    }
    kill_nodes(&mut cluster);
    eventually("the new files to be mapped", || run(local.batch_get(keys())).is_ok());
}

#[test]
fn a_patch_is_copied_in_place_of_a_version_whose_base_is_here() {
    let (cluster, local) = serving_one(1);
    let (base, whole) = (cluster.source(STORE, 1).display().to_string(), total(&cluster, "copied_bytes"));
    let options = lockstep_builder::Options { base: Some(base), ..Default::default() };
    let records = keys().into_iter().map(|key| (value(STORE, 1, &key), key)).map(|(value, key)| (key, value));
    let records = records.chain([("new".into(), "1".into())]);
    build_records(cluster.source(STORE, 2).to_str().unwrap(), records, &options).unwrap();
    cluster.apply(STORE, 2, "");
    eventually("version 2", || local.status().origin.unwrap().version == 2);
    assert_eq!(run(local.get("new")).unwrap().value.unwrap(), "1");
    // Its partition alone is a sixth.
    let patched = total(&cluster, "copied_bytes") - whole;
    assert!(patched < whole / 10, "{patched} of {whole}");
}

#[test]
fn a_version_that_does_not_fit_is_refused_with_the_sizes_and_the_cluster_answers() {
    let cluster = start(1, &[]);
    push(&cluster, STORE, 1, "");
    let local = embed(&cluster, Options::default().max_bytes(100_000));
    push(&cluster, STORE, 2, "");
    let trouble = wait_for("the refusal", || local.status().trouble.filter(|it| it.contains("more room")));
    assert!(trouble.contains("more bytes") && trouble.contains("are free"), "{trouble}");
    eventually("the cluster to answer", || version_of(&local) == 2);
    let status = local.status();
    assert_eq!(
        (status.is_local, status.serving_version, listing(&cluster, "files").len()),
        (false, Some(2), 12)
    );
}

#[test]
fn a_folder_with_room_for_two_versions_gives_up_the_one_before() {
    let cluster = start(1, &[]);
    push(&cluster, STORE, 1, "");
    let local = embed(&cluster, Options::default().max_bytes(170_000));
    for version in 2..=3 {
        push(&cluster, STORE, version, "");
        follows(&local, version);
    }
}

#[test]
fn a_folder_of_another_store_or_cluster_or_with_foreign_files_is_refused_and_kept() {
    let (cluster, local) = serving_one(1);
    let (folder, files) = (folder(&cluster), listing(&cluster, "files"));
    drop(local);
    let refusal = |port, store, folder: &Path| {
        try_embed(port, store, folder, Options::default()).err().unwrap().to_string()
    };
    assert!(refusal(cluster.port(0), "other", &folder).contains("marked for store \"recs\""));
    assert!(refusal(cluster.port(0), STORE, &cluster.volume(0)).contains("no part of a copy"));

    let mut other = prepare(1);
    other.set("clusterId", "second");
    other.start_all();
    push(&other, STORE, 2, "");
    assert!(refusal(other.port(0), STORE, &folder).contains("another cluster"));
    assert_eq!(listing(&cluster, "files"), files);
    for foreign in ["notes.txt", "files/notes.txt"] {
        fs::write(folder.join(foreign), "mine").unwrap();
        assert!(refusal(cluster.port(0), STORE, &folder).contains(foreign));
        fs::remove_file(folder.join(foreign)).unwrap();
    }
}

#[test]
fn a_token_gives_only_its_own_stores_files() {
    let mut cluster = prepare(1);
    let tokens = cluster.folder().join("tokens");
    fs::create_dir(&tokens).unwrap();
    fs::write(tokens.join("app"), "secret\nrecs\n").unwrap();
    cluster.set("tokensFolder", tokens.to_str().unwrap());
    cluster.start_all();
    let [own, other] = [STORE, "other"].map(|store| {
        push(&cluster, store, 1, "");
        cluster.record(store).unwrap().plan.serving.unwrap().version.digest
    });
    let error = try_embed(cluster.port(0), STORE, &folder(&cluster), Options::default()).err().unwrap();
    assert_eq!(error.kind(), ErrorKind::Denied);

    let mut grpc = run(lockstep_nemesis::wire::grpc(cluster.port(0))).unwrap();
    let mut read = |store: &str, digest: &str, name: &str| {
        let request =
            ReadFileRequest { store: store.into(), digest: digest.into(), name: name.into(), offset: 0 };
        run(grpc.read_file(with_token(request))).err().map(|status| status.code())
    };
    assert_eq!(read(STORE, &own, "manifest.json"), None);
    assert_eq!(read("other", &other, "manifest.json"), Some(Code::PermissionDenied));
    assert_eq!(read(STORE, &other, "manifest.json"), Some(Code::FailedPrecondition));
    assert_eq!(read(STORE, &own, "../layout"), Some(Code::InvalidArgument));
    let request = with_token(WaitForVersionsRequest { store: "other".into(), ..Default::default() });
    assert_eq!(run(grpc.wait_for_versions(request)).unwrap_err().code(), Code::PermissionDenied);
}

#[test]
fn while_a_copy_is_held_back_by_the_nodes_rate_the_cluster_answers() {
    let mut cluster = start(1, &[("copyBytesPerSecond", 100)]);
    push(&cluster, STORE, 1, "");
    let client = run(Client::connect(format!("127.0.0.1:{}", cluster.port(0)))).unwrap();
    let local = run(async { client.store(STORE).embed(folder(&cluster)) }).unwrap();
    let error = run(local.wait_until_local(Duration::from_secs(2))).unwrap_err();
    assert!(error.to_string().contains("is not here after 2s"), "{error}");
    assert_eq!((version_of(&local), local.status().is_local), (1, false));
    cluster.set("copyBytesPerSecond", 0);
    run(local.wait_until_local(LONG)).unwrap();
}

/// With no cluster to be reached.
fn open_fixture(name: &str, choose: fn(Store) -> Store, check: fn(EmbeddedStore)) {
    let (scratch, ports) = (tempfile::tempdir().unwrap(), Ports::lease());
    let (folder, fixture) =
        (scratch.path().join("copy"), format!("{}/tests/fixtures/{name}", env!("CARGO_MANIFEST_DIR")));
    assert!(std::process::Command::new("cp").args(["-r", &fixture]).arg(&folder).status().unwrap().success());
    let record = fs::read_to_string(folder.join("record.json")).unwrap();
    fs::write(folder.join("record.json"), record.replace(":7400", &format!(":{}", ports.first))).unwrap();
    let client = run(async { Client::builder(format!("127.0.0.1:{}", ports.first)).connect_lazily() });
    check(model::copy(&choose(client.unwrap().store(STORE)), &folder, &[]).unwrap());
}

#[test]
fn a_folder_of_the_first_layout_opens() {
    open_fixture("embedded-1", identity, |local| {
        assert_eq!(run(local.get("Peru")).unwrap().value.unwrap(), "Lima");
    });
}

#[test]
fn a_stored_folder_with_tables_opens() {
    open_fixture("embedded-tables", identity, |local| {
        let get = |table| run(local.table(table).get("Peru")).unwrap().value.unwrap();
        assert_eq!([get("capitals"), get("coins")], ["Lima", "sol"]);
    });
}

#[test]
fn a_stored_folder_of_one_table_on_a_channel_opens() {
    let choose = |store: Store| store.table("coins").channel("past");
    open_fixture("embedded-channel", choose, |local| {
        assert_eq!(run(local.get("Peru")).unwrap().value.unwrap(), "inti");
    });
}
