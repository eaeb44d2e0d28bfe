use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use lockstep_client::Client;
use lockstep_control::Source;
use lockstep_format::FileKind;
use lockstep_rollout::{Reason, State};

use crate::bucket::{Built, flip, key, keys, value};
use crate::cluster::{Cluster, STORE, eventually};

#[tokio::test]
async fn with_three_replicas_each_byte_leaves_the_source_about_once() {
    let mut cluster = Cluster::start(4).await;
    let records = keys().into_iter().map(|key| (key.clone(), value(1, &key)));
    let built = cluster.bucket.build_from(1, records, |options| options.partitions = Some(16));
    cluster.serve(&built.with(|wish| wish.tables[0].replicas = Some(3))).await;
    let (sent, size) = (cluster.bucket.take_sent_bytes(), built.manifest.bytes());
    assert!(sent >= size && sent * 10 <= size * 12, "{sent} bytes were sent of {size}");
    assert_eq!(cluster.hosts.iter().map(|host| host.bytes_in("files")).sum::<u64>(), 3 * size);
    cluster.expect_version(1).await;
}

#[tokio::test]
async fn files_that_a_node_has_are_not_fetched_again() {
    let (mut cluster, first) = Cluster::serving().await;
    let records =
        keys().into_iter().map(|name| (name.clone(), value(if name == key(0) { 2 } else { 1 }, &name)));
    let second = cluster.bucket.build_from(2, records, |_| {});
    cluster.bucket.take_sent_bytes();
    cluster.serve(&second.wish).await;
    let changed =
        second.manifest.partitions().iter().find(|info| !first.manifest.partitions().contains(info));
    assert!(cluster.bucket.take_sent_bytes() <= 2 * changed.unwrap().bytes());
}

async fn expect_records(cluster: &Cluster, records: &[(String, String)]) {
    let client = Client::builder(cluster.hosts[0].port(0)).direct(false).connect().await.unwrap();
    let batch = client.batch_get(STORE, records.iter().map(|(key, _)| key)).await.unwrap();
    assert!(batch.values.iter().eq(records.iter().map(|(_, value)| Some(value.as_bytes()))));
}

/// Serves a first version, and builds a second with one record in twenty changed.
async fn patched(cluster: &mut Cluster, compress: bool) -> (Built, Vec<(String, String)>) {
    let record = |number: usize, round: u64| {
        let mut random = fastrand::Rng::with_seed(number as u64 * 2 + round);
        let scores: Vec<u32> = (0..12).map(|_| random.u32(..100_000)).collect();
        (key(number), format!(r#"{{"name":"user number {number}","recommended_items":{scores:?}}}"#))
    };
    let first = cluster
        .bucket
        .build_from(1, (0..4000).map(|number| record(number, 0)), |options| options.compress = compress);
    cluster.serve(&first.wish).await;
    let records: Vec<_> = (0..4000).map(|number| record(number, u64::from(number % 20 == 0))).collect();
    let base = Some(first.folder.display().to_string());
    let second = cluster.bucket.build_from(2, records.clone(), |options| options.base = base);
    assert_eq!(second.manifest.compression().is_some(), compress);
    (second, records)
}

#[tokio::test]
async fn a_node_with_the_base_fetches_patches_alone_compressed_or_not() {
    for compress in [false, true] {
        let mut cluster = Cluster::start(3).await;
        let (second, records) = patched(&mut cluster, compress).await;
        let mut before = Vec::new();
        for host in &cluster.hosts {
            before.push((host.metric("fetch_bytes_total").await, host.bytes_in("files")));
        }
        cluster.serve(&second.wish).await;
        for (host, (fetched, stored)) in cluster.hosts.iter().zip(before) {
            let (fetched, share) =
                (host.metric("fetch_bytes_total").await - fetched, host.bytes_in("files") - stored);
            println!("compress {compress}: fetched {fetched} of {share} bytes");
            assert!(fetched > 0 && fetched * 100 <= share * 15, "fetched {fetched} of {share} bytes");
            assert!(host.list("partial").is_empty());
        }
        expect_records(&cluster, &records).await;
    }
}

#[tokio::test]
async fn a_bad_patch_or_a_damaged_base_falls_back_to_whole_files() {
    let mut cluster = Cluster::start(1).await;
    let (second, records) = patched(&mut cluster, false).await;
    flip(&second.file(0, FileKind::Patch), 20);
    std::fs::remove_file(second.file(1, FileKind::Patch)).unwrap();
    cluster.hosts[0].list("files").iter().take(6).for_each(|path| flip(path, 1000));
    cluster.serve(&second.wish).await;
    expect_records(&cluster, &records).await;
}

/// No dictionary can be trained on no values.
#[tokio::test]
async fn an_empty_compressed_version_serves_and_finds_nothing() {
    let (mut cluster, _) = Cluster::serving().await;
    let empty = cluster
        .bucket
        .build_from(2, [("", ""); 0], |options| (options.compress, options.allow_empty) = (true, true));
    let wish = empty.with(|wish| {
        wish.tables[0].checks.allow_schema_change = true;
        wish.tables[0].checks.max_lost_keys_percent = 100;
    });
    cluster.serve(&wish).await;
    let store = Client::connect(cluster.hosts[0].port(0)).await.unwrap().store(STORE);
    let batch = store.batch_get(keys()).await.unwrap();
    assert_eq!((batch.origin.version, batch.values.iter().flatten().count()), (2, 0));
}

#[tokio::test]
async fn a_half_fetched_version_is_not_served_after_a_restart_and_its_fetch_resumes() {
    let mut cluster = Cluster::start(1).await;
    cluster.serve(&cluster.bucket.build(1).wish).await;
    let second = cluster.bucket.build(2);
    cluster.bucket.stalls.store(true, SeqCst);
    cluster.drive(&second.wish, |outcome| outcome.verdicts[0].done_bytes > second.manifest.bytes() / 4).await;
    cluster.hosts[0].kill().await;
    let partial = cluster.hosts[0].list("partial");
    let (spoilt, kept) = (partial[0].metadata().unwrap().len(), cluster.hosts[0].bytes_in("partial"));
    // What a crash left unsynced may be anything, and the source is not to blame for it.
    if spoilt > 0 {
        flip(&partial[0], 0);
    }
    cluster.bucket.stalls.store(false, SeqCst);
    cluster.bucket.take_sent_bytes();
    cluster.hosts[0].start().await;
    cluster.expect_version(1).await;
    cluster.serve(&second.wish).await;
    cluster.expect_version(2).await;
    let again = second.manifest.partitions().iter().map(|info| info.data.size).max().unwrap();
    assert!(again < kept && cluster.bucket.take_sent_bytes() <= second.manifest.bytes() - kept + again);
}

#[tokio::test]
async fn a_rollback_does_not_wait_for_a_stalled_fetch_whose_files_then_go() {
    let (mut cluster, first) = Cluster::serving().await;
    cluster.serve(&cluster.bucket.build(2).wish).await;
    cluster.bucket.stalls.store(true, SeqCst);
    cluster.drive(&cluster.bucket.build(3).wish, |outcome| outcome.verdicts[0].done_bytes > 0).await;
    assert!(cluster.hosts.iter().any(|host| !host.list("partial").is_empty()));
    cluster.serve(&first.wish).await;
    cluster.expect_version(1).await;
    eventually("the partial files to go", async || {
        cluster.hosts.iter().all(|host| host.list("partial").is_empty())
    })
    .await;
}

#[tokio::test]
async fn a_failed_fetch_recovers_by_itself_when_its_cause_goes() {
    let mut cluster = Cluster::start(2).await;
    let built = cluster.bucket.build(1);
    let hide = |name: &std::path::Path| std::fs::rename(name, built.folder.join("hidden")).unwrap();
    let restore = |name: &std::path::Path| std::fs::rename(built.folder.join("hidden"), name).unwrap();
    let (manifest, data) = (built.folder.join("manifest.json"), built.file(0, FileKind::Data));
    hide(&manifest);
    let is_waiting =
        |state: &State| matches!(state, State::Reconciling(cause) if cause.reason == Reason::ManifestMissing);
    cluster.drive(&built.wish, |outcome| is_waiting(&outcome.verdicts[0].state)).await;
    restore(&manifest);
    hide(&data);
    assert_eq!(cluster.stall(&built.wish).await.reason, Reason::FileMissing);
    restore(&data);
    cluster.drive(&built.wish, |outcome| outcome.verdicts[0].serving).await;
    cluster.expect_version(1).await;
}

#[tokio::test]
async fn a_fetch_from_a_mounted_folder_keeps_to_its_rate() {
    let mut cluster = Cluster::prepare(&[""]).await;
    let built = cluster.bucket.build(1);
    let (prefix, rate) = (cluster.bucket.folder.path().display().to_string(), built.manifest.bytes() / 2);
    cluster.configure(|config| {
        config.sources = vec![Source { prefix, ..Source::default() }];
        config.fetch_bytes_per_second = Some(rate);
    });
    cluster.boot().await;
    let started = Instant::now();
    cluster.serve(&built.with(|wish| wish.tables[0].url = built.folder.display().to_string())).await;
    assert!(started.elapsed() > Duration::from_millis(1900));
    cluster.expect_version(1).await;
}

#[tokio::test]
async fn a_version_of_more_files_than_a_listing_page_holds_is_fetched_whole() {
    let mut cluster = Cluster::start(1).await;
    let records = keys().into_iter().map(|key| (key.clone(), value(1, &key)));
    let built = cluster.bucket.build_from(1, records, |options| options.partitions = Some(512));
    cluster.serve(&built.wish).await;
    cluster.expect_version(1).await;
}

#[tokio::test]
async fn large_files_that_arrive_together_are_each_held_to_their_own_md5() {
    let mut cluster = Cluster::start(1).await;
    let records = (0..600).map(|number| (format!("large-{number}"), format!("{number:04}").repeat(10_000)));
    let built = cluster.bucket.build_from(1, records, |options| options.partitions = Some(4));
    let path = built.file(2, FileKind::Data);
    let mut bytes = std::fs::read(&path).unwrap();
    let mut flip = || {
        bytes[3 << 20] ^= 1;
        std::fs::write(&path, &bytes).unwrap();
    };
    flip();
    let cause = cluster.stall(&built.wish).await;
    assert!(cause.reason == Reason::ChecksumMismatch && cause.message.contains("0002-"), "{cause:?}");
    flip();
    cluster.drive(&built.wish, |outcome| outcome.verdicts[0].serving).await;
}
