//! A copy of a store that has tables.

use std::fs;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use lockstep_client::ErrorKind;
use lockstep_embedded::{Embed, EmbeddedStore, Options};
use lockstep_nemesis::harness::{Cluster, wait_for};
use lockstep_proto::v1::{ReadFileRequest, WaitForVersionsRequest};
use tonic::Code;

use super::model::{RESHAPED, comes_to_hold, copy, push_tables, reaches, read, remote, tables_in};
use super::{folder, follows, kill_nodes, listing, serving_one, total, with_token};
use crate::faults::scene::{STORE, eventually, keys, prepare, push, run, start};

fn serving_two_tables(nodes: u16) -> Cluster {
    let cluster = start(nodes, &[]);
    push_tables(&cluster, 1, &[("users", 1), ("items", 1)], "");
    cluster
}

fn scanned(table: &EmbeddedStore) -> Vec<(i64, usize)> {
    let (mut scan, mut pages) = (table.scan(), Vec::new());
    while let Some(page) = run(scan.next_page()).unwrap() {
        pages.push((page.origin.version, page.records.len()));
    }
    pages
}

#[track_caller]
fn assert_scans(table: &EmbeddedStore, version: i64) {
    let pages = scanned(table);
    assert!(pages.iter().all(|page| page.0 == version), "{pages:?}");
    assert_eq!(pages.iter().map(|page| page.1).sum::<usize>(), keys().len());
}

#[test]
fn tables_switch_together_under_pushes_and_rollbacks() {
    let (cluster, is_over) = (serving_two_tables(2), AtomicBool::new(false));
    let readers = [(); 2].map(|()| copy(&remote(&cluster, None), &folder(&cluster), &[]).unwrap());
    let check = |local: &EmbeddedStore| {
        while !is_over.load(Relaxed) {
            let model = run(local.snapshot()).unwrap();
            let (version, built) = read(&model, "users");
            assert_eq!((built, read(&model, "items")), (version, (version, version)));
            let (version, built) = read(local, "items");
            assert_eq!(version, built);
            std::thread::sleep(std::time::Duration::from_millis(2));
        }
    };
    std::thread::scope(|scope| {
        readers.iter().for_each(|local| _ = scope.spawn(|| check(local)));
        let swaps = scope.spawn(|| {
            for version in [2, 1, 3, 4, 3] {
                push_tables(&cluster, version, &[("users", version), ("items", version)], "");
                readers.iter().for_each(|local| reaches(local, version));
            }
        });
        let outcome = swaps.join();
        is_over.store(true, Relaxed);
        outcome.unwrap();
    });
}

#[test]
fn an_unchanged_table_is_neither_copied_nor_mapped_again() {
    let cluster = serving_two_tables(1);
    let local = copy(&remote(&cluster, None), &folder(&cluster), &[]).unwrap();
    let place = || local.table("items").get_here(keys()[0].as_bytes(), <[u8]>::as_ptr).unwrap().unwrap();
    // While the snapshot lasts, a new mapping cannot have the address of the old.
    let (_held, before, both) = (run(local.snapshot()).unwrap(), place(), total(&cluster, "copied_bytes"));
    push_tables(&cluster, 2, &[("users", 2), ("items", 1)], "");
    reaches(&local, 2);
    assert_eq!((read(&local, "users"), read(&local, "items")), ((2, 2), (2, 1)));
    assert_eq!(place(), before);
    let more = total(&cluster, "copied_bytes") - both;
    assert!(more < both * 6 / 10, "{more} after {both}");
}

#[test]
fn a_later_version_adds_a_table_and_removes_one() {
    let mut cluster = serving_two_tables(1);
    let local = copy(&remote(&cluster, None), &folder(&cluster), &[]).unwrap();
    let failure = |table| run(local.table(table).get("a")).unwrap_err();
    assert!(failure("ads").to_string().contains("has no table \"ads\"; it has items, users"));
    assert!(failure("").to_string().contains("has tables; read one of items, users"));

    for version in 2..=3 {
        push_tables(&cluster, version, &[("users", 1), ("ads", version)], RESHAPED);
        reaches(&local, version);
    }
    comes_to_hold(&cluster, &folder(&cluster), &["ads 2", "ads 3", "users 1"]);
    kill_nodes(&mut cluster);
    assert_eq!((read(&local, "ads"), failure("items").kind()), ((3, 3), ErrorKind::UnknownStore));
    assert_scans(&local.table("users"), 3);
    let (whole, ads) = (run(local.describe()).unwrap(), run(local.table("ads").describe()).unwrap());
    assert_eq!(whole.tables, ["ads", "users"]);
    assert_eq!((whole.records, ads.records, ads.partitions), (240, 120, 2));
}

#[test]
fn only_named_tables_are_copied_and_the_cluster_answers_for_others_from_the_same_version() {
    let cluster = serving_two_tables(1);
    let users = copy(&remote(&cluster, None).table("users"), &folder(&cluster), &[]).unwrap();
    let local = copy(&remote(&cluster, None), &folder(&cluster), &["users"]).unwrap();
    assert!(run(users.get(&keys()[0])).unwrap().value.unwrap().starts_with(b"1 of recs/users"));
    assert_eq!((users.status().is_local, users.table("items").status().is_local), (true, false));

    let model = run(local.snapshot()).unwrap();
    push_tables(&cluster, 2, &[("users", 2), ("items", 2)], "");
    reaches(&local, 2);
    assert_eq!((read(&model, "items"), read(&local, "items")), ((1, 1), (2, 2)));
    assert_scans(&model.table("items"), 1);
    assert!(tables_in(&cluster, &folder(&cluster)).iter().eq(["users 1", "users 2"]));
}

#[test]
fn a_named_table_that_the_version_lacks_is_an_error_until_a_version_has_it() {
    let cluster = serving_two_tables(1);
    let (store, folder) = (remote(&cluster, None), folder(&cluster));
    let error = copy(&store, &folder, &["users", "ads"]).err().unwrap();
    assert_eq!(error.kind(), ErrorKind::UnknownStore);
    assert!(error.to_string().contains("version 1 of store recs has no table \"ads\""), "{error}");

    let begin =
        |tables: &[&str]| run(async { store.embed_tables(&folder, tables.to_vec(), Options::default()) });
    for tables in [&[][..], &[""], &["recs/users"], &["ads,users"]] {
        assert_eq!(begin(tables).err().unwrap().kind(), ErrorKind::Invalid);
    }
    let local = begin(&["ads", "users"]).unwrap();
    reaches(&local, 1);
    assert_eq!(local.status().trouble, Some(error.to_string()));
    assert_eq!(run(local.table("ads").get("a")).unwrap_err().to_string(), error.to_string());
    push_tables(&cluster, 2, &[("users", 1), ("items", 1), ("ads", 2)], "");
    reaches(&local, 2);
    assert_eq!((read(&local, "ads"), local.status().trouble), ((2, 2), None));
}

#[test]
fn a_snapshot_reads_a_damaged_table_from_its_own_version_in_the_cluster() {
    let cluster = serving_two_tables(1);
    let local = copy(&remote(&cluster, None), &folder(&cluster), &[]).unwrap();
    let (model, files) = (run(local.snapshot()).unwrap(), listing(&cluster, "files"));
    push_tables(&cluster, 2, &[("users", 2), ("items", 1)], "");
    reaches(&local, 2);
    let files: Vec<(_, PathBuf)> = files.into_iter().map(|path| (fs::read(&path).unwrap(), path)).collect();
    for (bytes, path) in &files {
        fs::write(path, Vec::from_iter(bytes.iter().map(|byte| !byte))).unwrap();
    }
    assert!(model.table("users").get_here(keys()[0].as_bytes(), |_| ()).is_none());
    assert_eq!((read(&model, "users"), read(&model, "items")), ((1, 1), (1, 1)));
    assert_scans(&model.table("users"), 1);
    eventually("the repair of the table that still serves", || {
        let is_here = |key: &String| local.table("items").get_here(key.as_bytes(), |_| ()).is_some();
        read(&local, "items") == (2, 1) && keys().iter().all(is_here)
    });
}

#[test]
fn a_snapshot_is_found_in_the_folder_by_another_process() {
    let mut cluster = serving_two_tables(1);
    let local = copy(&remote(&cluster, None), &folder(&cluster), &[]).unwrap();
    let origin = local.status().origin.unwrap();
    push_tables(&cluster, 2, &[("users", 2), ("items", 1)], "");
    reaches(&local, 2);
    kill_nodes(&mut cluster);
    let model = EmbeddedStore::snapshot_in(&folder(&cluster), &remote(&cluster, None).table("items"), origin);
    assert_eq!((read(&model, "users"), read(&model, "items")), ((1, 1), (1, 1)));
}

#[test]
fn no_table_is_copied_unless_all_fit() {
    let cluster = serving_two_tables(1);
    let (store, options) = (remote(&cluster, None), Options::default().max_bytes(100_000));
    let local = run(async { store.embed_with(folder(&cluster), options) }).unwrap();
    wait_for("the refusal", || local.status().trouble.filter(|it| it.contains("more room")));
    assert_eq!((read(&local, "items"), listing(&cluster, "files").len()), ((1, 1), 0));
}

#[test]
fn a_table_goes_from_the_folder_when_the_nodes_drop_it() {
    let cluster = start(1, &[("graceSeconds", 0)]);
    push_tables(&cluster, 1, &[("users", 1), ("items", 1)], "");
    let local = copy(&remote(&cluster, None), &folder(&cluster), &[]).unwrap();
    push_tables(&cluster, 2, &[("ads", 2), ("items", 1)], &format!("retain: 0, {RESHAPED}"));
    reaches(&local, 2);
    comes_to_hold(&cluster, &folder(&cluster), &["ads 2", "items 1"]);
}

#[test]
fn a_token_for_one_table_copies_that_and_no_other() {
    let mut cluster = prepare(1);
    let tokens = cluster.folder().join("tokens");
    fs::create_dir(&tokens).unwrap();
    fs::write(tokens.join("app"), "secret\nrecs/users\n").unwrap();
    cluster.set("tokensFolder", tokens.to_str().unwrap());
    cluster.start_all();
    push_tables(&cluster, 1, &[("users", 1), ("items", 1)], "");
    let store = remote(&cluster, Some("secret"));
    for (name, tables) in [("all", &[][..]), ("other", &["items"]), ("both", &["users", "items"])] {
        let folder = cluster.folder().join(name);
        assert_eq!(copy(&store, &folder, tables).err().unwrap().kind(), ErrorKind::Denied, "{name}");
        assert!(tables_in(&cluster, &folder).is_empty());
    }
    let local = copy(&store, &folder(&cluster), &["users"]).unwrap();
    assert_eq!(read(&run(local.snapshot()).unwrap(), "users"), (1, 1));
    assert_eq!(run(local.table("items").get("a")).unwrap_err().kind(), ErrorKind::Denied);

    let serving = cluster.record(STORE).unwrap().plan.serving.unwrap();
    let mut grpc = run(lockstep_nemesis::wire::grpc(cluster.port(0))).unwrap();
    let mut read_manifest = |store: &str, table: &str| {
        let (store, digest) = (store.into(), serving.table(table).unwrap().table.digest.clone());
        let request = ReadFileRequest { store, digest, name: "manifest.json".into(), offset: 0 };
        run(grpc.read_file(with_token(request))).err().map(|status| status.code())
    };
    assert_eq!(read_manifest("recs/users", "users"), None);
    assert_eq!(read_manifest("recs/items", "items"), Some(Code::PermissionDenied));
    assert_eq!(read_manifest("recs", "items"), Some(Code::PermissionDenied));
    assert_eq!(read_manifest("recs/users", "items"), Some(Code::FailedPrecondition));
}

#[test]
fn a_store_that_gains_tables_keeps_the_release_before_out_and_may_lose_them_again() {
    let (cluster, local) = serving_one(1);
    let mark = || fs::read_to_string(folder(&cluster).join("store")).unwrap();
    // The release before starts on a folder only while this is the store's name.
    assert_eq!(mark(), "recs");
    assert!(run(local.table("users").get("a")).unwrap_err().to_string().contains("it has no tables"));
    push_tables(&cluster, 2, &[("users", 2)], RESHAPED);
    let other = copy(&remote(&cluster, None), &folder(&cluster), &[]).unwrap();
    reaches(&local, 2);
    assert_eq!((read(&local, "users"), mark()), ((2, 2), "recs tables=*".into()));
    // One that runs already must find no manifest's digest in the record, and get no news to act on.
    assert!(!fs::read_to_string(folder(&cluster).join("record.json")).unwrap().contains("\"digest\""));
    let mut grpc = run(lockstep_nemesis::wire::grpc(cluster.port(0))).unwrap();
    let request = WaitForVersionsRequest { store: STORE.into(), ..Default::default() };
    assert_eq!(run(grpc.wait_for_versions(request)).unwrap_err().code(), Code::NotFound);

    push(&cluster, STORE, 3, RESHAPED);
    for local in [local, other] {
        reaches(&local, 3);
        follows(&local, 3);
    }
}
