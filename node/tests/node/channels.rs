//! Versions that serve only the readers who ask for them.

use lockstep_proto::v1::pin::To;
use lockstep_proto::v1::{Pin, WatchPlacementRequest};
use lockstep_rollout::Wish;
use serde_json::{Value, json};

use crate::cluster::{Cluster, eventually};
use crate::model::{batch, channel, on_channel, read_many, read_model};
use crate::redis::{Redis, in_resp3};

/// Version 1 serves, and version 2 is on `candidate`.
async fn with_candidate() -> (Cluster, [Wish; 2]) {
    let mut cluster = Cluster::start(2).await;
    let [first, second] = [1, 2].map(|number| cluster.recommender(number));
    cluster.serve(&first).await;
    cluster.settle(&[first.clone(), on_channel(&second, "candidate")]).await;
    (cluster, [first, second])
}

#[tokio::test]
async fn a_channel_serves_those_who_ask_for_it_on_every_protocol_and_nobody_else() {
    let (cluster, _) = with_candidate().await;
    for host in &cluster.hosts {
        for (name, version) in [("", 1), ("candidate", 2), ("other", 1)] {
            assert_eq!(read_model(host, channel(name)).await, (version, 2));
            let path = format!("/v1/stores/recs/tables/users/keys/a?channel={name}&min_epoch=2");
            assert_eq!(host.get(&path).await.unwrap(), (200, format!("u{version}")));
        }
        assert_eq!(read_model(host, Pin { to: Some(To::Version(1)), ..channel("candidate") }).await.0, 1);
        let both = "MGET recs/users:a recs/items:a";
        let commands = format!("LOCKSTEP CHANNEL candidate; {both}; LOCKSTEP CHANNEL; {both}");
        assert_eq!(Redis::connect(host).await.words(&commands).await, ["+OK", "u2", "i2", "+OK", "u1", "i1"]);
    }
    let host = &cluster.hosts[0];
    let apart =
        read_many(host, ["", "candidate"].map(|it| batch("recs/users", &["a"], channel(it))).into()).await;
    assert!(apart.unwrap().iter().map(|answer| answer.values.get(0).unwrap()).eq([b"u1", b"u2"]));
    let described: Value = serde_json::from_str(&host.get("/v1/stores/recs").await.unwrap().1).unwrap();
    let kept = json!([
        {"version": 1, "state": "serving", "channels": []},
        {"version": 2, "state": "channel", "channels": ["candidate"]},
    ]);
    assert_eq!(described["kept"], kept);

    let rule = "a channel's name has at most 63 lower-case letters, digits and hyphens";
    let (status, text) = host.get("/v1/stores/recs/tables/users/keys/a?channel=Candidate").await.unwrap();
    assert!(status == 400 && text.contains(rule), "{text}");
    assert_eq!(Redis::connect(host).await.words("LOCKSTEP CHANNEL a_b").await, [format!("-ERR {rule}")]);
}

#[tokio::test]
async fn closing_a_channel_sends_its_readers_back_and_promoting_it_fetches_nothing() {
    let (mut cluster, [first, second]) = with_candidate().await;
    let request = WatchPlacementRequest { store: "recs/users".into(), channel: "candidate".into() };
    let mut watch = cluster.hosts[0].grpc().watch_placement(request).await.unwrap().into_inner();
    assert_eq!(watch.message().await.unwrap().unwrap().origin.unwrap().version, 2);
    let (mut redis, invalidation) = (in_resp3(&cluster).await, ">2\r\n$10\r\ninvalidate\r\n_\r\n");
    redis.check("CLIENT TRACKING ON", "+OK\r\n").await;
    redis.check("LOCKSTEP CHANNEL candidate", &format!("+OK\r\n{invalidation}")).await;
    redis.check("GET recs/users:a", "$2\r\nu2\r\n").await;

    cluster.settle(std::slice::from_ref(&first)).await;
    redis.expect(invalidation).await;
    redis.check("GET recs/users:a", "$2\r\nu1\r\n").await;
    while watch.message().await.unwrap().unwrap().origin.unwrap().version != 1 {}
    assert_eq!(read_model(&cluster.hosts[1], channel("candidate")).await, (1, 3));

    cluster.settle(&[first, on_channel(&second, "candidate")]).await;
    cluster.bucket.take_sent_bytes();
    cluster.settle(&[second]).await;
    assert_eq!(cluster.bucket.take_sent_bytes(), 0);
    for name in ["", "candidate"] {
        assert_eq!(read_model(&cluster.hosts[1], channel(name)).await, (2, 5));
    }
}

#[tokio::test]
async fn a_node_that_is_no_member_asks_one_for_the_channels_version_even_if_its_data_serves_too() {
    let (mut cluster, [first, second]) = with_candidate().await;
    let copy = Wish { number: 3, ..on_channel(&first, "copy") };
    cluster.settle(&[first, on_channel(&second, "candidate"), copy]).await;
    cluster.add_host().await;
    let host = &cluster.hosts[2];
    eventually("the plan", async || host.metric("store_epoch").await == 3).await;
    for (name, version) in [("", 1), ("candidate", 2)] {
        assert_eq!(read_model(host, channel(name)).await, (version, 3));
    }
    let answer = read_many(host, vec![batch("recs/users", &["a"], channel("copy"))]).await.unwrap().remove(0);
    assert_eq!((answer.origin.unwrap().version, answer.values.get(0)), (3, Some(&b"u1"[..])));
}

#[tokio::test]
async fn a_redis_transaction_cannot_name_channels_without_end() {
    let mut cluster = Cluster::start(1).await;
    cluster.serve(&cluster.recommender(1)).await;
    let read = |number| format!("LOCKSTEP CHANNEL c{number}; GET recs/users:a");
    let reads = Vec::from_iter((0..=1024).chain([0]).map(read)).join("; ");
    let replies = Redis::connect(&cluster.hosts[0]).await.words(&format!("MULTI; {reads}; EXEC")).await;
    let refusal = "-ERR a transaction reads at most 1024 pairs of a store and a channel; split it";
    assert_eq!(replies[replies.len() - 5..], ["u1", "+OK", refusal, "+OK", "u1"]);
}

#[tokio::test]
async fn metrics_tell_the_versions_hits_misses_errors_and_latency_apart() {
    let (cluster, _) = with_candidate().await;
    let host = &cluster.hosts[0];
    for rest in ["a", "a?channel=candidate", "z?channel=candidate", "a?channel=candidate&fields=x"] {
        host.get(&format!("/v1/stores/recs/tables/users/keys/{rest}")).await;
    }
    for (name, count) in [
        (r#"version_keys_total{store="recs/users",version="1",result="hit"}"#, 1),
        (r#"version_keys_total{store="recs/users",version="1",result="miss"}"#, 0),
        (r#"version_keys_total{store="recs/users",version="2",result="miss"}"#, 1),
        (r#"version_read_errors_total{store="recs/users",version="1""#, 0),
        (r#"version_read_errors_total{store="recs/users",version="2",code="InvalidArgument"}"#, 1),
        (r#"version_read_duration_seconds_count{store="recs/users",version="1"}"#, 1),
        (r#"version_read_duration_seconds_count{store="recs/users",version="2"}"#, 2),
        (r#"read_duration_seconds_bucket{le="+Inf",store="recs/users"}"#, 3),
        (r#"read_errors_total{store="recs/users",code="InvalidArgument"}"#, 1),
        (r#"keys_total{store="recs/items""#, 0),
        (r#"channel_version{store="recs",channel="candidate"}"#, 2),
        (r#"store_version{store="recs"}"#, 1),
    ] {
        assert_eq!(host.metric(name).await, count, "{name}");
    }
}
