//! Tables, channels, and reads of many at once.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::Int32Type;
use arrow_array::{ArrayRef, Int32Array, RecordBatch};
use lockstep_builder::Types;
use lockstep_client::{Batch, Client, ErrorKind, Store, Transform};
use lockstep_format::partition_of;
use lockstep_proto::{MAX_BATCH_KEYS, MAX_READS};
use lockstep_rollout::{Outcome, TableWish, Wish};

use super::stand_in::{PINNABLE, StandIn};
use super::{expect_direct_reads, metrics};
use crate::bucket::{Built, KEYS, key, keys, value};
use crate::cluster::{Cluster, DAY, STORE, eventually};

const TABLES: [&str; 2] = ["users", "items"];

fn joined(number: i64, tables: [Built; 2], replicas: u8) -> Wish {
    let table = |(name, built): (&str, Built)| TableWish {
        name: name.into(),
        replicas: Some(replicas),
        ..built.wish.tables[0].clone()
    };
    Wish { number, tables: TABLES.into_iter().zip(tables).map(table).collect(), retain: 2, ..Wish::default() }
}

/// Its tables have the same keys, in different numbers of partitions. A value names its table and its version.
fn model(cluster: &Cluster, number: i64, replicas: u8) -> Wish {
    let build = |at: usize| {
        let records =
            keys().into_iter().map(|key| (key.clone(), value(number, &format!("{} {key}", TABLES[at]))));
        cluster
            .bucket
            .build_from(10 * number + at as i64, records, |options| options.partitions = Some(6 + at as u32))
    };
    joined(number, [0, 1].map(build), replicas)
}

async fn serving(replicas: u8) -> (Cluster, Wish, Client) {
    let mut cluster = Cluster::start(3).await;
    let first = model(&cluster, 1, replicas);
    cluster.serve(&first).await;
    let client = Client::connect(cluster.hosts[0].port(0)).await.unwrap();
    (cluster, first, client)
}

/// Gives the version, having checked that the values are this table's in it.
fn check(batch: &Batch, table: &str, keys: &[String]) -> i64 {
    let expected: Vec<_> =
        keys.iter().map(|key| value(batch.origin.version, &format!("{table} {key}"))).collect();
    assert!(batch.values.iter().eq(expected.iter().map(|value| Some(value.as_bytes()))));
    batch.origin.version
}

/// Gives the version and the epoch, having checked that both tables have the same.
async fn read_both(client: &Client, store: &Store, [users, items]: [&[String]; 2]) -> (i64, u64) {
    let tables = TABLES.map(|name| store.table(name));
    let batches = client.read_many([(&tables[0], users), (&tables[1], items)]).await.unwrap();
    assert_eq!(batches[0].origin, batches[1].origin);
    check(&batches[0], "users", users);
    (check(&batches[1], "items", items), batches[0].origin.epoch)
}

/// Waits for a run of calls that each ask so many nodes, with no key forwarded or asked for twice.
async fn expect_nodes_asked(cluster: &Cluster, client: &Client, keys: [&[String]; 2], nodes: usize) {
    let is_as_expected = async || {
        let before = metrics(cluster, "keys_total").await;
        read_both(client, &client.store(STORE), keys).await;
        let after = metrics(cluster, "keys_total").await;
        let read = after.iter().zip(before).map(|(after, before)| after - before);
        let read = Vec::from_iter(read.filter(|&count| count > 0));
        read.len() == nodes && read.iter().sum::<u64>() as usize == keys[0].len() + keys[1].len()
    };
    eventually(&format!("calls that ask {nodes} nodes"), async || {
        let forwarded = metrics(cluster, "forwarded_keys").await;
        for _ in 0..24 {
            if !is_as_expected().await {
                return false;
            }
        }
        metrics(cluster, "forwarded_keys").await == forwarded
    })
    .await;
}

#[tokio::test]
async fn a_table_is_read_by_its_name_or_from_its_store_which_lists_it() {
    let (_cluster, _, client) = serving(2).await;
    let (recs, keys) = (client.store(STORE), &keys()[..20]);
    check(&client.batch_get("recs/users", keys).await.unwrap(), "users", keys);
    check(&recs.table("items").batch_get(keys).await.unwrap(), "items", keys);
    check(&client.store("recs/users").table("items").batch_get(keys).await.unwrap(), "items", keys);
    let (whole, users) = (recs.describe().await.unwrap(), recs.table("users").describe().await.unwrap());
    assert_eq!((whole.records, users.records, users.partitions), (2 * KEYS as u64, KEYS as u64, 6));
    assert_eq!(whole.tables, ["items", "users"]);
    for store in [recs.table("user"), recs] {
        let error = store.get("a").await.unwrap_err();
        assert!(error.kind() == ErrorKind::UnknownStore && error.to_string().contains("users"), "{error}");
    }
}

#[tokio::test]
async fn a_call_asks_no_more_nodes_than_its_keys_need() {
    let (cluster, _, _) = serving(2).await;
    let patient = Client::builder(cluster.hosts[0].port(0)).hedge_after(DAY);
    let (client, keys) = (patient.connect().await.unwrap(), keys());
    expect_nodes_asked(&cluster, &client, [&keys[..60], &keys[..60]], 2).await;

    let serving = cluster.records[STORE].plan.serving.as_ref().unwrap();
    let held_by = |table: &str, nodes: [u16; 2]| {
        let placed = serving.tables.iter().find(|placed| placed.table.name == table).unwrap();
        let rows: Vec<_> = placed.placement.rows().collect();
        let row = |key: &String| rows[partition_of(key.as_bytes(), rows.len() as u32) as usize];
        Vec::from_iter(keys.iter().filter(|key| nodes.iter().all(|node| row(key).contains(node))).cloned())
    };
    // Whichever node ranks first, only node 1 has them all.
    let (users, items) = (held_by("users", [0, 1]), held_by("items", [1, 2]));
    assert!(!users.is_empty() && !items.is_empty());
    expect_nodes_asked(&cluster, &client, [&users, &items], 1).await;
}

#[tokio::test]
async fn a_call_reads_several_stores_each_with_its_own_pin_and_transform() {
    let (mut cluster, _, client) = serving(1).await;
    cluster.serve(&model(&cluster, 2, 1)).await;
    cluster.serve_store("plain", &cluster.bucket.build(3).wish).await;
    let (users, plain) = (client.store("recs/users"), client.store("plain"));
    let (old, cut) =
        (users.clone().version(1), users.table("items").transform(Transform::new().bytes(0, Some(5))));
    let other_clients = Client::connect(cluster.hosts[1].port(0)).await.unwrap().store("recs/items");
    expect_direct_reads(&cluster, &plain).await;
    let (some, absent) = (&keys()[..30], &["absent".to_owned(), key(1)][..]);
    let reads = [
        (&users, some),
        (&old, some),
        (&cut, absent),
        (&plain, &some[..1]),
        (&users, &[]),
        (&other_clients, some),
    ];
    let batches = client.read_many(reads).await.unwrap();
    assert_eq!(Vec::from_iter(batches.iter().map(|batch| batch.origin.version)), [2, 1, 2, 3, 2, 2]);
    check(&batches[0], "users", some);
    check(&batches[1], "users", some);
    assert_eq!(Vec::from_iter(batches[2].values.iter()), [None, Some(&b"items"[..])]);
    assert_eq!(batches[3].values.get(0), Some(value(3, &key(0)).as_bytes()));
    assert!(batches[4].values.is_empty());
    check(&batches[5], "items", some);
}

#[tokio::test]
async fn a_call_takes_any_number_of_keys_but_only_so_many_reads_and_fails_as_a_whole() {
    let (_cluster, _, client) = serving(3).await;
    let recs = client.store(STORE).timeout(DAY);
    let (users, one) = (recs.table("users"), &keys()[..1]);
    let many: Vec<_> = (0..MAX_BATCH_KEYS + 1).map(|number| key(number % KEYS)).collect();
    read_both(&client, &recs, [&many, &many]).await;
    assert!(client.read_many(vec![(&users, one); 0]).await.unwrap().is_empty());
    for count in [1, MAX_READS] {
        let batches = client.read_many(vec![(&users, one); count]).await.unwrap();
        assert_eq!(Vec::from_iter(batches.iter().map(|batch| check(batch, "users", one))), vec![1; count]);
    }
    let refusal = client.read_many(vec![(&users, one); MAX_READS + 1]).await.unwrap_err();
    assert_eq!(refusal.to_string(), "a call has at most 256 reads, not 257; make several calls");
    for (bad, kind) in
        [(recs.table("user"), ErrorKind::UnknownStore), (users.clone().version(7), ErrorKind::UnknownVersion)]
    {
        assert_eq!(client.read_many([(&users, one), (&bad, one)]).await.unwrap_err().kind(), kind);
    }
}

#[tokio::test]
async fn values_that_outgrow_one_answer_come_in_parts_each_to_its_own_table() {
    const COUNT: usize = 40;
    let mut cluster = Cluster::start(1).await;
    let large = |table: usize, number: usize| vec![(100 * table + number) as u8; 1 << 20];
    let build =
        |at| cluster.bucket.build_from(at as i64, (0..COUNT).map(|it| (key(it), large(at, it))), |_| {});
    cluster.serve(&joined(1, [0, 1].map(build), 1)).await;
    let client = Client::builder(cluster.hosts[0].port(0)).timeout(DAY).connect().await.unwrap();
    let (tables, keys) = (TABLES.map(|name| client.store(STORE).table(name)), &keys()[..COUNT]);
    let batches = client.read_many(tables.iter().map(|table| (table, keys))).await.unwrap();
    for (at, batch) in batches.iter().enumerate() {
        assert!((0..COUNT).all(|number| batch.values.get(number) == Some(&large(at, number))));
    }
}

#[tokio::test]
async fn rows_of_several_tables_have_each_their_own_columns() {
    let mut cluster = Cluster::start(2).await;
    let build = |at: i32| {
        let column =
            |factor: i32| Arc::new(Int32Array::from_iter_values((0..50).map(|row| row * factor))) as ArrayRef;
        let columns =
            [("id", column(1)), (["age", "price"][at as usize], column(2 + at)), ("other", column(9))];
        let table = RecordBatch::try_from_iter(columns).unwrap();
        cluster.bucket.build_table(at.into(), &table, Some(Types::new([("other", "int32")]).unwrap()), |_| {})
    };
    cluster.serve(&joined(1, [0, 1].map(build), 1)).await;
    let client = Client::connect(cluster.hosts[0].port(0)).await.unwrap();
    let (users, items) = (client.store("recs/users"), client.store("recs/items"));
    let prices = items.clone().transform(Transform::new().fields(["price"]));
    let reads = [(&users, vec!["7", "99"]), (&prices, vec!["1", "2", "3"]), (&items, vec![])];
    let all = client.read_many_rows(reads).await.unwrap();
    let first = |at: usize| Vec::from_iter(all[at].batch.column(0).as_primitive::<Int32Type>());
    assert_eq!(
        (first(0), first(1), first(2)),
        (vec![Some(14), None], vec![Some(3), Some(6), Some(9)], vec![])
    );
    let names = |at: usize| Vec::from_iter(all[at].batch.schema_ref().fields().iter().map(|it| it.name()));
    assert_eq!(names(1), ["price", "_found"]);
    assert_eq!(names(2), ["price", "other", "_found"]);
}

#[tokio::test]
async fn a_call_loses_no_read_when_any_one_node_freezes_or_dies() {
    let (mut cluster, _, client) = serving(2).await;
    let (recs, keys) = (client.store(STORE), &keys()[..50]);
    for node in 0..3 {
        eventually("the node to be asked", async || {
            let before = cluster.hosts[node].metric("keys_total").await;
            read_both(&client, &recs, [keys, keys]).await;
            cluster.hosts[node].metric("keys_total").await > before
        })
        .await;
        let _frozen = cluster.hosts[node].freeze();
        for _ in 0..10 {
            read_both(&client, &recs, [keys, keys]).await;
        }
    }
    cluster.hosts[0].kill().await;
    for _ in 0..10 {
        read_both(&client, &recs, [keys, keys]).await;
    }
}

#[tokio::test]
async fn calls_see_one_version_in_all_tables_and_epochs_never_fall_while_a_snapshot_stays() {
    let (mut cluster, first, client) = serving(1).await;
    let (recs, second, keys) = (client.store(STORE), model(&cluster, 2, 1), keys());
    let snapshot = recs.snapshot().await.unwrap();
    let swaps = async {
        for wish in [&second, &first].repeat(5).into_iter().chain([&second]) {
            cluster.serve(wish).await;
        }
    };
    let reads = async {
        let mut epoch = 0;
        while epoch < 12 {
            let (_, next) = read_both(&client, &recs, [&keys[..1], &keys[..60]]).await;
            assert!(next >= std::mem::replace(&mut epoch, next));
        }
    };
    tokio::join!(swaps, reads);
    assert_eq!(read_both(&client, &snapshot, [&keys, &keys]).await.0, 1);
    assert_eq!(check(&snapshot.table("items").batch_get(&keys).await.unwrap(), "items", &keys), 1);
}

#[tokio::test]
async fn a_channel_has_its_own_version_routes_and_snapshots_and_otherwise_reads_what_serves() {
    let (mut cluster, first, client) = serving(2).await;
    let (recs, keys) = (client.store(STORE), &keys()[..60]);
    let (trial, version) =
        (recs.clone().channel("candidate"), async |store| read_both(&client, store, [keys, keys]).await.0);
    assert_eq!(version(&trial).await, 1);

    let second = Wish { channel: Some("candidate".into()), ..model(&cluster, 2, 1) };
    cluster.drive_store(STORE, &[first.clone(), second], |outcome| outcome.verdicts[1].is_on_channel).await;
    eventually("the channel to open", async || version(&trial).await == 2).await;
    let snapshot = trial.snapshot().await.unwrap();
    assert_eq!((version(&recs).await, version(&snapshot).await), (1, 2));
    let (usual, tried) = (recs.table("users"), trial.table("users"));
    let both = client.read_many([(&usual, keys), (&tried, keys)]).await.unwrap();
    assert_eq!(Vec::from_iter(both.iter().map(|batch| check(batch, "users", keys))), [1, 2]);
    // Reads at the same moment share requests, but only within a channel.
    let all = keys.chunks(1).zip([(&usual, 1), (&tried, 2)].into_iter().cycle()).map(
        async |(key, (store, version))| {
            assert_eq!(check(&store.batch_get(key).await.unwrap(), "users", key), version);
        },
    );
    futures::future::join_all(all).await;
    eventually("reads of the channel that no node forwards", async || {
        let before = metrics(&cluster, "forwarded_keys").await;
        version(&trial).await;
        metrics(&cluster, "forwarded_keys").await == before
    })
    .await;
    let kept = recs.describe().await.unwrap().kept;
    let mut kept =
        Vec::from_iter(kept.iter().map(|it| format!("{} {} {:?}", it.version, it.state, it.channels)));
    kept.sort();
    assert_eq!(kept, ["1 serving []", r#"2 channel ["candidate"]"#]);

    cluster.drive(&first, |outcome: &Outcome| outcome.record.plan.channels.is_empty()).await;
    eventually("the channel to close", async || version(&trial).await == 1).await;
}

#[tokio::test]
async fn tables_that_an_older_node_answered_from_different_versions_are_read_again_from_the_later() {
    let node = StandIn::start();
    let client = Client::builder(&node.address).direct(false).connect().await.unwrap();
    let tables = ["a", "b", "c"].map(|name| client.store(PINNABLE).table(name));
    // As after unpickling.
    let others =
        Client::builder(&node.address).direct(false).connect().await.unwrap().store(PINNABLE).table("d");
    let batches =
        client.read_many(tables.iter().chain([&others]).map(|table| (table, ["key"]))).await.unwrap();
    let values =
        Vec::from_iter(batches.iter().map(|batch| str::from_utf8(batch.values.get(0).unwrap()).unwrap()));
    assert_eq!(values, ["a in 4", "b in 4", "c in 4", "d in 4"]);
    assert!(batches.iter().all(|batch| batch.origin.epoch == 4));
}

#[tokio::test]
async fn an_epoch_that_one_table_has_shown_is_asked_of_the_stores_other_tables_and_channels() {
    let node = StandIn::start();
    let client = Client::builder(&node.address).direct(false).connect().await.unwrap();
    for store in [
        client.store("recs/a"),
        client.store("recs/b"),
        client.store("recs").channel("c"),
        client.store("recs2/a"),
    ] {
        store.get("key").await.unwrap();
    }
    assert_eq!(*node.min_epochs.lock().unwrap(), [0, 1, 2, 0]);
}
