//! What the tests of faults share: a cluster, its data, and ways to look at it.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::Duration;

use lockstep_control::Config;
use lockstep_format::partition_of;
use lockstep_nemesis::harness::{Cluster, Member, Usage, wait_for};
use lockstep_nemesis::wire::{Answer, Connection, Failure, Protocol};
use lockstep_rollout::NodeId;
use tokio::runtime::Runtime;

pub const STORE: &str = "recs";
pub const MIB: u64 = 1 << 20;
pub const PROTOCOLS: [Protocol; 3] = [Protocol::Grpc, Protocol::Http, Protocol::Redis];
/// As a `stallSeconds`, it leaves a shortage of memory as the only reason to shed a peer.
pub const NEVER: u64 = 3600;
const KEYS: usize = 120;

/// Without the scrubber, so that only reads find damage.
pub fn prepare(nodes: u16) -> Cluster {
    let binary = std::env::var_os("LOCKSTEP_BINARY").unwrap_or(env!("CARGO_BIN_EXE_lockstep").into());
    Cluster::prepare(binary, &Config { nodes, scrub_bytes_per_second: Some(0), ..Config::default() })
}

pub fn start(nodes: u16, settings: &[(&str, u64)]) -> Cluster {
    let mut cluster = prepare(nodes);
    settings.iter().for_each(|&(key, value)| cluster.set(key, value));
    cluster.start_all();
    cluster
}

/// The tasks that `work` spawns go on afterwards.
#[track_caller]
pub fn run<T>(work: impl Future<Output = T>) -> T {
    static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());
    RUNTIME.block_on(async { tokio::time::timeout(Duration::from_secs(120), work).await }).expect("no answer")
}

pub fn keys() -> Vec<String> {
    (0..KEYS).map(|number| format!("key-{number:012}")).collect()
}

/// Differs between stores too, since nodes share files of equal content.
pub fn value(store: &str, version: i64, key: &str) -> String {
    format!("{version} of {store} has {key} {}", ".".repeat(500))
}

pub fn build(cluster: &Cluster, store: &str, version: i64, partitions: u32) {
    cluster.build(store, version, partitions, keys().iter().map(|key| (key, value(store, version, key))));
}

/// Builds a version and waits until it serves. `more` has further fields of its spec.
pub fn push(cluster: &Cluster, store: &str, version: i64, more: &str) {
    build(cluster, store, version, 6);
    cluster.apply(store, version, more);
    cluster.wait_until_serving(store, version);
}

/// On a new connection, with no retry.
pub fn read(protocol: Protocol, port: u16, store: &str, keys: &[String]) -> Result<Answer, Failure> {
    run(async { Connection::open(protocol, port).await?.batch(store, keys, 0).await })
}

/// The version that a node answers from, once every value is seen to be that version's.
#[track_caller]
pub fn version_on(cluster: &Cluster, node: NodeId, store: &str) -> i64 {
    let Answer { origin, values } = read(Protocol::Grpc, cluster.port(node), store, &keys()).unwrap();
    assert!(values.into_iter().eq(keys().iter().map(|key| Some(value(store, origin.version, key)))));
    origin.version
}

/// The first node that holds a key of [`STORE`].
pub fn holder(cluster: &Cluster, key: &str) -> NodeId {
    let placement = cluster.record(STORE).unwrap().plan.serving.unwrap().tables.remove(0).placement;
    placement.holders(partition_of(key.as_bytes(), placement.partitions()))[0]
}

/// The sum of the series that start with `lockstep_` and `name`.
pub fn metric(cluster: &Cluster, node: NodeId, name: &str) -> u64 {
    let metrics = wait_for("the metrics", || cluster.metrics(node));
    metrics.sum(&format!("lockstep_{name}")).unwrap_or(0.0) as u64
}

/// Like [`wait_for`], for a condition that is dear to test.
#[track_caller]
pub fn eventually(what: &str, mut test: impl FnMut() -> bool) {
    wait_for(what, || {
        std::thread::sleep(Duration::from_millis(50));
        test().then_some(())
    });
}

/// The coordinator's first verdict on a version that gives this reason.
pub fn verdict(cluster: &Cluster, store: &str, version: i64, reason: &str) -> Option<String> {
    let (subject, reason) = (format!(" {store} version {version}: "), format!("({reason}: "));
    let log = cluster.log(Member::Coordinator);
    log.lines().find(|line| line.contains(&subject) && line.contains(&reason)).map(String::from)
}

/// What lies in a folder of a node's volume.
pub fn listing(cluster: &Cluster, node: NodeId, folder: &str) -> BTreeSet<PathBuf> {
    fs::read_dir(cluster.volume(node).join(folder)).unwrap().map(|entry| entry.unwrap().path()).collect()
}

/// Checks that no node's `measure` peaks above what is `allowed` for the value that it starts from.
#[track_caller]
pub fn expect_peak<T: Send>(
    cluster: &Cluster,
    measure: fn(Usage) -> u64,
    allowed: impl Fn(u64) -> u64,
    work: impl FnOnce() -> T + Send,
) -> T {
    let sample = || (0..cluster.size()).map(|node| cluster.usage(node).map_or(0, measure));
    let starts: Vec<_> = sample().collect();
    let mut peaks = starts.clone();
    let outcome = std::thread::scope(|scope| {
        let worker = scope.spawn(work);
        while !worker.is_finished() {
            std::thread::sleep(Duration::from_millis(5));
            peaks.iter_mut().zip(sample()).for_each(|(peak, now)| *peak = now.max(*peak));
        }
        worker.join()
    });
    for (start, peak) in starts.into_iter().zip(peaks) {
        assert!(peak <= allowed(start), "a node went from {start} to {peak}, past {}", allowed(start));
    }
    outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

pub fn anonymous_mib(usage: Usage) -> u64 {
    usage.anonymous_bytes / MIB
}
