use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::Ordering::SeqCst;

use lockstep_proto::v1::pin::To;
use lockstep_rollout::{Instruction, Nodes, Phase, Plan, Reason, Release};
use tempfile::TempDir;

use crate::bucket::{keys, value};
use crate::cluster::{Cluster, eventually, read};
use crate::host::free_ports;

#[tokio::test]
async fn a_version_that_cannot_fit_is_refused_before_its_fetch_and_served_once_it_can() {
    let mut cluster = Cluster::prepare(&[""]).await;
    let (first, second) = (cluster.bucket.build(1), cluster.bucket.build(2));
    cluster.configure(|config| config.max_disk_bytes = Some(first.manifest.bytes() + 1000));
    cluster.boot().await;
    cluster.serve(&first.wish).await;
    cluster.bucket.take_sent_bytes();
    let cause = cluster.stall(&second.wish).await;
    let words = format!("needs {} more bytes on the volume, and 1000 are free", second.manifest.bytes());
    assert!(cause.reason == Reason::InsufficientDisk && cause.message.contains(&words), "{cause:?}");
    assert_eq!(cluster.bucket.take_sent_bytes(), 0);
    cluster.expect_version(1).await;
    cluster.configure(|config| config.max_disk_bytes = None);
    cluster.drive(&second.wish, |outcome| outcome.verdicts[0].serving).await;
}

#[tokio::test]
async fn two_stores_are_not_both_promised_the_same_room() {
    let mut cluster = Cluster::prepare(&[""]).await;
    let (first, second) = (cluster.bucket.build(1), cluster.bucket.build(2));
    cluster.configure(|config| config.max_disk_bytes = Some(first.manifest.bytes() * 3 / 2));
    cluster.boot().await;
    cluster.bucket.stalls.store(true, SeqCst);
    cluster.drive_store("other", &[first.wish], |outcome| outcome.verdicts[0].done_bytes > 0).await;
    assert_eq!(cluster.stall(&second.wish).await.reason, Reason::InsufficientDisk);
}

#[tokio::test]
#[ignore = "mounts a small file system, which needs root: run e2e/extended full-disk"]
async fn a_disk_that_fills_during_a_fetch_harms_neither_reads_nor_a_rollback() {
    struct Mounted(std::path::PathBuf);
    impl Drop for Mounted {
        fn drop(&mut self) {
            Command::new("umount").arg("--lazy").arg(&self.0).status().unwrap();
        }
    }
    let mut cluster = Cluster::prepare(&[""]).await;
    let volume = Mounted(cluster.hosts[0].options.data.clone());
    fs::create_dir(&volume.0).unwrap();
    assert!(
        Command::new("mount")
            .args(["-t", "tmpfs", "-o", "size=4m", "tmpfs"])
            .arg(&volume.0)
            .status()
            .unwrap()
            .success()
    );
    cluster.configure(|config| config.fetch_bytes_per_second = Some(80_000));
    cluster.boot().await;
    let [first, second, third] = [1, 2, 3].map(|version| cluster.bucket.build(version));
    cluster.serve(&first.wish).await;
    cluster.serve(&second.wish).await;
    let readers = cluster.readers(&[0]);
    cluster.drive(&third.wish, |outcome| outcome.verdicts[0].done_bytes > 0).await;
    let fill = |name: &str| fs::write(volume.0.join(name), vec![1; 4 << 20]).unwrap_err().kind();
    assert_eq!(fill("stranger"), std::io::ErrorKind::StorageFull);
    assert_eq!(cluster.stall(&third.wish).await.reason, Reason::InsufficientDisk);
    fill("another");
    cluster.serve(&first.wish).await;
    readers.finish().await;

    cluster.hosts[0].kill().await;
    fill("a third");
    cluster.hosts[0].start().await;
    cluster.expect_version(1).await;
    fs::remove_file(volume.0.join("stranger")).unwrap();
    cluster.drive(&third.wish, |outcome| outcome.verdicts[0].serving).await;
}

#[tokio::test]
async fn a_volume_in_use_or_of_a_later_layout_is_refused_and_left_alone() {
    let mut cluster = Cluster::start(1).await;
    let options = lockstep_node::Options { port: free_ports(), ..cluster.hosts[0].options.clone() };
    let refusal = async || lockstep_node::run(options.clone(), async {}).await.unwrap_err().to_string();
    assert!(refusal().await.ends_with("another node is using it"));
    cluster.hosts[0].kill().await;
    fs::write(options.data.join("layout"), "2\n").unwrap();
    assert!(refusal().await.contains(r#"it has layout "2", and this release reads layout 1"#));
    assert_eq!(fs::read_to_string(options.data.join("layout")).unwrap(), "2\n");
}

#[tokio::test]
async fn a_stores_name_never_leads_out_of_its_folder() {
    let cluster = Cluster::start(1).await;
    let instruction =
        Instruction::new("../../out", Plan { revision: 1, ..Plan::default() }, Release::Confirmed);
    eventually("the instruction", async || cluster.control.instruct(0, &instruction).await.is_some()).await;
    assert!(cluster.hosts[0].list("stores")[0].ends_with("%2E%2E%2F%2E%2E%2Fout.json"));
}

fn copy(from: &Path, to: &Path) {
    assert!(Command::new("cp").arg("-R").args([from, to]).status().unwrap().success());
}

#[tokio::test]
async fn a_volume_of_layout_1_still_serves_and_rolls_back() {
    let mut cluster = Cluster::prepare(&[""]).await;
    copy(
        &Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/volume-1"),
        &cluster.hosts[0].options.data,
    );
    cluster.boot().await;
    let client = lockstep_client::Client::connect(cluster.hosts[0].port(0)).await.unwrap();
    let expect = async |version| {
        let batch = client.batch_get("recs", &keys()[..8]).await.unwrap();
        let expected: Vec<_> = keys()[..8].iter().map(|key| value(version, key)).collect();
        assert!(batch.values.iter().eq(expected.iter().map(|value| Some(value.as_bytes()))));
    };
    expect(2).await;
    let plan = cluster.control.instruction(0, "recs").await.unwrap().plan;
    cluster.serve(&lockstep_rollout::Wish::new(1, &plan.retained[0].version.url)).await;
    expect(1).await;
}

/// The usual temporary folder may be a tmpfs, whose pages never leave memory.
async fn one_node_on_a_disk() -> (Cluster, TempDir) {
    let mut cluster = Cluster::prepare(&[""]).await;
    let volume = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    cluster.hosts[0].options.data = volume.path().into();
    cluster.boot().await;
    (cluster, volume)
}

#[tokio::test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's page cache")]
async fn a_fetch_leaves_no_data_in_the_page_cache_once_the_shares_outgrow_memory() {
    let (mut cluster, _volume) = one_node_on_a_disk().await;
    // A held version is not loaded ahead, so its first reads show what the fetch left behind.
    let cold_keys_after_fetching = async |cluster: &mut Cluster, version| {
        let held = cluster.bucket.build(version).with(|wish| wish.hold = true);
        let outcome = cluster.drive(&held, |outcome| outcome.verdicts[0].phase == Phase::Staged).await;
        read(&mut cluster.hosts[0].grpc(), keys(), To::Version(version)).await.unwrap();
        (cluster.hosts[0].metric("cold_keys").await, outcome.record.plan)
    };
    let (cold_keys, mut giant) = cold_keys_after_fetching(&mut cluster, 1).await;
    assert_eq!(cold_keys, 0);

    // The node sizes its shares by the plan, so another store need only claim a petabyte.
    giant.held[0].tables[0].table.bytes = 1 << 50;
    let instruction = Instruction::new("giant", giant, Release::Confirmed);
    eventually("the instruction", async || cluster.control.instruct(0, &instruction).await.is_some()).await;
    assert_eq!(cold_keys_after_fetching(&mut cluster, 2).await.0, keys().len() as u64);
}

#[tokio::test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's page cache")]
async fn keys_that_are_not_in_memory_are_read_off_the_serving_threads() {
    let (mut cluster, _volume) = one_node_on_a_disk().await;
    cluster.serve(&cluster.bucket.build(1).wish).await;
    cluster.serve(&cluster.bucket.build(2).wish).await;
    let host = &mut cluster.hosts[0];
    host.kill().await;
    for path in host.list("files") {
        let drop_pages = [&format!("if={}", path.display()), "iflag=nocache", "count=0"];
        assert!(Command::new("dd").args(drop_pages).output().unwrap().status.success());
    }
    host.start().await;
    // A retained version is not loaded ahead.
    let read = async || read(&mut host.grpc(), keys(), To::Version(1)).await.unwrap();
    read().await;
    assert_eq!(host.metric("cold_keys").await, keys().len() as u64);
    read().await;
    assert_eq!(host.metric("cold_keys").await, keys().len() as u64);
}
