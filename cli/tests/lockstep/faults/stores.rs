//! Many stores at once, and a sick one among them.

use std::fs;
use std::io::{self, BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Duration;

use lockstep_nemesis::harness::{Cluster, Member, store_version};
use lockstep_nemesis::wire::{Failure, Protocol};
use tonic::Code;

use crate::faults::scene::{
    STORE, build, eventually, expect_peak, keys, listing, metric, push, read, start, value, verdict,
    version_on,
};

/// Builds `versions` of every store, each with more fields of its spec, and applies them all in one step.
fn apply_to_all(cluster: &Cluster, stores: &[String], versions: &[(i64, &str)]) {
    let mut manifests = String::new();
    for store in stores {
        for &(version, more) in versions {
            build(cluster, store, version, 2);
            manifests += &cluster.manifest(store, version, more);
        }
    }
    cluster.save("all", &manifests);
}

fn names(count: usize) -> Vec<String> {
    (0..count).map(|number| format!("store-{number}")).collect()
}

#[test]
fn a_refused_version_never_serves_when_a_held_one_comes_with_it() {
    let (cluster, stores) = (start(3, &[]), names(24));
    apply_to_all(&cluster, &stores, &[(1, "")]);
    stores.iter().for_each(|store| drop(cluster.wait_until_serving(store, 1)));
    for refused in [2, 4, 6, 8, 10] {
        apply_to_all(
            &cluster,
            &stores,
            &[(refused, "checks: {probeKeys: [absent]}"), (refused + 1, "hold: true")],
        );
        eventually("every store to refuse the version", || {
            let served = stores.iter().filter(|store| cluster.record(store).unwrap().history.len() > 1);
            assert_eq!(served.collect::<Vec<_>>(), [""; 0], "these served version {refused}");
            stores.iter().all(|store| verdict(&cluster, store, refused, "CheckFailed").is_some())
        });
    }
    stores.iter().for_each(|store| assert_eq!(version_on(&cluster, 0, store), 1));
}

#[test]
fn two_hundred_stores_at_once_take_few_threads() {
    let (mut cluster, stores) = (start(1, &[]), names(200));
    // Building a version for each would take longer than all the rest.
    build(&cluster, STORE, 1, 2);
    let manifest = |store: &String| {
        let source = cluster.folder().join(store);
        symlink(cluster.source(STORE, 1), &source).unwrap();
        store_version(store, 1, source.to_str().unwrap(), "")
    };
    let apply = || {
        cluster.save("all", &stores.iter().map(manifest).collect::<String>());
        stores.iter().for_each(|store| drop(cluster.wait_until_serving(store, 1)));
    };
    let allowed = 62 + thread::available_parallelism().unwrap().get() as u64;
    expect_peak(&cluster, |usage| usage.threads, |_| allowed, apply);

    // The coordinator paces the stores. A node that has lost their files wants them all in one moment.
    cluster.kill(Member::Node(0));
    let lost = &listing(&cluster, 0, "files") | &listing(&cluster, 0, "manifests");
    lost.iter().for_each(|path| fs::remove_file(path).unwrap());
    cluster.revive(Member::Node(0));
    let refill = || eventually("the refill", || cluster.is_ready(0));
    expect_peak(&cluster, |usage| usage.threads, |_| allowed, refill);
    for store in &stores {
        let answer = read(Protocol::Http, cluster.port(0), store, &keys()[..1]).unwrap();
        assert_eq!(answer.values, [Some(value(STORE, 1, &keys()[0]))]);
    }
}

#[test]
fn a_store_that_is_lost_does_not_stop_the_clean_up_of_the_others() {
    let mut cluster = start(1, &[("graceSeconds", 0)]);
    push(&cluster, "lost", 1, "");
    let lost = &listing(&cluster, 0, "files") | &listing(&cluster, 0, "manifests");
    push(&cluster, STORE, 1, "");
    let first = &listing(&cluster, 0, "files") - &lost;
    assert!(!first.is_empty());
    cluster.kill(Member::Node(0));
    lost.iter().for_each(|path| fs::remove_file(path).unwrap());
    fs::remove_dir_all(cluster.source("lost", 1)).unwrap();
    cluster.revive(Member::Node(0));

    push(&cluster, STORE, 2, "retain: 0");
    eventually("version 1 to be deleted", || !first.iter().any(|file| file.exists()));
    assert_eq!(version_on(&cluster, 0, STORE), 2);
}

#[test]
fn a_small_push_does_not_wait_for_a_partition_of_another_stores_large_one() {
    // Each of the large partitions takes four minutes, and the small store two seconds at half the rate.
    let cluster = start(1, &[("fetchBytesPerSecond", 64 << 10)]);
    cluster.build("large", 1, 8, (0..320).map(|key| (key.to_string(), ".".repeat(100_000))));
    cluster.apply("large", 1, "");
    eventually("its fetch to begin", || metric(&cluster, 0, "fetch_bytes_total") > 200_000);

    push(&cluster, STORE, 1, "");
    assert!(metric(&cluster, 0, "fetch_bytes_total") < 2_000_000);
}

#[test]
fn a_source_that_hangs_in_mid_download_does_not_stop_another_stores_push() {
    let cluster = start(1, &[]);
    build(&cluster, "hung", 1, 12);
    let (url, hanging) = hanging_source(cluster.source("hung", 1));
    cluster.save("hung", &store_version("hung", 1, &url, ""));
    eventually("downloads to hang", || hanging.load(SeqCst) > 0);

    push(&cluster, STORE, 1, "");
    assert_eq!(version_on(&cluster, 0, STORE), 1);
    assert!(cluster.serving("hung", 1).is_none());
}

/// Serves a folder over HTTP. Gives its URL, and the number of downloads that have hung.
fn hanging_source(folder: PathBuf) -> (String, Arc<AtomicUsize>) {
    let (listener, hanging) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(AtomicUsize::new(0)));
    let (url, count) = (format!("http://{}/hung", listener.local_addr().unwrap()), hanging.clone());
    thread::spawn(move || {
        for stream in listener.incoming().map_while(Result::ok) {
            let (folder, count) = (folder.clone(), count.clone());
            thread::spawn(move || answer(&stream, &folder, &count));
        }
    });
    (url, hanging)
}

/// The second half of a data file only drips, so that no timeout ends the download either.
fn answer(mut stream: &TcpStream, folder: &Path, hanging: &AtomicUsize) -> io::Result<()> {
    let lines = BufReader::new(stream).lines().map_while(Result::ok);
    let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
    let path = head.first().and_then(|line| line.split(' ').nth(1)).unwrap_or_default();
    let bytes = fs::read(folder.join(path.trim_start_matches("/hung/")))?;
    write!(stream, "HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-length: {}\r\n\r\n", bytes.len())?;
    if !path.ends_with(".data") {
        return stream.write_all(&bytes);
    }
    let (first, second) = bytes.split_at(bytes.len() / 2);
    stream.write_all(first)?;
    hanging.fetch_add(1, SeqCst);
    second.chunks(1).try_for_each(|byte| {
        thread::sleep(Duration::from_millis(200));
        stream.write_all(byte)
    })
}

#[test]
fn a_removal_that_reaches_no_node_is_tried_again() {
    let mut cluster = start(1, &[]);
    push(&cluster, STORE, 1, "deletionPolicy: Delete");
    cluster.kill(Member::Node(0));
    cluster.delete(STORE);
    eventually("the first try", || cluster.record(STORE).is_some_and(|record| record.plan.serving.is_none()));
    cluster.revive(Member::Node(0));
    eventually("the store to go", || {
        matches!(
            read(Protocol::Grpc, cluster.port(0), STORE, &keys()),
            Err(Failure::Refused(Code::NotFound, _))
        )
    });
}

#[test]
fn a_disk_that_hangs_takes_no_thread_for_each_store_and_their_plans_are_followed() {
    let (cluster, stores) = (start(1, &[]), (0..100).map(|number| format!("s{number}")).collect::<Vec<_>>());
    cluster.wait_until_ready(0);
    // Opening a pipe that nobody reads blocks for good.
    let drafts = stores.iter().map(|store| cluster.volume(0).join(format!("stores/{store}.draft")));
    assert!(std::process::Command::new("mkfifo").args(drafts).status().unwrap().success());
    let apply = || {
        apply_to_all(&cluster, &stores, &[(1, "")]);
        let has_failed = |store: &String| verdict(&cluster, store, 1, "WaitingForNode").is_some();
        eventually("every save to hang", || stores.iter().all(has_failed));
    };
    expect_peak(&cluster, |usage| usage.threads, |start| start + 56, apply);
    eventually("the node to fetch what it could not note", || listing(&cluster, 0, "manifests").len() == 100);
    eventually("the cause to be told", || verdict(&cluster, "s99", 1, "DiskError").is_some());
}
