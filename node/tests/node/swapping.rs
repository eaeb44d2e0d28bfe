use std::sync::atomic::Ordering::SeqCst;

use lockstep_format::FileKind;
use lockstep_proto::v1::pin::To;
use lockstep_rollout::{Instruction, Nodes, Phase, Reason, Release, State, removal};
use tonic::Code;

use crate::bucket::{Built, flip, keys};
use crate::cluster::{Cluster, STORE, eventually, read, read_all};
use crate::host::free_ports;

#[tokio::test]
async fn swaps_and_rollbacks_fail_no_read_and_mix_no_versions() {
    let (mut cluster, first) = Cluster::serving().await;
    let (second, readers) = (cluster.bucket.build(2), cluster.readers(&[0, 1, 2]));
    cluster.serve(&second.wish).await;
    cluster.bucket.is_gone.store(true, SeqCst);
    for built in [&first, &second, &first, &second, &first] {
        cluster.serve(&built.wish).await;
        cluster.expect_version(built.wish.number).await;
    }
    readers.finish().await;
}

#[tokio::test]
async fn a_replaced_version_is_readable_for_the_grace_period_and_then_deleted() {
    let (mut cluster, first) = Cluster::serving().await;
    let readers = cluster.readers(&[0, 1, 2]);
    cluster.serve(&cluster.bucket.build(2).with(|wish| wish.retain = 0)).await;
    let origin = read(&mut cluster.hosts[0].grpc(), keys(), To::Version(1)).await.unwrap();
    assert_eq!((origin.version, origin.epoch, &*origin.digest), (1, 0, first.manifest.digest()));
    readers.finish().await;

    let mut cluster = Cluster::start_with(&["", ""], |config| config.grace_seconds = 1).await;
    cluster.serve(&cluster.bucket.build(1).wish).await;
    let second = cluster.bucket.build(2);
    cluster.serve(&second.with(|wish| wish.retain = 0)).await;
    let host = &cluster.hosts[0];
    let is_clean = || host.bytes_in("files") == second.manifest.bytes() && host.list("manifests").len() == 1;
    eventually("the clean-up", async || is_clean()).await;
    let refusal = read(&mut host.grpc(), keys(), To::Version(1)).await.unwrap_err();
    assert_eq!(refusal.code(), Code::FailedPrecondition);
    assert_eq!(refusal.message(), "store recs does not keep version 1; it keeps [2]");
}

#[tokio::test]
async fn failed_pushes_name_the_file_block_nothing_and_leave_the_last_good_version() {
    let (mut cluster, first) = Cluster::serving().await;
    let [flipped, missing, short, renamed, good] =
        [2, 3, 4, 5, 6].map(|version| cluster.bucket.build(version));
    flip(&flipped.file(1, FileKind::Data), 100);
    std::fs::remove_file(missing.file(2, FileKind::Index)).unwrap();
    std::fs::write(short.file(3, FileKind::Data), "short").unwrap();
    let name = |built: &Built, partition, kind| {
        built.file(partition, kind).file_name().unwrap().display().to_string()
    };
    let cases = [
        (flipped.wish.clone(), Reason::ChecksumMismatch, name(&flipped, 1, FileKind::Data) + " has the MD5"),
        (missing.wish.clone(), Reason::FileMissing, name(&missing, 2, FileKind::Index)),
        (short.wish.clone(), Reason::ChecksumMismatch, name(&short, 3, FileKind::Data) + " has 5 bytes"),
        (
            renamed.with(|wish| wish.tables[0].digest = Some(format!("sha256:{:064}", 0))),
            Reason::DigestMismatch,
            "manifest.json".into(),
        ),
        (renamed.with(|wish| wish.tables[0].url = "/etc".into()), Reason::SourceNotAllowed, "/etc".into()),
    ];
    for (wish, reason, words) in cases {
        let cause = cluster.stall(&wish).await;
        assert!(cause.reason == reason && cause.message.contains(&words), "{cause:?}");
        cluster.expect_version(1).await;
    }
    cluster.serve(&good.wish).await;
    let stored = |cluster: &Cluster| {
        cluster.hosts.iter().map(|host| host.bytes_in("files") + host.bytes_in("partial")).sum::<u64>()
    };
    eventually("the clean-up", async || {
        stored(&cluster) == 2 * (first.manifest.bytes() + good.manifest.bytes())
    })
    .await;
    cluster.bucket.is_gone.store(true, SeqCst);
    cluster.serve(&first.wish).await;
    cluster.expect_version(1).await;
}

#[tokio::test]
async fn a_held_version_is_read_by_name_alone_and_a_restart_does_not_serve_it() {
    let (mut cluster, _) = Cluster::serving().await;
    let held = cluster.bucket.build(2).with(|wish| wish.hold = true);
    cluster.drive(&held, |outcome| outcome.verdicts[0].phase == Phase::Staged).await;
    cluster.hosts[0].kill().await;
    cluster.hosts[0].start().await;
    for host in &cluster.hosts {
        let origin = read(&mut host.grpc(), keys(), To::Version(2)).await.unwrap();
        assert_eq!((origin.version, origin.epoch), (2, 0));
    }
    cluster.expect_version(1).await;
}

#[tokio::test]
async fn a_version_that_failed_its_checks_is_not_served_after_a_restart() {
    let (mut cluster, _) = Cluster::serving().await;
    let refused = cluster
        .bucket
        .build(2)
        .with(|wish| wish.tables[0].checks.probe_keys = vec!["key-1".into(), "nobody".into()]);
    let cause = cluster.stall(&refused).await;
    assert!(cause.message.ends_with(r#"asks for: "nobody""#), "{cause:?}");
    for host in &mut cluster.hosts {
        host.kill().await;
        host.start().await;
    }
    cluster.expect_version(1).await;
}

#[tokio::test]
async fn nodes_finish_a_swap_whose_coordinator_died_after_fencing_one() {
    let (mut cluster, _) = Cluster::serving().await;
    let held = cluster.bucket.build(2).with(|wish| wish.hold = true);
    let mut plan =
        cluster.drive(&held, |outcome| outcome.verdicts[0].phase == Phase::Staged).await.record.plan;
    plan.retained.extend(plan.serving.replace(plan.held.remove(0)));
    (plan.epoch, plan.revision) = (plan.epoch + 1, plan.revision + 1);
    cluster.control.instruct(0, &Instruction::new(STORE, plan, Release::Fence)).await;
    eventually("the fence", async || {
        cluster.control.report(0, STORE).await.is_some_and(|report| report.epoch == 2)
    })
    .await;
    // The first read is held until its node has fenced the others.
    cluster.expect_version(2).await;
}

#[tokio::test]
async fn a_node_that_missed_a_swap_catches_up_from_its_peers_before_it_answers() {
    let (mut cluster, _) = Cluster::serving().await;
    cluster.hosts[2].kill().await;
    let second = cluster.bucket.build(2).with(|wish| wish.max_unavailable = 1);
    cluster.drive(&second, |outcome| outcome.verdicts[0].serving).await;
    cluster.bucket.is_gone.store(true, SeqCst);
    // On another address, of which only the node itself can tell the others.
    cluster.hosts[2].options.port = free_ports();
    cluster.hosts[2].start().await;
    cluster.expect_version(2).await;
    cluster.hosts[2].ready().await;
    cluster.hosts[1].kill().await;
    assert_eq!(read_all(&cluster.hosts[0]).await.unwrap().version, 2);
}

#[tokio::test]
async fn a_reader_who_saw_a_later_epoch_never_gets_an_earlier_one() {
    let (mut cluster, _) = Cluster::serving().await;
    let frozen = cluster.hosts[2].freeze();
    let second = cluster.bucket.build(2).with(|wish| wish.max_unavailable = 1);
    cluster.drive(&second, |outcome| outcome.verdicts[0].serving).await;
    drop(frozen);
    let mut client = cluster.hosts[2].grpc();
    eventually("an answer", async || {
        read(&mut client, keys(), To::MinEpoch(2))
            .await
            .inspect(|origin| assert_eq!(origin.version, 2))
            .is_ok()
    })
    .await;
    assert_eq!(read(&mut client, keys(), To::MinEpoch(99)).await.unwrap_err().code(), Code::Unavailable);
    assert_eq!(read_all(&cluster.hosts[2]).await.unwrap().epoch, 2);
}

#[tokio::test]
async fn scaling_up_and_down_loses_no_read_and_fetches_nothing_from_the_source() {
    let mut cluster = Cluster::start_with(&[""; 3], |config| config.grace_seconds = 3).await;
    let first = cluster.bucket.build(1);
    cluster.serve(&first.wish).await;
    cluster.bucket.take_sent_bytes();
    cluster.add_host().await;
    cluster.hosts[3].ready().await;
    // The new node is no member yet, and lets one choose the version.
    let readers = cluster.readers(&[0, 1, 2, 3]);
    cluster.expect_version(1).await;
    for size in [4, 2] {
        cluster.topology.zones = vec![Some(String::new()); size];
        let has_moved = |outcome: &lockstep_rollout::Outcome| {
            outcome.store.state == State::Ready
                && usize::from(outcome.record.plan.serving.as_ref().unwrap().tables[0].placement.nodes())
                    == size
        };
        cluster.drive(&first.wish, has_moved).await;
    }
    let stored = || cluster.hosts.iter().map(|host| host.bytes_in("files")).collect::<Vec<_>>();
    let bytes = first.manifest.bytes();
    eventually("the moved files to go", async || stored() == [bytes, bytes, 0, 0]).await;
    readers.finish().await;
    assert_eq!(cluster.bucket.take_sent_bytes(), 0);
}

#[tokio::test]
async fn a_removed_store_leaves_nothing_but_its_epoch() {
    let mut cluster = Cluster::start_with(&[""], |config| config.grace_seconds = 0).await;
    cluster.serve(&cluster.bucket.build(1).wish).await;
    assert_eq!(cluster.control.stores(0).await.unwrap(), [STORE]);
    let report = cluster.control.report(0, STORE).await.unwrap();
    cluster.control.instruct(0, &removal(STORE, &[report]).unwrap()).await;
    let host = &cluster.hosts[0];
    eventually("the clean-up", async || host.list("files").is_empty() && host.list("manifests").is_empty())
        .await;
    assert_eq!(read_all(host).await.unwrap_err().code(), Code::NotFound);
    assert!(cluster.control.stores(0).await.unwrap().is_empty());
    assert_eq!(cluster.control.report(0, STORE).await.unwrap().epoch, 2);
}
