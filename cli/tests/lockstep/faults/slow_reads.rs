//! What a node logs of slow reads. Each is made slow by something that it must wait for, so load cannot spoil a test.

use std::time::{Duration, Instant};

use futures::future::join_all;
use lockstep_nemesis::harness::{Cluster, Member, wait_for};
use lockstep_nemesis::wire::{Connection, Protocol};

use crate::faults::peer::Sleeper;
use crate::faults::scene::{MIB, NEVER, STORE, eventually, holder, keys, metric, push, read, run, start};

fn lines(cluster: &Cluster) -> Vec<String> {
    cluster
        .log(Member::Node(0))
        .lines()
        .filter(|line| line.contains("a slow read"))
        .map(String::from)
        .collect()
}

fn figure(line: &str, name: &str) -> u64 {
    line.split(' ').find_map(|word| word.strip_prefix(name)?.strip_prefix('=')?.parse().ok()).unwrap()
}

#[test]
fn a_read_that_waits_for_a_peer_is_logged_without_its_key_even_if_its_reader_gives_up() {
    let mut cluster = start(2, &[]);
    push(&cluster, STORE, 1, "replicas: 1");
    let far: Vec<_> = keys().into_iter().filter(|key| holder(&cluster, key) == 1).take(2).collect();
    cluster.freeze(Member::Node(1));
    let mut connection = run(Connection::open(Protocol::Grpc, cluster.port(0))).unwrap();
    run(async {
        let forwarded = async {
            while metric(&cluster, 0, "forwarded_keys") == 0 {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
            tokio::time::sleep(Duration::from_millis(300)).await;
        };
        tokio::select! {
            _ = connection.batch(STORE, &far, 0) => {}
            () = forwarded => {}
        }
    });
    let line = wait_for("the line", || lines(&cluster).pop());
    assert!(line.contains(r#"reader="(none)" store="recs" keys=2 "#) && !line.contains("key-"), "{line}");
    assert!(figure(&line, "peer_ms") >= 250 && figure(&line, "disk_ms") == 0, "{line}");
}

#[test]
fn reads_that_wait_for_a_version_are_all_counted_and_few_are_logged() {
    const READS: u64 = 30;
    let cluster = start(2, &[]);
    push(&cluster, STORE, 1, "");
    // A Redis key's start is taken for a store's name.
    let behind = async |protocol| {
        Connection::open(protocol, cluster.port(0)).await?.batch("private", &keys(), 99).await
    };
    let started = Instant::now();
    run(join_all(Protocol::ALL.into_iter().cycle().take(READS as usize).map(behind)));
    assert_eq!(metric(&cluster, 0, "reader_slow_reads"), READS);
    let lines = lines(&cluster);
    assert!((1..=2 + started.elapsed().as_secs()).contains(&(lines.len() as u64)), "{lines:?}");
    for line in lines {
        assert!(figure(&line, "fence_ms") >= 900 && figure(&line, "peer_ms") == 0, "{line}");
        assert!(line.contains("outcome=Unavailable") && !line.contains("private"), "{line}");
    }
}

#[test]
fn waits_for_memory_and_for_the_disk_are_told_apart_and_the_log_is_turned_on_with_no_restart() {
    let settings = [("slowReadMilliseconds", 0), ("stallSeconds", NEVER), ("maxInFlightBytes", 32 * MIB)];
    let mut cluster = start(1, &settings);
    cluster.build(STORE, 1, 1, [("large", "l".repeat(24 << 20))]);
    cluster.apply(STORE, 1, "");
    cluster.wait_until_serving(STORE, 1);
    let (port, large) = (cluster.port(0), ["large".to_owned()]);
    read(Protocol::Grpc, port, STORE, &large).unwrap();
    assert_eq!(metric(&cluster, 0, "reader_slow_reads"), 0);

    cluster.set("slowReadMilliseconds", 1);
    eventually("both waits to be logged", || {
        let _sleeper = run(Sleeper::ask(Protocol::Grpc, port, &large));
        read(Protocol::Grpc, port, STORE, &large).ok();
        ["memory_ms", "disk_ms"].iter().all(|name| lines(&cluster).iter().any(|line| figure(line, name) > 0))
    });
}
