//! Each key has its own result, work is done once, and only checked bytes are served.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures::future::join_all;
use lockstep_client::{Client, ErrorKind, Store, Transform};
use lockstep_embedded::Embed;
use lockstep_nemesis::harness::{Cluster, Member, build_typed};
use lockstep_nemesis::wire::{Http, Protocol, Redis, Reply};
use tokio::time::timeout;

use crate::faults::scene::{
    MIB, STORE, eventually, holder, keys, metric, prepare, push, read, run, start, value,
};

/// Less than a node waits for a frozen peer.
const SHORT: Duration = Duration::from_secs(4);

fn store(cluster: &Cluster, is_direct: bool) -> Store {
    let client = Client::builder(format!("127.0.0.1:{}", cluster.port(0))).direct(is_direct);
    run(client.timeout(Duration::from_secs(100)).connect()).unwrap().store(STORE)
}

fn serve(cluster: &Cluster, more: &str) {
    cluster.apply(STORE, 1, more);
    cluster.wait_until_serving(STORE, 1);
}

fn total(cluster: &Cluster, name: &str) -> u64 {
    (0..cluster.size()).map(|node| metric(cluster, node, name)).sum()
}

#[test]
fn reads_of_healthy_keys_do_not_wait_for_the_dead_ones_that_they_are_sent_with() {
    let mut cluster = start(3, &[]);
    push(&cluster, STORE, 1, "replicas: 1");
    let stores = [false, true].map(|is_direct| store(&cluster, is_direct));
    stores.iter().for_each(|store| _ = run(store.batch_get(keys())).unwrap());
    cluster.freeze(Member::Node(2));
    for store in stores.map(|store| store.timeout(SHORT)) {
        for (key, answer) in keys().iter().zip(run(join_all(keys().iter().map(|key| store.get(key))))) {
            match holder(&cluster, key) {
                2 => assert_eq!(answer.unwrap_err().kind(), ErrorKind::Unavailable),
                _ => assert_eq!(answer.unwrap().value.unwrap(), value(STORE, 1, key)),
            }
        }
    }
}

#[test]
fn more_waiting_reads_than_a_connection_has_streams_keep_no_other_from_starting() {
    let mut cluster = start(2, &[]);
    push(&cluster, STORE, 1, "replicas: 1");
    let [healthy, dead] =
        [0, 1].map(|node| keys().into_iter().find(|key| holder(&cluster, key) == node).unwrap());
    let (store, connections) = (store(&cluster, false), metric(&cluster, 0, "connections"));
    cluster.freeze(Member::Node(1));
    // Each has a transform of its own, so that they share no request.
    let wait = |limit| {
        let (store, dead) = (store.clone().transform(Transform::new().bytes(0, Some(limit))), dead.clone());
        tokio::spawn(async move { store.get(dead).await })
    };
    let waiting = run(async { (0..1100).map(wait).collect::<Vec<_>>() });
    eventually("a second connection", || metric(&cluster, 0, "connections") > connections);
    assert!(run(store.get(healthy)).unwrap().value.is_some());
    waiting.iter().for_each(|read| read.abort());
}

#[test]
fn small_reads_do_not_wait_for_a_large_one_that_they_are_sent_with() {
    let cluster = start(1, &[]);
    // The first read finds no other under way, and goes alone.
    let sizes = || [100, 40 * MIB as usize].into_iter().chain([100; 20]).enumerate();
    let object = |size| format!(r#"{{"a":1,"text":"{}"}}"#, "v".repeat(size));
    cluster.build(STORE, 1, 1, sizes().map(|(key, size)| (key.to_string(), object(size))));
    serve(&cluster, "replicas: 1");
    for is_cut in [false, true] {
        let (store, ended) = (store(&cluster, true), &Mutex::new(Vec::new()));
        let store = &if is_cut { store.transform(Transform::new().fields(["a"])) } else { store };
        run(store.get("0")).unwrap();
        run(join_all(sizes().map(|(key, size)| async move {
            let value = store.get(key.to_string()).await.unwrap().value.unwrap();
            ended.lock().unwrap().push(key);
            assert!(value == if is_cut { r#"{"a":1}"#.into() } else { object(size) });
        })));
        assert_eq!(ended.lock().unwrap().last(), Some(&1));
    }
}

#[test]
fn a_pipeline_waits_once_for_a_frozen_node_and_fails_only_the_keys_that_it_holds() {
    let mut cluster = start(3, &[]);
    push(&cluster, STORE, 1, "replicas: 1");
    let asked: Vec<_> = keys().into_iter().cycle().take(1200).collect();
    let commands: Vec<_> = asked.iter().map(|key| format!("GET {STORE}:{key}")).collect();
    let mut redis = run(Redis::open(cluster.port(0))).unwrap();
    cluster.freeze(Member::Node(2));
    let dead: Vec<_> = keys().into_iter().filter(|key| holder(&cluster, key) == 2).collect();
    // For the second, the node has given up its connections to the frozen one, and new ones time out.
    for redis in [&mut run(Redis::open(cluster.port(0))).unwrap(), &mut redis] {
        let replies = run(async { timeout(Duration::from_secs(30), redis.pipeline(&commands)).await });
        for (key, reply) in asked.iter().zip(replies.expect("the replies").unwrap()) {
            match reply {
                Reply::Error(why) => {
                    assert!(dead.contains(key) && why.starts_with("TRYAGAIN no replica"), "{why}")
                }
                reply => assert_eq!(reply, Reply::Text(value(STORE, 1, key))),
            }
        }
    }
    eventually("a new connection that need not wait", || {
        let reply = run(async {
            Redis::open(cluster.port(0)).await?.call(&format!("GET {STORE}:{}", dead[0])).await
        });
        matches!(reply, Ok(Reply::Error(why)) if why.ends_with("node 2 does not answer"))
    });
    cluster.thaw(Member::Node(2));
    eventually("the same connection to read all keys", || {
        run(redis.pipeline(&commands[..120])).unwrap().iter().all(|reply| matches!(reply, Reply::Text(_)))
    });
}

#[test]
fn a_pipeline_of_more_than_one_answer_holds_gets_every_value_in_its_place() {
    let cluster = start(2, &[]);
    let value = |key: usize| key.to_string().repeat(if key.is_multiple_of(2) { 3 << 20 } else { 1 });
    cluster.build(STORE, 1, 4, (10..40).map(|key| (key.to_string(), value(key))));
    serve(&cluster, "replicas: 1");
    let mut commands: Vec<_> = (10..40).map(|key| format!("GET {STORE}:{key}")).collect();
    commands.insert(1, format!("GET {STORE}:{}", "k".repeat(70_000)));
    let mut replies = run(async { Redis::open(cluster.port(0)).await?.pipeline(&commands).await }).unwrap();
    assert!(matches!(replies.remove(1), Reply::Error(why) if why.contains("a key has at most")));
    assert!(replies.into_iter().eq((10..40).map(|key| Reply::Text(value(key)))));
}

#[test]
fn forwarded_rows_that_outgrow_the_askers_guess_are_read_once() {
    let cluster = start(2, &[]);
    let keys: Vec<_> = (0..1000).map(|number| number.to_string()).collect();
    let row = format!(r#"{{"v":[{}]}}"#, ["-0.12345678"; 384].join(","));
    let rows = keys.iter().map(|key| (key.clone(), row.clone()));
    build_typed(&cluster.source(STORE, 1), 4, &[("v", "list<float32, 384>")], rows);
    serve(&cluster, "replicas: 1");
    // On a busy machine a hedge may ask for the same keys.
    let is_read_once = |_| {
        let before = [total(&cluster, "forwarded_keys"), total(&cluster, "peer_keys")];
        let answer = read(Protocol::Grpc, cluster.port(0), STORE, &keys).unwrap();
        assert!(answer.values.iter().all(|value| value.as_ref() == Some(&row)));
        let forwarded = total(&cluster, "forwarded_keys") - before[0];
        forwarded > 400 && total(&cluster, "peer_keys") - before[1] < 2 * forwarded
    };
    assert!((0..5).any(is_read_once));
}

#[test]
fn a_batch_of_more_than_one_answer_holds_is_read_in_parts_and_never_refused() {
    let cluster = start(2, &[]);
    let (keys, value) = ((0..300).map(|key| format!("{key:04}")), |key: &str| key.repeat(1 << 17));
    cluster.build(STORE, 1, 4, keys.clone().map(|key| (key.clone(), value(&key))));
    serve(&cluster, "replicas: 1");
    for is_direct in [true, false] {
        let batch = run(store(&cluster, is_direct).batch_get(keys.clone())).unwrap();
        assert!(
            batch.values.iter().zip(keys.clone()).all(|(found, key)| found == Some(value(&key).as_bytes()))
        );
    }
    assert_eq!(total(&cluster, "read_errors"), 0);
}

#[test]
fn a_part_of_typed_rows_takes_the_memory_of_that_part() {
    let cluster = start(2, &[("maxInFlightBytes", 16 * MIB)]);
    let keys: Vec<_> = (0..2000).map(|number| number.to_string()).collect();
    let row = |length, items| {
        format!(r#"{{"age":7,"text":"{}","ids":[{}1]}}"#, "t".repeat(length), "1,".repeat(items))
    };
    let rows = keys.iter().map(|key| (key.clone(), row(5000, 1))).chain([("long".into(), row(1, 700_000))]);
    build_typed(
        &cluster.source(STORE, 1),
        4,
        &[("age", "int32"), ("text", "string"), ("ids", "list<int32>")],
        rows,
    );
    serve(&cluster, "replicas: 1");
    for node in 0..2 {
        let mut http = run(Http::open(cluster.port(node))).unwrap();
        let mut ask = |part: &str, keys: &[String]| {
            let (path, body) =
                (format!("/v1/stores/{STORE}/batch?{part}"), serde_json::json!({"keys": keys}));
            run(http.post(&path, body.to_string().as_bytes())).unwrap().batch().unwrap().values
        };
        assert_eq!(ask("fields=age", &keys), vec![Some(r#"{"age":7}"#.into()); keys.len()]);
        assert_eq!(ask("fields=text", &["long".into()]), [Some(r#"{"text":"t"}"#.into())]);
        assert_eq!(ask("fields=ids&items=5,2", &["long".into()]), [Some(r#"{"ids":[1,1]}"#.into())]);

        let (mut redis, mut cursor, mut count) = (run(Redis::open(cluster.port(node))).unwrap(), None, 0);
        while cursor.as_deref() != Some("0") {
            let page = run(redis.call(&format!("SCAN {} COUNT 500", cursor.unwrap_or("0".into())))).unwrap();
            let [next, keys] = page.items().unwrap() else { panic!("{page:?}") };
            (cursor, count) = (next.value().unwrap(), count + keys.items().unwrap().len());
        }
        assert_eq!(count, keys.len() + 1);
    }
}

/// Keeps changing a byte near the end of the large files in these folders, and changing it back.
fn under_a_writer(folders: &[PathBuf], work: impl FnOnce() + Send) {
    std::thread::scope(|scope| {
        let worker = scope.spawn(work);
        while !worker.is_finished() {
            let entries = folders.iter().filter_map(|folder| fs::read_dir(folder).ok()).flatten().flatten();
            for file in entries.filter_map(|entry| File::options().write(true).open(entry.path()).ok()) {
                let Some(offset) = file.metadata().unwrap().len().checked_sub(100_000) else { continue };
                (0..1000).for_each(|turn| file.write_all_at([b"!", b"v"][turn % 2], offset).unwrap());
            }
        }
    });
}

#[test]
fn a_byte_that_changes_while_it_is_read_is_never_served() {
    let cluster = start(2, &[]);
    let value = "v".repeat(500_000);
    cluster.build(STORE, 1, 1, [("k", &value)]);
    serve(&cluster, "");
    let (remote, folder) = (store(&cluster, false), cluster.folder().join("copy"));
    let local = run(async { remote.embed(&folder) }).unwrap();
    run(local.wait_until_local(Duration::from_secs(60))).unwrap();
    let part = Transform::new().bytes(399_990, Some(20));
    let (cut, is_wrong) = (remote.clone().transform(part), AtomicBool::new(false));
    let check = |found: &[u8]| is_wrong.fetch_or(found.is_empty() || found.contains(&b'!'), SeqCst);
    under_a_writer(&[cluster.volume(0).join("files"), folder.join("files")], || {
        for _ in 0..150 {
            check(&run(remote.get("k")).unwrap().value.unwrap());
            check(&run(cut.get("k")).unwrap().value.unwrap());
            check(&run(remote.scan().next_page()).unwrap().unwrap().records[0].1);
            check(&run(local.get("k")).unwrap().value.unwrap());
            check(run(local.batch_get(["k"])).unwrap().values.get(0).unwrap());
            check(&run(local.scan().next_page()).unwrap().unwrap().records[0].1);
        }
    });
    assert!(!is_wrong.into_inner());
    assert!(metric(&cluster, 0, "forwarded_keys") > 0, "no read met the writer");
}

#[test]
fn a_client_goes_on_when_its_cluster_is_created_again_but_keeps_to_an_epoch_that_it_was_given() {
    let mut cluster = prepare(1);
    cluster.set("clusterId", "first");
    cluster.start_all();
    (1..=3).for_each(|version| push(&cluster, STORE, version, "replicas: 1"));
    let stores = [false, true, false].map(|is_direct| store(&cluster, is_direct));
    stores.iter().for_each(|store| assert_eq!(run(store.get("k")).unwrap().origin.epoch, 3));

    cluster.kill(Member::Coordinator);
    cluster.wipe(0);
    fs::remove_file(cluster.records().join(format!("{STORE}.json"))).unwrap();
    cluster.set("clusterId", "second");
    cluster.start_all();
    cluster.wait_until_serving(STORE, 3);
    let [first, second, third] = stores;
    assert_eq!(run(third.min_epoch(2).timeout(SHORT).get("k")).unwrap_err().kind(), ErrorKind::Unavailable);
    for store in [first, second] {
        assert_eq!(run(store.timeout(Duration::from_secs(20)).get("k")).unwrap().origin.epoch, 1);
    }
}
