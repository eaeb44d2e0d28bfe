//! A copy whose folder, store or cluster is taken from it.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::time::Duration;

use lockstep_client::{Client, ErrorKind};
use lockstep_embedded::{Embed, EmbeddedStore, Options};
use lockstep_nemesis::harness::{Cluster, Member, wait_for};

use crate::faults::embedded::{
    LONG, embed, folder, follows, kill_nodes, listing, serving_one, try_embed, version_of,
};
use crate::faults::scene::{STORE, build, eventually, keys, prepare, push, run, start, value};

/// Without waiting for anything.
fn begin(cluster: &Cluster, token: Option<&str>) -> EmbeddedStore {
    let client = Client::builder(format!("127.0.0.1:{}", cluster.port(0))).timeout(Duration::from_secs(3));
    let client = token.into_iter().fold(client, |client, token| client.token(token));
    run(async { client.connect_lazily()?.store(STORE).embed(folder(cluster)) }).unwrap()
}

fn failure(local: &EmbeddedStore) -> Option<ErrorKind> {
    run(local.get(&keys()[0])).err().map(|error| error.kind())
}

fn is_empty(cluster: &Cluster) -> bool {
    ["files", "partial", "manifests"].iter().all(|area| listing(cluster, area).is_empty())
}

const DELETABLE: &str = "deletionPolicy: Delete";

/// Its last version must be [`DELETABLE`].
fn remove_store(cluster: &Cluster) {
    cluster.delete(STORE);
    let client = run(Client::connect(format!("127.0.0.1:{}", cluster.port(0)))).unwrap();
    eventually("the removal", || {
        run(client.get(STORE, "a")).is_err_and(|it| it.kind() == ErrorKind::UnknownStore)
    });
}

#[test]
fn a_folder_that_is_deleted_or_emptied_is_filled_again() {
    let (cluster, keeper) = serving_one(1);
    let other = embed(&cluster, Options::default());
    for (version, is_deleted) in [(2, true), (3, false)] {
        if is_deleted {
            fs::rename(folder(&cluster), cluster.folder().join("deleted")).unwrap();
            eventually("the folder to go", || fs::remove_dir_all(cluster.folder().join("deleted")).is_ok());
        } else {
            for path in listing(&cluster, "") {
                let _ = fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path));
            }
        }
        push(&cluster, STORE, version, "");
        for local in [&keeper, &other, &embed(&cluster, Options::default())] {
            follows(local, version);
        }
    }
}

#[test]
fn leftovers_in_an_emptied_folder_are_taken_over_but_never_answer() {
    let (mut cluster, local) = serving_one(1);
    drop(local);
    push(&cluster, "other", 7, "");
    fs::remove_file(folder(&cluster).join("store")).unwrap();
    kill_nodes(&mut cluster);
    let client = Client::builder(format!("127.0.0.1:{}", cluster.port(0)));
    let local = run(async { client.connect_lazily()?.store("other").embed(folder(&cluster)) }).unwrap();
    assert_eq!(local.status().origin, None);
    cluster.start_all();
    run(local.wait_until_local(LONG)).unwrap();
    assert_eq!(local.status().origin.unwrap().version, 7);

    let mine = cluster.folder().join("mine");
    fs::create_dir(&mine).unwrap();
    fs::write(mine.join("record.json"), "{}").unwrap();
    let error = try_embed(cluster.port(0), STORE, &mine, Options::default()).err().unwrap();
    assert!(error.to_string().contains("record.json is no part") && mine.join("record.json").exists());
}

#[test]
fn while_a_folder_cannot_be_written_all_its_readers_say_so_and_read_from_the_cluster() {
    let (cluster, keeper) = serving_one(1);
    let readers = [embed(&cluster, Options::default()), keeper];
    // Unlike a mode, this stops root too.
    let obstacles = ["record.draft", "bulletin.draft"].map(|name| folder(&cluster).join(name));
    obstacles.iter().for_each(|path| wait_for("the name", || fs::create_dir(path).ok()));
    for local in &readers {
        wait_for("the trouble", || local.status().trouble);
        assert!(local.status().is_local);
    }
    push(&cluster, STORE, 2, "");
    for local in &readers {
        eventually("the cluster to answer", || version_of(local) == 2);
        let status = local.status();
        assert_eq!((status.is_local, status.serving_version), (false, Some(2)));
    }
    obstacles.iter().for_each(|path| fs::remove_dir(path).unwrap());
    for local in &readers {
        follows(local, 2);
        eventually("the trouble to pass", || local.status().trouble.is_none());
    }
}

#[test]
fn a_removed_store_stops_answering_loses_its_files_and_may_come_back() {
    let cluster = start(2, &[]);
    push(&cluster, STORE, 1, DELETABLE);
    let readers = [(); 2].map(|()| embed(&cluster, Options::default()));
    let snapshot = run(readers[0].snapshot()).unwrap();
    remove_store(&cluster);
    for local in &readers {
        eventually("the refusal", || failure(local) == Some(ErrorKind::UnknownStore));
    }
    assert_eq!(version_of(&snapshot), 1);
    drop(snapshot);
    eventually("the files to go", || is_empty(&cluster));
    push(&cluster, STORE, 2, "");
    readers.iter().for_each(|local| follows(local, 2));
}

#[test]
fn a_new_process_asks_the_cluster_before_it_trusts_a_folder() {
    let (cluster, local) = serving_one(1);
    drop(local);
    push(&cluster, STORE, 2, DELETABLE);
    let local = begin(&cluster, None);
    assert_eq!(version_of(&local), 2);
    follows(&local, 2);
    drop(local);

    remove_store(&cluster);
    let local = begin(&cluster, None);
    assert_eq!(failure(&local), Some(ErrorKind::UnknownStore));
    eventually("the files to go", || is_empty(&cluster));
}

#[test]
fn the_first_read_of_a_new_process_comes_from_its_folder_if_the_cluster_is_gone() {
    let (mut cluster, local) = serving_one(1);
    drop(local);
    kill_nodes(&mut cluster);
    assert_eq!(version_of(&begin(&cluster, None)), 1);
    assert_eq!(run(begin(&cluster, None).scan().next_page()).unwrap().unwrap().origin.version, 1);
}

#[test]
fn another_cluster_that_lacks_the_store_deletes_nothing() {
    let (cluster, local) = serving_one(1);
    drop(local);
    let (other, files) = (start(1, &[]), listing(&cluster, "files"));
    let client = Client::builder(format!("127.0.0.1:{}", other.port(0)));
    let local = run(async { client.connect_lazily()?.store(STORE).embed(folder(&cluster)) }).unwrap();
    let error = run(local.wait_until_local(Duration::from_secs(8))).unwrap_err();
    assert!(error.to_string().contains("serves no store"), "{error}");
    assert_eq!(listing(&cluster, "files"), files);
}

#[test]
fn a_revoked_token_stops_its_own_reader_alone() {
    let mut cluster = prepare(1);
    let tokens = cluster.folder().join("tokens");
    fs::create_dir(&tokens).unwrap();
    let grant = |name: &str| fs::write(tokens.join(name), format!("{name}-secret\n{STORE}\n")).unwrap();
    let names = ["keeper", "follower", "third"];
    names.into_iter().for_each(grant);
    cluster.set("tokensFolder", tokens.to_str().unwrap());
    cluster.start_all();
    push(&cluster, STORE, 1, "");
    let readers = names.map(|name| {
        let local = begin(&cluster, Some(&format!("{name}-secret")));
        run(local.wait_until_local(LONG)).map(|()| local).unwrap()
    });
    names[..2].iter().for_each(|name| fs::remove_file(tokens.join(name)).unwrap());
    for local in &readers[..2] {
        eventually("the denial", || failure(local) == Some(ErrorKind::Denied));
    }
    push(&cluster, STORE, 2, "");
    follows(&readers[2], 2);
    grant("keeper");
    eventually("the copy to answer again", || readers[0].status().is_local);
    assert_eq!(version_of(&readers[0]), 2);
}

#[test]
fn a_copy_that_is_behind_deletes_its_version_when_the_nodes_drop_it() {
    // Version 1 takes a second to copy, and version 2 five minutes.
    let cluster = start(1, &[("graceSeconds", 0), ("copyBytesPerSecond", 70_000)]);
    push(&cluster, STORE, 1, "");
    let readers = [(); 2].map(|()| embed(&cluster, Options::default()));
    let old = listing(&cluster, "files");
    let rows = keys().into_iter().map(|key| (key.clone(), value(STORE, 2, &key)));
    cluster.build(STORE, 2, 6, rows.chain([("ballast".into(), ".".repeat(20 << 20))]));
    cluster.apply(STORE, 2, "retain: 0");
    cluster.wait_until_serving(STORE, 2);
    eventually("version 1 to go", || old.iter().all(|path| !path.exists()));
    assert!(readers.iter().all(|local| version_of(local) == 2 && !local.status().is_local));
}

#[test]
fn a_first_copy_finishes_while_two_versions_alternate() {
    // A version takes six seconds, and never serves for more than two.
    let cluster = start(1, &[("copyBytesPerSecond", 12_000)]);
    (1..=2).for_each(|version| build(&cluster, STORE, version, 2));
    let local = begin(&cluster, None);
    let mut turns = [1, 2].into_iter().cycle().take(60);
    while !local.status().is_local {
        let version = turns.next().expect("the copy never finishes");
        cluster.apply(STORE, version, "");
        cluster.wait_until_serving(STORE, version);
        std::thread::sleep(Duration::from_secs(1));
    }
    version_of(&local);
}

#[test]
fn a_folder_is_closed_to_other_users_but_not_to_a_group_that_shares_it() {
    let (cluster, local) = serving_one(1);
    let paths = ["", "files", "manifests", "partial"].map(|area| folder(&cluster).join(area));
    let modes = || paths.each_ref().map(|path| path.metadata().unwrap().mode() & 0o777);
    assert_eq!(modes(), [0o700; 4]);
    drop(local);
    // As the release before leaves them: anywhere, and on a volume with an `fsGroup`.
    for (before, after) in [(0o755, 0o700), (0o2775, 0o770)] {
        paths.iter().for_each(|path| fs::set_permissions(path, Permissions::from_mode(before)).unwrap());
        embed(&cluster, Options::default());
        assert_eq!(modes(), [after; 4]);
    }
}

#[test]
fn copies_go_on_in_a_cluster_that_is_created_again() {
    let (mut cluster, keeper) = serving_one(1);
    let other = embed(&cluster, Options::default());
    for version in 2..=3 {
        push(&cluster, STORE, version, "");
        follows(&keeper, version);
    }
    let mut create_again = |version: i64| {
        cluster.kill(Member::Coordinator);
        kill_nodes(&mut cluster);
        cluster.wipe(0);
        fs::remove_dir_all(cluster.records()).unwrap();
        fs::create_dir(cluster.records()).unwrap();
        build(&cluster, STORE, version, 6);
        cluster.apply(STORE, version, "");
        cluster.set("clusterId", format!("with version {version}"));
        cluster.start_all();
        assert_eq!(cluster.wait_until_serving(STORE, version).plan.epoch, 1);
    };
    create_again(4);
    for local in [keeper, other] {
        eventually("the new cluster", || local.status().origin.is_some_and(|it| it.version == 4));
        follows(&local, 4);
    }
    create_again(5);
    let local = begin(&cluster, None);
    assert_eq!(version_of(&local), 5);
    follows(&local, 5);
    eventually("the old files to go", || listing(&cluster, "files").len() == 12);
}
