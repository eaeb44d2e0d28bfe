mod express;
mod stand_in;
mod tables;

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use lockstep_client::{Client, ErrorKind, Store, Transform};
use lockstep_format::partition_of;
use lockstep_proto::MAX_BATCH_KEYS;

use self::stand_in::StandIn;
use crate::bucket::{KEYS, key, keys, value};
use crate::cluster::{Cluster, STORE, eventually};

/// Gives the version and the epoch, having checked that all values belong to that version.
async fn read(store: &Store, keys: &[String]) -> (i64, u64) {
    let batch = store.batch_get(keys).await.unwrap();
    let expected: Vec<_> = keys.iter().map(|key| value(batch.origin.version, key)).collect();
    assert!(batch.values.iter().eq(expected.iter().map(|value| Some(value.as_bytes()))));
    (batch.origin.version, batch.origin.epoch)
}

async fn metrics(cluster: &Cluster, name: &str) -> Vec<u64> {
    futures::future::join_all(cluster.hosts.iter().map(|host| host.metric(name))).await
}

async fn expect_connections(cluster: &Cluster, expected: &[u64]) {
    // Each scrape is a connection too. Express connections come and go with the pace of the reads.
    let open = async || {
        let (all, express) =
            (metrics(cluster, "connections").await, metrics(cluster, "express_connections").await);
        all.into_iter().zip(express).map(|(all, express)| all.wrapping_sub(express + 1))
    };
    eventually(&format!("{expected:?} connections"), async || open().await.eq(expected.iter().copied()))
        .await;
}

async fn expect_direct_reads(cluster: &Cluster, store: &Store) {
    eventually("reads that no node forwards", async || {
        let before = metrics(cluster, "forwarded_keys").await;
        for _ in 0..5 {
            read(store, &keys()).await;
        }
        metrics(cluster, "forwarded_keys").await == before
    })
    .await;
}

#[tokio::test]
async fn the_client_reads_straight_from_replicas_and_follows_a_new_placement() {
    let (mut cluster, built) = Cluster::serving().await;
    let store = Client::connect(cluster.hosts[0].port(0)).await.unwrap().store(STORE);
    expect_direct_reads(&cluster, &store).await;
    cluster
        .drive(&built.with(|wish| wish.tables[0].replicas = Some(1)), |outcome| {
            outcome.record.plan.epoch == 2
        })
        .await;
    expect_direct_reads(&cluster, &store).await;
    let many: Vec<_> = (0..95_000).map(|number| key(number % KEYS)).collect();
    assert_eq!(read(&store.timeout(Duration::from_secs(60)), &many).await, (1, 2));
}

#[tokio::test]
async fn reads_at_the_same_moment_share_requests_but_not_pins_transforms_or_faults() {
    let mut cluster = Cluster::start(1).await;
    cluster.serve(&cluster.bucket.build(1).wish).await;
    let records = keys().into_iter().map(|key| (key.clone(), value(2, &key)));
    let object = ("object".to_owned(), r#"{"a":1,"b":2}"#.to_owned());
    cluster.serve(&cluster.bucket.build_from(2, records.chain([object]), |_| {}).wish).await;
    let store = Client::connect(cluster.hosts[0].port(0)).await.unwrap().store(STORE);
    let (old, cut) = (store.clone().version(1), store.clone().transform(Transform::default().fields(["a"])));
    read(&store, &keys()).await;

    let (keys, requests) = (keys(), async || cluster.hosts[0].metric("read_duration_seconds_count").await);
    let before = requests().await;
    let all = |store| futures::future::join_all(keys.chunks(3).map(move |keys| read(store, keys)));
    let (new, old, bad, good) = tokio::join!(all(&store), all(&old), cut.get("key-1"), cut.get("object"));
    assert!(new.iter().all(|(version, _)| *version == 2) && old.iter().all(|(version, _)| *version == 1));
    assert_eq!(bad.unwrap_err().kind(), ErrorKind::Invalid);
    assert_eq!(good.unwrap().value.unwrap(), r#"{"a":1}"#);
    let requests = requests().await - before;
    assert!((3..30).contains(&requests), "{requests} requests for 402 reads");
}

#[tokio::test]
async fn the_client_prefers_its_zone() {
    let mut cluster = Cluster::start_with(&["a", "b"], |_| {}).await;
    cluster.serve(&cluster.bucket.build(1).wish).await;
    let store = Client::builder(cluster.hosts[0].port(0)).zone("b").connect().await.unwrap().store(STORE);
    eventually("a run of reads within the zone", async || {
        let before = cluster.hosts[0].metric("keys_total").await;
        for _ in 0..20 {
            store.get("key-1").await.unwrap();
        }
        cluster.hosts[0].metric("keys_total").await == before
    })
    .await;
}

#[tokio::test]
async fn the_client_loses_no_read_when_any_one_node_freezes_or_dies() {
    let (mut cluster, _) = Cluster::serving().await;
    let store = Client::connect(cluster.hosts[0].port(0)).await.unwrap().store(STORE);
    for node in 0..3 {
        expect_direct_reads(&cluster, &store).await;
        let _frozen = cluster.hosts[node].freeze();
        for _ in 0..10 {
            read(&store, &keys()[..50]).await;
        }
    }
    cluster.hosts[0].kill().await;
    for _ in 0..10 {
        read(&store, &keys()[..50]).await;
    }
}

#[tokio::test]
async fn the_client_keeps_to_its_first_address_when_pods_are_out_of_reach() {
    let mut cluster = Cluster::prepare(&["", ""]).await;
    let closed = format!("127.0.0.1:{}", crate::host::free_ports());
    cluster.boot().await;
    cluster.serve(&cluster.bucket.build(1).wish).await;
    let mut book = cluster.control.addresses();
    book.iter_mut().for_each(|line| line.client.clone_from(&closed));
    cluster.control.set_addresses(book);
    // Frozen, so that it cannot tell its true address.
    let _frozen = cluster.hosts[1].freeze();
    cluster.control.push_addresses().await;
    let store = Client::connect(cluster.hosts[0].port(0)).await.unwrap().store(STORE);
    for _ in 0..5 {
        read(&store, &keys()).await;
    }
}

#[tokio::test]
async fn split_batches_see_one_version_and_epochs_never_fall_while_a_snapshot_stays() {
    let (mut cluster, first) = Cluster::serving().await;
    let second = cluster.bucket.build(2);
    let store = Client::connect(cluster.hosts[0].port(0)).await.unwrap().store(STORE);
    let snapshot = store.snapshot().await.unwrap();
    let swaps = async {
        for built in [&second, &first].repeat(5).into_iter().chain([&second]) {
            cluster.serve(&built.wish).await;
        }
    };
    let reads = async {
        let mut epoch = 0;
        while epoch < 12 {
            let (_, next) = read(&store, &keys()[..60]).await;
            assert!(next >= std::mem::replace(&mut epoch, next));
        }
    };
    tokio::join!(swaps, reads);
    assert_eq!((read(&store, &keys()).await.0, read(&snapshot, &keys()).await.0), (2, 1));
}

#[tokio::test]
async fn a_scan_goes_on_when_a_node_dies_under_it() {
    let mut cluster = Cluster::start(3).await;
    let records = (0..3000).map(|number| (key(number), format!("{number:03000}")));
    cluster.serve(&cluster.bucket.build_from(1, records, |_| {}).wish).await;
    let seeds = format!("{},{}", cluster.hosts[0].port(0), cluster.hosts[1].port(0));
    let store = Client::builder(seeds).direct(false).connect().await.unwrap().store(STORE);
    let (mut scan, mut found, mut pages) =
        (store.transform(Transform::new().bytes(2996, None)).scan(), BTreeSet::new(), 0);
    while let Some(page) = scan.next_page().await.unwrap() {
        for (name, value) in page.records {
            assert_eq!(name, key(str::from_utf8(&value).unwrap().parse().unwrap()));
            assert!(found.insert(name));
        }
        if let Some(host) = cluster.hosts[..2].get_mut(pages) {
            host.kill().await;
            host.start().await;
        }
        pages += 1;
    }
    assert_eq!(found.len(), 3000);
}

#[tokio::test]
async fn first_reads_that_run_out_of_time_leave_no_tasks_behind() {
    let cluster = Cluster::start(1).await;
    let store = Client::connect(cluster.hosts[0].port(0)).await.unwrap().store(STORE);
    let _frozen = cluster.hosts[0].freeze();
    let tasks = || tokio::runtime::Handle::current().metrics().num_alive_tasks();
    let before = tasks();
    for _ in 0..50 {
        tokio::time::timeout(Duration::from_millis(1), store.get("a")).await.ok();
    }
    eventually("the tasks to end", async || tasks() < before + 10).await;
}

#[tokio::test]
async fn errors_have_a_kind_and_the_deadline_holds() {
    let mut cluster = Cluster::start(1).await;
    cluster.serve(&cluster.bucket.build(1).wish).await;
    let client = Client::connect(cluster.hosts[0].port(0)).await.unwrap();
    assert_eq!(client.get("nothing", "a").await.unwrap_err().kind(), ErrorKind::UnknownStore);
    assert_eq!(client.store(STORE).version(7).get("a").await.unwrap_err().kind(), ErrorKind::UnknownVersion);
    assert_eq!(client.get(STORE, "a").await.unwrap().value, None);
    assert_eq!(Client::connect("not an address").await.unwrap_err().kind(), ErrorKind::Invalid);
    let refused = Client::connect(format!("127.0.0.1:{}", crate::host::free_ports())).await.unwrap_err();
    assert!(refused.to_string().contains("Connection refused"), "{refused}");
    let _frozen = cluster.hosts[0].freeze();
    let late = client.store(STORE).timeout(Duration::from_millis(100)).get("a").await.unwrap_err();
    assert_eq!((late.kind(), &*late.to_string()), (ErrorKind::Unavailable, "no answer within 100ms"));
}

#[tokio::test]
async fn stores_share_one_connection_to_each_node_which_ends_with_the_client() {
    let (mut cluster, built) = Cluster::serving().await;
    let client = Client::connect(cluster.hosts[0].port(0)).await.unwrap();
    for name in ["a", "b", "c"] {
        cluster.serve_store(name, &built.with(|wish| wish.tables[0].replicas = Some(1))).await;
        expect_direct_reads(&cluster, &client.store(name)).await;
    }
    expect_connections(&cluster, &[1, 1, 1]).await;
    drop(client);
    expect_connections(&cluster, &[0, 0, 0]).await;
    eventually("no express connection", async || metrics(&cluster, "express_connections").await == [0; 3])
        .await;
}

#[tokio::test]
async fn a_node_gets_no_connection_until_a_read_needs_it() {
    let mut cluster = Cluster::start(3).await;
    cluster.serve(&cluster.bucket.build(1).with(|wish| wish.tables[0].replicas = Some(1))).await;
    let placement = cluster.placement();
    let holder = |key: &String| placement.rows().nth(partition_of(key.as_bytes(), 6) as usize).unwrap()[0];
    let of_node_2: Vec<_> = keys().into_iter().filter(|key| holder(key) == 2).collect();
    let store = Client::connect(cluster.hosts[0].port(0)).await.unwrap().store(STORE);
    eventually("node 2 to be asked", async || {
        read(&store, &of_node_2).await;
        cluster.hosts[2].metric("keys_total").await > 0
    })
    .await;
    expect_connections(&cluster, &[1, 0, 1]).await;
}

#[tokio::test]
async fn a_node_that_leaves_the_placement_loses_its_connection() {
    let mut cluster = Cluster::start(3).await;
    let wish = cluster.bucket.build(1).with(|wish| wish.tables[0].replicas = Some(1));
    cluster.serve(&wish).await;
    let store = Client::connect(cluster.hosts[0].port(0)).await.unwrap().store(STORE);
    expect_direct_reads(&cluster, &store).await;
    cluster.topology.zones.pop();
    cluster.drive(&wish, |outcome| outcome.record.plan.epoch == 2).await;
    expect_connections(&cluster, &[1, 1, 0]).await;
}

#[tokio::test]
async fn the_client_outlives_the_only_node_that_it_has_talked_to() {
    let (mut cluster, _) = Cluster::serving().await;
    let store = Client::connect(cluster.hosts[0].port(0)).await.unwrap().store(STORE);
    // The placement arrives some time before the answers that follow it.
    for _ in 0..3 {
        store.describe().await.unwrap();
    }
    expect_connections(&cluster, &[1, 0, 0]).await;
    cluster.hosts[0].kill().await;
    read(&store, &keys()).await;
}

#[tokio::test]
async fn a_paused_scan_has_a_connection_of_its_own_and_holds_up_no_read() {
    let mut cluster = Cluster::start(1).await;
    let records = (0..1500).map(|number| (key(number), [b'.'; 10_000]));
    cluster.serve(&cluster.bucket.build_from(1, records, |_| {}).wish).await;
    let store = Client::builder(cluster.hosts[0].port(0)).direct(false).connect().await.unwrap().store(STORE);
    let mut scans = [store.scan(), store.scan(), store.scan()];
    for scan in &mut scans {
        scan.next_page().await.unwrap();
    }
    expect_connections(&cluster, &[4]).await;
    assert_eq!(store.get(key(7)).await.unwrap().value.unwrap().len(), 10_000);
    let [mut finished, ..] = { scans };
    while finished.next_page().await.unwrap().is_some() {}
    expect_connections(&cluster, &[1]).await;
}

#[tokio::test]
async fn a_client_reads_and_watches_more_stores_than_a_connection_has_streams() {
    let node = StandIn::start();
    let client = Client::connect(&node.address).await.unwrap();
    for number in 0..2000 {
        client.get(&format!("store-{number}"), "a").await.unwrap();
    }
    eventually("a watch for each store", async || node.watches.load(SeqCst) >= 2000).await;
}

#[tokio::test]
async fn a_refusal_is_not_retried_when_a_swap_has_split_the_batch() {
    let node = StandIn::start();
    let client = Client::builder(&node.address).direct(false).connect().await.unwrap();
    let refusal = client.batch_get("any", vec!["a"; MAX_BATCH_KEYS + 1]).await.unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::Invalid);
    assert!(node.refusals.load(SeqCst) <= 2, "one for each part");
}

#[tokio::test]
async fn a_refusal_is_not_retried_in_the_middle_of_a_scan() {
    let node = StandIn::start();
    let mut scan = Client::connect(&node.address).await.unwrap().store("any").scan();
    scan.next_page().await.unwrap();
    assert_eq!(scan.next_page().await.unwrap_err().kind(), ErrorKind::Invalid);
    assert_eq!(node.refusals.load(SeqCst), 1);
}

#[tokio::test]
async fn a_batch_goes_to_one_node_whenever_one_has_all_its_keys() {
    let (cluster, _) = Cluster::serving().await;
    let store = Client::connect(cluster.hosts[0].port(0)).await.unwrap().store(STORE);
    let placement = cluster.placement();
    let is_on_node_1 = |key: &String| placement.holders(partition_of(key.as_bytes(), 6)).contains(&1);
    let keys: Vec<_> = keys().into_iter().filter(is_on_node_1).take(40).collect();
    let requests = async || metrics(&cluster, "read_duration_seconds_count").await;
    // A read that is slow is asked of another node too.
    eventually("ten reads that only node 1 answers", async || {
        let before = requests().await;
        for _ in 0..10 {
            read(&store, &keys).await;
        }
        requests().await == [before[0], before[1] + 10, before[2]]
    })
    .await;
}
