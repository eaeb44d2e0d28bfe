//! Versions with several tables, on every protocol.

use std::collections::BTreeSet;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use lockstep_proto::v1::pin::To;
use lockstep_proto::v1::{DescribeStoreRequest, Pin, ScanRequest, WatchPlacementRequest};
use lockstep_rollout::Wish;
use serde_json::{Value, json};
use tonic::Code;

use crate::cluster::{Cluster, STORE, eventually};
use crate::host::{Host, web};
use crate::model::{LETTERS, batch, model, read_many, read_model};
use crate::redis::Redis;

async fn serving() -> Cluster {
    let mut cluster = Cluster::start(2).await;
    cluster.serve(&cluster.recommender(1)).await;
    cluster
}

async fn json_at(host: &Host, path: &str) -> Value {
    serde_json::from_str(&host.get(path).await.unwrap().1).unwrap()
}

#[tokio::test]
async fn no_request_mixes_the_tables_of_two_versions_while_they_swap() {
    let mut cluster = Cluster::start(3).await;
    let wishes = [1, 2].map(|number| cluster.recommender(number));
    cluster.serve(&wishes[0]).await;
    let (hosts, is_done) = (std::mem::take(&mut cluster.hosts), AtomicBool::new(false));
    let read = async |host: &Host| {
        let (mut redis, mut epoch) = (Redis::connect(host).await, 0);
        let queued = LETTERS.map(|key| format!("GET recs/users:{key}; GET recs/items:{key}")).join("; ");
        let body = json!({"reads": [{"store": "recs/users", "keys": LETTERS}, {"store": "recs/items", "keys": LETTERS}]});
        while !is_done.load(SeqCst) {
            let before = std::mem::replace(&mut epoch, read_model(host, Pin::default()).await.1);
            assert!(epoch >= before);
            let answer: Value =
                web().post(host.url("/v1/read")).json(&body).send().await.unwrap().json().await.unwrap();
            let records =
                [0, 1].into_iter().flat_map(|at| answer["answers"][at]["records"].as_array().unwrap());
            let mut in_transaction = redis.words(&format!("MULTI; {queued}; EXEC")).await;
            in_transaction.retain(|word| !word.starts_with('+'));
            for values in [
                records.map(|record| record["value"].as_str().unwrap().into()).collect(),
                redis.words("MGET recs/users:a recs/items:b recs/users:c recs/items:d").await,
                in_transaction,
            ] {
                let values = Vec::from_iter(BTreeSet::from_iter(values));
                assert!(values == ["i1", "u1"] || values == ["i2", "u2"], "{values:?}");
            }
        }
    };
    let swap = async {
        for wish in wishes.iter().cycle().skip(1).take(12) {
            cluster.serve(wish).await;
        }
        is_done.store(true, SeqCst);
    };
    tokio::join!(swap, futures::future::join_all(hosts.iter().map(read)));
}

#[tokio::test]
async fn an_unchanged_table_is_neither_fetched_nor_stored_again() {
    let mut cluster = Cluster::start(2).await;
    let [users, items, new_items] = [1, 2, 3].map(|folder| cluster.bucket.build(folder));
    cluster.serve(&model(1, &[("users", &users), ("items", &items)])).await;
    cluster.bucket.take_sent_bytes();
    cluster.serve(&model(2, &[("users", &users), ("items", &new_items)])).await;
    assert_eq!(cluster.bucket.take_sent_bytes(), new_items.manifest.bytes());
    let stored: u64 = cluster.hosts.iter().map(|host| host.bytes_in("files")).sum();
    assert_eq!(stored, [users, items, new_items].iter().map(|it| it.manifest.bytes()).sum::<u64>());
    for host in &cluster.hosts {
        assert_eq!(host.metric(r#"fetch_bytes_total{from="peer"}"#).await, 0);
        assert_eq!(json_at(host, "/v1/stores/recs/tables/users").await["version"], 2);
    }
}

#[tokio::test]
async fn a_table_has_every_route_and_a_wrong_name_lists_the_right_ones() {
    let mut cluster = serving().await;
    cluster.serve_store("plain", &cluster.bucket.build(9).wish).await;
    let cases = [
        ("/recs/tables/users/keys/a", 200, "u1"),
        ("/recs/tables/items/keys/a?version=1&bytes=0,1", 200, "i"),
        ("/recs/tables/items/keys/z", 404, "AbsentKey"),
        ("/recs/tables/items/batch", 405, "use POST"),
        ("/recs/tables/items", 200, r#""partitions":4"#),
        ("/recs/tables/", 404, "UnknownPath"),
        ("/recs/keys/a", 404, r#"has the tables [\"items\", \"users\"]; read one as recs/TABLE"#),
        ("/recs/tables/ads/keys/a", 404, r#"has no table \"ads\"; it has [\"items\", \"users\"]"#),
        ("/recs/tables/ads", 404, "has no table"),
        ("/plain/tables/ads/keys/a", 404, "has no tables; read it as plain"),
        ("", 200, r#"{"stores":["plain","recs/items","recs/users"]}"#),
    ];
    for host in &cluster.hosts {
        for (path, status, words) in cases {
            let found = host.get(&format!("/v1/stores{path}")).await.unwrap();
            assert!(found.0 == status && found.1.contains(words), "{path}: {found:?}");
        }
    }
    let host = &cluster.hosts[0];
    let request = web().post(host.url("/v1/stores/recs/tables/items/batch")).json(&json!({"keys": ["h"]}));
    assert_eq!(request.send().await.unwrap().json::<Value>().await.unwrap()["records"][0]["value"], "i1");
    let whole = json_at(host, "/v1/stores/recs").await;
    assert_eq!((&whole["records"], &whole["partitions"]), (&json!(16), &json!(0)));
    assert_eq!([0, 1].map(|at| &whole["tables"][at]["name"]), ["items", "users"]);
    for (store, partitions) in [("recs/users", 6), (STORE, 4)] {
        let request = WatchPlacementRequest { store: store.into(), ..Default::default() };
        let mut watch = host.grpc().watch_placement(request).await.unwrap().into_inner();
        assert_eq!(watch.message().await.unwrap().unwrap().partitions, partitions);
    }
}

#[tokio::test]
async fn a_scan_resumes_in_its_own_version_and_table_alone() {
    let mut cluster = serving().await;
    let scan = async |host: &Host, store: &str, cursor: &str| {
        let request = ScanRequest { store: store.into(), cursor: cursor.into(), ..ScanRequest::default() };
        let (mut stream, mut pages) = (host.grpc().scan(request).await?.into_inner(), Vec::new());
        while let Some(page) = stream.message().await? {
            pages.push(page);
        }
        Ok::<_, tonic::Status>(pages)
    };
    let pages = scan(&cluster.hosts[0], "recs/users", "").await.unwrap();
    let values = Vec::from_iter(pages.iter().flat_map(|page| &page.records).map(|record| &record.value[..]));
    assert_eq!(values, [b"u1"; 8]);
    cluster.serve(&cluster.recommender(2)).await;
    let rest = scan(&cluster.hosts[1], "recs/users", &pages[0].cursor).await.unwrap();
    assert!(rest.iter().map(|page| &page.records).eq(pages[1..].iter().map(|page| &page.records)));
    let refusal = scan(&cluster.hosts[1], "recs/items", &pages[0].cursor).await.unwrap_err();
    assert_eq!(refusal.message(), "the cursor is not one that a scan of this table gave");
}

#[tokio::test]
async fn a_redis_connection_scans_counts_and_pins_the_tables_of_a_store_together() {
    let mut cluster = Cluster::start_with(&["", ""], |config| {
        (config.default_store, config.prefixed_stores) = (Some("recs/users".into()), vec![STORE.into()]);
    })
    .await;
    cluster.serve(&cluster.recommender(1)).await;
    cluster.serve(&cluster.recommender(2)).await;
    let mut redis = Redis::connect(&cluster.hosts[0]).await;
    let both = "MGET a recs/items:a";
    assert_eq!(
        redis.words(&format!("{both}; DBSIZE; EXISTS a z recs/items:b")).await,
        ["u2", "i2", ":16", ":2"]
    );
    let pinned =
        redis.words(&format!("LOCKSTEP PIN recs/users 1; {both}; LOCKSTEP UNPIN recs; {both}")).await;
    assert_eq!(pinned, ["+OK", "u1", "i1", "+OK", "u2", "i2"]);

    let (mut cursor, mut keys) = ("0".to_owned(), BTreeSet::new());
    while keys.is_empty() || cursor != "0" {
        let mut page = redis.words(&format!("SCAN {cursor} MATCH recs/i*:[ab]")).await;
        cursor = page.remove(0);
        keys.extend(page);
    }
    assert_eq!(Vec::from_iter(keys), ["recs/items:a", "recs/items:b"]);
    let behind = "-TRYAGAIN the node has not heard of the epoch that the read asks for";
    assert_eq!(redis.words("LOCKSTEP MINEPOCH recs/users 9; GET recs/items:a").await, ["+OK", behind]);
}

#[tokio::test]
async fn a_pinned_redis_connection_scans_the_tables_of_its_own_version() {
    let mut cluster = Cluster::start(1).await;
    let built = cluster.bucket.build_from(1, [("a", "1")], |options| options.partitions = Some(1));
    cluster.serve(&model(1, &[("users", &built)])).await;
    cluster.serve(&model(2, &[("users", &built), ("items", &built)])).await;
    let replies =
        Redis::connect(&cluster.hosts[0]).await.words("DBSIZE; LOCKSTEP PIN recs 1; DBSIZE; SCAN 0").await;
    assert_eq!(replies, [":2", "+OK", ":1", "0", "recs/users:a"]);
}

#[tokio::test]
async fn a_token_for_a_store_covers_its_tables_and_one_for_a_table_sees_no_other() {
    let grants = [
        ("whole", "recs"),
        ("star", "recs/*"),
        ("part", "recs/users"),
        ("near", "rec\nrecs/user\nplain/users"),
    ];
    let mut cluster = Cluster::with_tokens(2, &grants).await;
    cluster.serve(&cluster.recommender(1)).await;
    cluster.serve_store("plain", &cluster.bucket.build(9).wish).await;
    let host = &cluster.hosts[0];
    let get = async |token: &str, path: &str| {
        let answer = web().get(host.url(path)).bearer_auth(token).send().await.unwrap();
        (answer.status().as_u16(), answer.text().await.unwrap())
    };
    for (path, statuses) in [
        ("/v1/stores/recs/tables/users/keys/a", [200, 200, 200, 403]),
        ("/v1/stores/recs/tables/items/keys/a", [200, 200, 403, 403]),
        ("/v1/stores/recs/tables/items", [200, 200, 403, 403]),
        ("/v1/stores/recs", [200, 200, 200, 403]),
        ("/v1/stores/plain", [403; 4]),
        ("/v1/stores/plain/keys/key-1", [403; 4]),
    ] {
        for ((token, _), status) in grants.into_iter().zip(statuses) {
            assert_eq!(get(token, path).await.0, status, "{token} at {path}");
        }
    }
    for path in ["/v1/stores", "/v1/stores/recs", "/v1/stores/recs/tables/users", "/page/stores/recs"] {
        let (whole, part) = (get("whole", path).await.1, get("part", path).await.1);
        assert!(
            whole.contains("items") && part.contains("users") && !part.contains("items"),
            "{path}: {part}"
        );
    }
    assert!(get("part", "/v1/stores/recs").await.1.contains(r#""records":8"#));
    assert!(get("near", "/v1/stores/recs/tables/user/keys/a").await.1.contains("it has []"));

    let mut redis = Redis::connect(host).await;
    let denied = r#"-NOPERM the token may not read store "recs/items""#;
    let replies = redis.words("AUTH part; DBSIZE; MGET recs/users:a recs/items:a; LOCKSTEP PIN recs 1").await;
    assert_eq!(replies, ["+OK", ":8", denied, "+OK"]);
    let replies = redis.words("MULTI; GET recs/users:a; GET recs/items:a; EXEC").await;
    assert_eq!(replies[3..], ["u1", denied]);
    assert_eq!(read_many(host, Vec::new()).await.unwrap_err().code(), Code::Unauthenticated);
}

#[tokio::test]
async fn a_table_that_no_version_has_any_more_leaves_no_series_and_no_hashes() {
    let mut cluster = Cluster::start_with(&[""], |config| config.grace_seconds = 0).await;
    cluster.serve(&cluster.recommender(1)).await;
    read_model(&cluster.hosts[0], Pin::default()).await;
    assert_eq!(cluster.hosts[0].metric(r#"keys_total{store="recs/items",result="hit"}"#).await, 8);
    // A node saves its samples as it stops.
    cluster.hosts[0].stop().await;
    cluster.hosts[0].start().await;
    assert_eq!(cluster.hosts[0].list("hits").len(), 2);

    let mut narrower = Wish { retain: 0, may_remove_tables: true, ..cluster.recommender(2) };
    narrower.tables.retain(|table| table.name == "users");
    cluster.serve(&narrower).await;
    let host = &cluster.hosts[0];
    eventually("the sample to go", async || {
        host.list("hits") == [host.options.data.join("hits/recs%2Fusers.hashes")]
    })
    .await;
    let refusal = read_many(host, vec![batch("recs/items", &["a"], Pin::default())]).await.unwrap_err();
    assert_eq!(refusal.code(), Code::NotFound);
    let metrics = host.get("/metrics").await.unwrap().1;
    assert!(metrics.contains("recs/users") && !metrics.contains("recs/items"), "{metrics}");
}

#[tokio::test]
async fn one_table_that_fails_its_checks_refuses_the_version() {
    let mut cluster = serving().await;
    let mut refused = cluster.recommender(2);
    refused.tables[1].checks.probe_keys = vec!["a".into(), "nobody".into()];
    let cause = cluster.stall(&refused).await;
    assert!(cause.message.contains("items") && cause.message.ends_with(r#""nobody""#), "{cause:?}");
    let host = &cluster.hosts[0];
    assert_eq!(read_model(host, Pin::default()).await, (1, 1));
    assert_eq!(read_model(host, To::Version(2).into()).await, (2, 0));
    cluster.drive(&refused, |outcome| outcome.record.plan.refused.contains(&2)).await;
    eventually("the refusal to be told", async || {
        let request = DescribeStoreRequest { store: STORE.into(), pin: None };
        let kept = cluster.hosts[0].grpc().describe_store(request).await.unwrap().into_inner().kept;
        kept.iter().map(|it| (it.version, &*it.state)).eq([(1, "serving"), (2, "refused")])
    })
    .await;
}
