//! A file is cut while a transform parses one of its values.
//!
//! Parsing takes nearly all of these reads, so a cut in the middle of one meets it. One that misses proves less, and fails nothing.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use lockstep_client::{Client, Transform};
use lockstep_embedded::{Embed, EmbeddedStore};
use lockstep_format::FileInfo;
use lockstep_proto::v1::{self, BatchGetRequest, Range};

use crate::cluster::{Cluster, STORE, eventually};

const KEY: &str = "list";
const ITEMS: u64 = 200_000;
const LAST_ITEM: &[u8] = b"[199999]";

/// Two nodes that both hold one long list, and the file that it is in.
async fn serving() -> (Cluster, FileInfo) {
    let mut cluster = Cluster::start(2).await;
    let list = serde_json::to_string(&Vec::from_iter(0..ITEMS)).unwrap();
    let built = cluster.bucket.build_from(1, [(KEY, list)], |options| options.partitions = Some(1));
    cluster.serve(&built.wish).await;
    (cluster, built.manifest.partitions()[0].data)
}

/// Cuts the file to nothing, which raises `SIGBUS`, and then within its last page, which does not.
async fn read_through_cuts(path: &Path, file: FileInfo, read: impl AsyncFn() -> Vec<u8>) {
    assert!(file.size % 4096 > 4);
    for length in [0, file.size - 4] {
        let mut shortest = Duration::MAX;
        for _ in 0..3 {
            let started = Instant::now();
            assert_eq!(read().await, LAST_ITEM);
            shortest = shortest.min(started.elapsed());
        }
        let opened = fs::File::options().write(true).open(path).unwrap();
        let cut = std::thread::spawn(move || {
            std::thread::sleep(shortest / 2);
            opened.set_len(length).unwrap();
        });
        assert_eq!(read().await, LAST_ITEM);
        cut.join().unwrap();
        eventually("the repair", async || {
            assert_eq!(read().await, LAST_ITEM);
            fs::read(path).is_ok_and(|bytes| FileInfo::of(&bytes) == file)
        })
        .await;
    }
}

#[tokio::test]
async fn a_node_whose_file_is_cut_under_a_transform_asks_a_replica() {
    let (cluster, file) = serving().await;
    let host = &cluster.hosts[0];
    let items = Some(Range { offset: ITEMS - 1, limit: None });
    let request = BatchGetRequest {
        store: STORE.into(),
        keys: [KEY].iter().collect(),
        pin: None,
        transform: Some(v1::Transform { items, ..Default::default() }),
        partial: None,
    };
    let read = async || {
        host.grpc().batch_get(request.clone()).await.unwrap().into_inner().values.get(0).unwrap().to_vec()
    };
    read_through_cuts(&host.file(file), file, read).await;
}

/// With the path of the copy's file.
async fn embed(cluster: &Cluster, file: FileInfo) -> (EmbeddedStore, PathBuf) {
    let (host, folder) = (&cluster.hosts[0], cluster.root.path().join("copy"));
    let local = Client::connect(host.port(0)).await.unwrap().store(STORE).embed(&folder).unwrap();
    local.wait_until_local(Duration::from_secs(60)).await.unwrap();
    let path = folder.join(host.file(file).strip_prefix(&host.options.data).unwrap());
    (local.transform(Transform::new().items(ITEMS - 1, None)), path)
}

#[tokio::test]
async fn a_copy_whose_file_is_cut_under_a_transform_asks_the_cluster() {
    let (cluster, file) = serving().await;
    let (local, path) = embed(&cluster, file).await;
    read_through_cuts(&path, file, async || local.get(KEY).await.unwrap().value.unwrap().into()).await;
}

#[tokio::test]
async fn a_scan_of_a_copy_whose_file_is_cut_under_a_transform_goes_on_in_the_cluster() {
    let (cluster, file) = serving().await;
    let (local, path) = embed(&cluster, file).await;
    let read = async || local.scan().next_page().await.unwrap().unwrap().records[0].1.to_vec();
    read_through_cuts(&path, file, read).await;
}
