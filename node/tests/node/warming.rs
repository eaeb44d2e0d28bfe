//! What is in memory when the data does not fit.

#![allow(unsafe_code)]

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::Path;

use lockstep_proto::v1::pin::To;
use lockstep_proto::v1::{BatchGetRequest, Pin};
use lockstep_shelf::scrub_rate;

use crate::bucket::{Built, key, value};
use crate::cluster::{Cluster, eventually, read};
use crate::model::{batch, model, read_many};

const RECORDS: usize = 40_000;
const HOT: usize = 100;
const CACHE_BYTES: u64 = 2 << 20;

async fn short_of_memory() -> Cluster {
    Cluster::start_with(&[""], |config| config.max_cache_bytes = Some(CACHE_BYTES)).await
}

fn build(cluster: &Cluster, version: i64) -> Built {
    let records = (0..RECORDS).map(key).map(|key| (key.clone(), value(version, &key)));
    cluster.bucket.build_from(version, records, |options| options.partitions = Some(2))
}

fn cached_bytes(path: &Path) -> u64 {
    let file = File::open(path).unwrap();
    let length = file.metadata().unwrap().len() as usize;
    let mut pages = vec![0u8; length.div_ceil(4096)];
    // SAFETY: the mapping is never read, and `pages` has a byte for each of its pages.
    unsafe {
        let map =
            libc::mmap(std::ptr::null_mut(), length, libc::PROT_READ, libc::MAP_SHARED, file.as_raw_fd(), 0);
        assert_eq!(libc::mincore(map, length, pages.as_mut_ptr()), 0);
        libc::munmap(map, length);
    }
    4096 * pages.iter().filter(|&page| page & 1 == 1).count() as u64
}

fn cached_data_bytes(cluster: &Cluster, built: &Built) -> u64 {
    built.manifest.partitions().iter().map(|info| cached_bytes(&cluster.hosts[0].file(info.data))).sum()
}

/// Fails for pages that a process has mapped.
fn try_evict(path: &Path) -> bool {
    let file = File::open(path).unwrap();
    // SAFETY: the descriptor is open.
    unsafe { libc::posix_fadvise(file.as_raw_fd(), 0, 0, libc::POSIX_FADV_DONTNEED) };
    cached_bytes(path) == 0
}

fn evict(cluster: &Cluster) {
    assert!(cluster.hosts[0].list("files").iter().all(|path| try_evict(path)));
}

/// How many of them waited for the disk.
async fn read_hot_keys(cluster: &Cluster) -> u64 {
    let host = &cluster.hosts[0];
    let before = host.metric("cold_keys_total").await;
    read(&mut host.grpc(), (0..HOT).map(key).collect(), To::MinEpoch(0)).await.unwrap();
    host.metric("cold_keys_total").await - before
}

#[tokio::test]
async fn hot_keys_are_in_memory_after_a_push_a_restart_and_a_rollback() {
    let mut cluster = short_of_memory().await;
    let (first, second) = (build(&cluster, 1), build(&cluster, 2));
    cluster.serve(&first.wish).await;
    assert!(read_hot_keys(&cluster).await > 90, "a fetch leaves nothing in memory");

    cluster.serve(&second.wish).await;
    assert_eq!(read_hot_keys(&cluster).await, 0);
    assert!(cached_data_bytes(&cluster, &second) <= 2 * 4096 * HOT as u64);

    cluster.hosts[0].stop().await;
    let saved = std::fs::read(&cluster.hosts[0].list("hits")[0]).unwrap();
    assert_eq!(saved.len(), 8 * (1 + 2 * HOT), "a weight, and a hash for each hit");
    evict(&cluster);
    cluster.hosts[0].start().await;
    cluster.hosts[0].ready().await;
    assert_eq!(read_hot_keys(&cluster).await, 0);

    // A rollback does not wait for a slow disk, so what it reads is waited for here.
    assert_eq!(cached_data_bytes(&cluster, &first), 0);
    cluster.serve(&first.wish).await;
    eventually("the warming", async || cached_data_bytes(&cluster, &first) > 4096 * HOT as u64 * 9 / 10)
        .await;
}

#[tokio::test]
async fn each_table_is_warmed_by_its_own_hits_and_an_unchanged_one_stays_warm() {
    let mut cluster = short_of_memory().await;
    let [users, items, new_items] = [1, 2, 3].map(|folder| build(&cluster, folder));
    let cold_keys = async |cluster: &Cluster| {
        let read = |(name, first)| BatchGetRequest {
            keys: (first..first + HOT / 2).map(key).collect(),
            ..batch(name, &[], Pin::default())
        };
        let (host, reads) = (&cluster.hosts[0], [("recs/users", 0), ("recs/items", HOT)].map(read));
        let before = host.metric("cold_keys_total").await;
        read_many(host, reads.into()).await.unwrap();
        host.metric("cold_keys_total").await - before
    };
    cluster.serve(&model(1, &[("users", &users), ("items", &items)])).await;
    assert!(cold_keys(&cluster).await > 90);
    cluster.serve(&model(2, &[("users", &users), ("items", &new_items)])).await;
    assert_eq!(cold_keys(&cluster).await, 0);
}

#[tokio::test]
async fn warming_stops_at_half_of_the_memory() {
    let mut cluster = short_of_memory().await;
    let (first, second) = (build(&cluster, 1), build(&cluster, 2));
    cluster.serve(&first.wish).await;
    read(&mut cluster.hosts[0].grpc(), (0..3_000).map(key).collect(), To::MinEpoch(0)).await.unwrap();
    read_hot_keys(&cluster).await;
    cluster.serve(&second.wish).await;
    assert!(cached_data_bytes(&cluster, &second) <= CACHE_BYTES / 2);
    assert_eq!(read_hot_keys(&cluster).await, 0, "the most read keys come first");
}

#[tokio::test]
async fn a_scrub_leaves_nothing_in_memory_and_says_how_long_it_takes() {
    let mut cluster = short_of_memory().await;
    let built = build(&cluster, 1);
    cluster.serve(&built.wish).await;
    cluster.configure(|config| config.scrub_bytes_per_second = Some(2 << 20));
    let host = &cluster.hosts[0];
    eventually("a pass", async || host.metric("scrub_completed_timestamp_seconds").await > 0).await;
    assert!(host.metric("scrub_bytes_total").await >= built.manifest.bytes());
    assert_eq!((host.metric("scrub_pass_seconds").await, cached_data_bytes(&cluster, &built)), (2, 0));
}

#[test]
fn by_default_a_terabyte_is_scrubbed_in_a_day() {
    assert_eq!(1_000_000_000_000 / scrub_rate(None, 1_000_000_000_000), 86_399);
    assert_eq!([0, 1 << 50].map(|bytes| scrub_rate(None, bytes)), [1 << 20, 16 << 20]);
    assert_eq!(scrub_rate(Some(0), 1 << 50), 0);
}

#[tokio::test]
async fn a_version_that_fits_is_loaded_again_when_the_host_has_evicted_it() {
    let mut cluster = Cluster::start(1).await;
    let built = build(&cluster, 1);
    cluster.serve(&built.wish).await;
    let data_bytes: u64 = built.manifest.partitions().iter().map(|info| info.data.size).sum();
    // The kernel names mappings by their real paths.
    let files = cluster.hosts[0].options.data.join("files").canonicalize().unwrap().display().to_string();
    eventually("the pages to leave", async || {
        // The node runs in this process.
        for line in
            std::fs::read_to_string("/proc/self/maps").unwrap().lines().filter(|line| line.contains(&files))
        {
            let mut ends = line.split([' ', '-']).map(|end| usize::from_str_radix(end, 16).unwrap());
            let (start, end) = (ends.next().unwrap(), ends.next().unwrap());
            // SAFETY: the mapping is of a file, so the next read finds the same bytes.
            unsafe { libc::madvise(start as *mut _, end - start, libc::MADV_DONTNEED) };
        }
        cluster.hosts[0].list("files").iter().all(|path| try_evict(path))
    })
    .await;
    assert!(read_hot_keys(&cluster).await > 90);
    eventually("the whole version", async || cached_data_bytes(&cluster, &built) >= data_bytes).await;
}
