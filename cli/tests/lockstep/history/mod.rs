//! The promises, checked from outside: real processes swap while eight readers record what they see.
//!
//! `HISTORY_SWAPS` sets the length of each run. The extended suite uses 200.

mod cluster;
mod readers;
mod rules;
mod wire;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use lockstep_rollout::{Record, Swap};

use self::cluster::{Cluster, NODES};
use self::rules::{Commit, Read, violations};
use self::wire::Protocol;
use crate::processes::{apply, build_version, wait_for};

const READERS: usize = 8;
const GOOD_VERSIONS: i64 = 6;
const DAMAGED: i64 = 98;
const HELD: i64 = 99;

/// Also on a panic, or the threads that watch the flag would never end.
struct StopOnDrop(Arc<AtomicBool>);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

fn build_versions(folder: &Path) {
    (1..=GOOD_VERSIONS).chain([DAMAGED, HELD]).for_each(|version| build_version(folder, version));
    let mut files =
        fs::read_dir(folder.join(DAMAGED.to_string())).unwrap().map(|entry| entry.unwrap().path());
    let file = files.find(|path| path.extension().unwrap() == "data").unwrap();
    let mut bytes = fs::read(&file).unwrap();
    *bytes.last_mut().unwrap() ^= 1;
    fs::write(file, bytes).unwrap();
}

/// Applies a version, and waits until the coordinator's record shows its swap as over.
fn swap(folder: &Path, version: i64, max_unavailable: u8, commits: &mut BTreeMap<u64, Commit>) {
    apply(folder, "numbers", version, &format!("retain: 2, maxUnavailable: {max_unavailable}"));
    let record = wait_for(&format!("version {version}; logs are in {}", folder.display()), || {
        let record: Record =
            serde_json::from_slice(&fs::read(folder.join("data/stores/numbers.json")).ok()?).unwrap();
        record
            .history
            .first()
            .is_some_and(|last| last.version == version && last.swap != Swap::Pending)
            .then_some(record)
    });
    for entry in record.history {
        commits.insert(entry.epoch, Commit { version: entry.version, is_atomic: entry.swap == Swap::Atomic });
    }
}

fn record_history(protocol: Protocol, has_faults: bool) -> (Vec<Read>, BTreeMap<u64, Commit>) {
    let swaps = std::env::var("HISTORY_SWAPS").map_or(25, |count| count.parse().unwrap());
    let mut scratch = tempfile::Builder::new().disable_cleanup(true).tempdir().unwrap();
    let folder = scratch.path();
    build_versions(folder);
    let mut cluster = Cluster::start(folder);
    let mut commits = BTreeMap::new();
    apply(folder, "held", HELD, "hold: true");
    swap(folder, 1, 0, &mut commits);

    let runtime = tokio::runtime::Runtime::new().unwrap();
    let (started, stop) = (Instant::now(), Arc::new(AtomicBool::new(false)));
    let ports: Vec<u16> = (0..NODES).map(|node| cluster.port + 10 * node).collect();
    let read = |reader| runtime.spawn(readers::read(reader, protocol, ports.clone(), started, stop.clone()));
    let readers: Vec<_> = (0..READERS).map(read).collect();
    std::thread::scope(|scope| {
        let _stop = StopOnDrop(stop.clone());
        scope.spawn(|| {
            let mut random = fastrand::Rng::with_seed(2);
            while has_faults && !stop.load(Ordering::Relaxed) {
                std::thread::sleep(Duration::from_millis(random.u64(100..1_000)));
                cluster.disturb(&mut random);
            }
        });
        let (mut random, mut version) = (fastrand::Rng::with_seed(1), 1);
        for _ in 0..swaps {
            if random.u8(..10) == 0 {
                apply(folder, "numbers", DAMAGED, "");
                std::thread::sleep(Duration::from_millis(300));
            }
            version = (version + random.i64(0..GOOD_VERSIONS - 1)) % GOOD_VERSIONS + 1;
            swap(folder, version, random.u8(..=u8::from(has_faults)), &mut commits);
        }
    });
    let reads = readers.into_iter().flat_map(|reader| runtime.block_on(reader).unwrap()).collect();
    scratch.disable_cleanup(false);
    (reads, commits)
}

fn check(protocol: Protocol, has_faults: bool) {
    let (reads, mut commits) = record_history(protocol, has_faults);
    let atomic = commits.values().filter(|commit| commit.is_atomic).count();
    let failures: Vec<&String> = reads.iter().filter_map(|read| read.answer.as_ref().err()).collect();
    let answers = reads.iter().filter_map(|read| Some((read.reader, read.answer.as_ref().ok()?.epoch)));
    let (readers, epochs): (BTreeSet<usize>, BTreeSet<u64>) = answers.unzip();
    println!(
        "{protocol:?}: {} epochs, {atomic} atomic; {} reads, {} failed",
        commits.len(),
        reads.len(),
        failures.len()
    );

    if !has_faults {
        assert!(failures.is_empty(), "{} reads failed, such as: {}", failures.len(), failures[0]);
        commits.values_mut().for_each(|commit| commit.is_atomic = true);
    }
    assert!(commits.values().all(|commit| commit.version <= GOOD_VERSIONS), "{commits:?}");
    let violations = violations(&reads, &commits);
    assert!(violations.is_empty(), "{} violations, such as {}", violations.len(), violations[0]);
    let is_telling = readers.len() == READERS && epochs.len() > commits.len() / 3 && atomic > 0;
    assert!(is_telling, "the run shows too little: readers {readers:?} saw epochs {epochs:?}");
}

#[test]
fn grpc_readers_see_one_order_of_versions_and_no_failure() {
    check(Protocol::Grpc, false);
}

#[test]
fn grpc_readers_keep_the_promises_while_processes_are_killed_and_frozen() {
    check(Protocol::Grpc, true);
}

#[test]
fn http_readers_see_one_order_of_versions_and_no_failure() {
    check(Protocol::Http, false);
}

#[test]
fn http_readers_keep_the_promises_while_processes_are_killed_and_frozen() {
    check(Protocol::Http, true);
}

#[test]
fn redis_readers_see_one_order_of_versions_and_no_failure() {
    check(Protocol::Redis, false);
}

#[test]
fn redis_readers_keep_the_promises_while_processes_are_killed_and_frozen() {
    check(Protocol::Redis, true);
}
