//! What a Redis client can make a node do, and for how long.

use std::time::Duration;

use lockstep_nemesis::harness::Cluster;
use lockstep_nemesis::wire::{Redis, Reply};
use tokio::io::AsyncWriteExt;

use crate::faults::scene::{STORE, eventually, metric, run, start};

/// Its reply is tiny, and the whole list is parsed for it.
const SLOW: &str = "LRANGE recs:list 0 0";

fn serving(value: String) -> (Cluster, Redis) {
    let cluster = start(1, &[]);
    cluster.build(STORE, 1, 1, [("list", value)]);
    cluster.apply(STORE, 1, "");
    cluster.wait_until_serving(STORE, 1);
    let redis = run(Redis::open(cluster.port(0))).unwrap();
    (cluster, redis)
}

fn list(item: &str, count: usize) -> String {
    format!("[{}]", vec![item; count].join(","))
}

fn texts(text: &str, count: usize) -> Reply {
    Reply::List(vec![Reply::Text(text.into()); count])
}

fn queue_slow_commands(redis: &mut Redis) {
    run(redis.pipeline(&[vec!["MULTI"], vec![SLOW; 200_000]].concat())).unwrap();
}

/// Measured in the node's processor time, which a busy machine does not stretch.
fn expect_work_to_end(cluster: &Cluster, redis: Redis, most_seconds: u64) {
    let cpu = || cluster.usage(0).unwrap().cpu;
    let before = cpu();
    eventually("the work to begin", || cpu() > before + Duration::from_millis(200));
    drop(redis);
    eventually("the work to end", || {
        assert!(
            cpu() < before + Duration::from_secs(most_seconds),
            "the node works on for a client that has gone"
        );
        // The scrape is a connection too.
        metric(cluster, 0, "connections") == 1
    });
}

#[test]
fn a_transaction_ends_with_its_client() {
    // Small values never leave the connection's thread, and larger ones keep it for long at a time.
    for (items, most_seconds) in [(500, 2), (8_000, 7)] {
        let (cluster, mut redis) = serving(list("1234567", items));
        // With every reply read, closing looks the same as closing only the sending half.
        queue_slow_commands(&mut redis);
        run(redis.send(&["EXEC"])).unwrap();
        expect_work_to_end(&cluster, redis, most_seconds);
    }
}

#[test]
fn a_transaction_ends_with_a_client_that_leaves_input_behind_it() {
    let (cluster, mut redis) = serving(list("1234567", 5_000));
    queue_slow_commands(&mut redis);
    run(redis.send(&[vec!["EXEC"], vec![SLOW; 2_000]].concat())).unwrap();
    expect_work_to_end(&cluster, redis, 7);
}

#[test]
fn a_pipeline_ends_with_its_client() {
    let (cluster, mut redis) = serving(list("1234567", 60_000));
    // Short commands, so that one read of the socket brings the node many.
    run(redis.stream.write_all("LLEN recs:list\n".repeat(4_000).as_bytes())).unwrap();
    expect_work_to_end(&cluster, redis, 7);
}

#[test]
fn a_client_that_closes_its_sending_half_gets_every_reply() {
    let (_cluster, mut redis) = serving(list("1234567", 500));
    run(redis.send(&[vec![SLOW; 5_000], vec!["MULTI"], vec![SLOW; 1_000], vec!["EXEC"]].concat())).unwrap();
    run(redis.stream.shutdown()).unwrap();
    let replies: Vec<_> = (0..6_002).map(|_| run(redis.receive()).unwrap()).collect();
    assert!(replies[..5_000].iter().all(|reply| *reply == texts("1234567", 1)));
    assert_eq!(replies[6_001], Reply::List(vec![texts("1234567", 1); 1_000]));
}

#[test]
fn a_transaction_that_runs_too_long_is_refused_and_its_connection_lives_on() {
    let (_cluster, mut redis) = serving(list("1234567", 20_000));
    queue_slow_commands(&mut redis);
    let refusal = run(redis.call("EXEC")).unwrap().accepted().unwrap_err().to_string();
    assert!(refusal.contains("10 seconds; split it"), "{refusal}");
    assert_eq!(run(redis.call(SLOW)), Ok(texts("1234567", 1)));
}

#[test]
fn a_few_parts_of_a_huge_value_are_not_refused_as_too_large() {
    let (_cluster, mut redis) = serving(list("1234", 5_000_000));
    assert_eq!(run(redis.call("LRANGE recs:list 4999998 -1")), Ok(texts("1234", 2)));

    let (_cluster, mut redis) = serving(format!(r#"{{"a,\"[":{}}}"#, list("1234", 5_000_000)));
    assert_eq!(run(redis.call("HKEYS recs:list")), Ok(texts("a,\"[", 1)));
}
