use std::fs;
use std::sync::atomic::Ordering::SeqCst;

use lockstep_format::{FileInfo, partition_of};
use lockstep_proto::v1::pin::To;
use lockstep_rollout::{Instruction, Nodes, Phase, Plan, Reason, Release, State};
use tonic::Code;

use crate::bucket::{flip, keys};
use crate::cluster::{Cluster, STORE, eventually, read, read_all};
use crate::host::{Host, free_ports};

fn is_intact(host: &Host, file: FileInfo) -> bool {
    fs::read(host.file(file)).is_ok_and(|bytes| FileInfo::of(&bytes) == file)
}

#[tokio::test]
async fn an_empty_volume_refills_from_peers_with_no_source_and_no_coordinator() {
    let (mut cluster, _) = Cluster::serving().await;
    let (files, readers) = (cluster.hosts[1].list("files"), cluster.readers(&[0, 2]));
    cluster.bucket.is_gone.store(true, SeqCst);
    cluster.configure(|config| config.nodes = 3);
    let host = &mut cluster.hosts[1];
    host.kill().await;
    fs::remove_dir_all(&host.options.data).unwrap();
    host.start().await;
    eventually("an answer", async || {
        read_all(host).await.inspect_err(|status| assert_eq!(status.code(), Code::Unavailable)).is_ok()
    })
    .await;
    host.ready().await;
    assert_eq!(host.list("files"), files);
    readers.finish().await;
}

#[tokio::test]
async fn an_empty_node_that_hears_from_nobody_is_unready_and_denies_no_store() {
    let mut cluster = Cluster::prepare(&["", ""]).await;
    cluster.configure(|config| config.nodes = 2);
    cluster.hosts[0].start().await;
    assert_eq!(read_all(&cluster.hosts[0]).await.unwrap_err().code(), Code::Unavailable);
    assert!(!cluster.hosts[0].is_ready().await);
}

#[tokio::test]
async fn an_empty_node_whose_peer_is_silent_turns_ready_only_once_it_has_stored_an_instruction() {
    let mut cluster = Cluster::prepare(&["", ""]).await;
    cluster.configure(|config| config.nodes = 2);
    cluster.hosts[0].start().await;
    let host = &cluster.hosts[0];
    cluster.control.set_addresses([host.address()]);
    let instruction = Instruction::new(STORE, Plan { revision: 1, ..Plan::default() }, Release::Confirmed);

    let folder = host.options.data.join("stores");
    fs::remove_dir(&folder).unwrap();
    eventually("the node to hear of the store", async || {
        assert_eq!(cluster.control.instruct(0, &instruction).await, None);
        cluster.control.report(0, STORE).await.is_some_and(|report| report.revision == 1)
    })
    .await;
    assert!(!host.is_ready().await);

    fs::create_dir(&folder).unwrap();
    eventually("the instruction", async || cluster.control.instruct(0, &instruction).await.is_some()).await;
    host.ready().await;
}

#[tokio::test]
async fn a_whole_cluster_restarts_with_no_source_and_no_coordinator() {
    let (mut cluster, _) = Cluster::serving().await;
    cluster.bucket.is_gone.store(true, SeqCst);
    for host in &mut cluster.hosts {
        host.kill().await;
    }
    cluster.hosts[0].start().await;
    cluster.hosts[1].start().await;
    // Node 0 has just been refused by node 1, and may not have heard from it since.
    eventually("an answer", async || read_all(&cluster.hosts[0]).await.is_ok()).await;
    assert!(read_all(&cluster.hosts[0]).await.unwrap().unconfirmed);
    assert!(cluster.hosts[0].is_ready().await);
    cluster.hosts[2].start().await;
    eventually("the confirmation", async || !read_all(&cluster.hosts[0]).await.unwrap().unconfirmed).await;
}

#[tokio::test]
async fn nodes_that_all_moved_find_each_other_by_name() {
    let mut cluster = Cluster::start(2).await;
    cluster.serve(&cluster.bucket.build(1).with(|wish| wish.tables[0].replicas = Some(1))).await;
    for host in &mut cluster.hosts {
        host.kill().await;
        host.options.port = free_ports();
    }
    cluster.hosts[0].options.peer_pattern = Some(cluster.hosts[1].port(3));
    cluster.hosts[0].start().await;
    cluster.hosts[1].start().await;
    for host in &cluster.hosts {
        eventually("an answer", async || read_all(host).await.is_ok()).await;
    }
}

#[tokio::test]
async fn a_read_that_meets_damage_is_answered_by_a_replica_and_the_file_is_replaced() {
    let (cluster, built) = Cluster::serving().await;
    cluster.bucket.is_gone.store(true, SeqCst);
    let (placement, host) = (cluster.placement(), &cluster.hosts[0]);
    let own: Vec<_> =
        placement.partitions_of(0).map(|number| built.manifest.partitions()[number as usize]).collect();
    // A record's length, a value, and a fingerprint in the index.
    let damage = [(own[0].data, 13), (own[1].data, 60), (own[2].index, 64)];
    damage.iter().for_each(|&(file, offset)| flip(&host.file(file), offset));
    cluster.expect_version(1).await;
    eventually("the repair", async || {
        assert!(host.is_ready().await);
        damage.iter().all(|&(file, _)| is_intact(host, file))
    })
    .await;
    assert_eq!(host.metric("damaged_files_total").await, 3);
}

#[tokio::test]
async fn replicas_that_are_damaged_in_different_partitions_still_answer_every_key() {
    let mut cluster = Cluster::start(2).await;
    let built = cluster.bucket.build(1);
    cluster.serve(&built.wish).await;
    cluster.add_host().await;
    cluster.hosts[2].ready().await;
    for node in 0..2 {
        flip(&cluster.hosts[node].file(built.manifest.partitions()[node].data), 60);
    }
    read_all(&cluster.hosts[2]).await.unwrap();
}

#[tokio::test]
async fn damage_with_no_replica_is_an_error_for_that_key_until_the_source_is_back() {
    let mut cluster = Cluster::start(1).await;
    let built = cluster.bucket.build(1);
    cluster.serve(&built.wish).await;
    cluster.bucket.is_gone.store(true, SeqCst);
    flip(&cluster.hosts[0].file(built.manifest.partitions()[0].data), 60);
    let (mut client, mut failures) = (cluster.hosts[0].grpc(), Vec::new());
    for key in keys().into_iter().filter(|key| partition_of(key.as_bytes(), 6) == 0) {
        failures
            .extend(read(&mut client, vec![key], To::MinEpoch(0)).await.err().map(|status| status.code()));
    }
    assert_eq!(failures, [Code::Unavailable]);
    let tells = |state: &State| matches!(state, State::Stalled(cause) if cause.reason == Reason::PartitionsLost && cause.message.contains("1 of"));
    cluster.drive(&built.wish, |outcome| tells(&outcome.store.state)).await;
    assert!(cluster.hosts[0].is_ready().await);
    cluster.bucket.is_gone.store(false, SeqCst);
    eventually("the repair", async || read_all(&cluster.hosts[0]).await.is_ok()).await;
}

#[tokio::test]
async fn the_scrubber_replaces_files_that_nobody_reads() {
    let mut cluster =
        Cluster::start_with(&["", ""], |config| config.scrub_bytes_per_second = Some(8 << 20)).await;
    let built = cluster.bucket.build(1);
    cluster.serve(&built.wish).await;
    let (host, files) = (&cluster.hosts[0], [0, 1].map(|number| built.manifest.partitions()[number].data));
    flip(&host.file(files[0]), 500);
    fs::remove_file(host.file(files[1])).unwrap();
    eventually("the repair", async || files.iter().all(|&file| is_intact(host, file))).await;
    assert!(host.metric("scrub_bytes_total").await > 0);
}

#[tokio::test]
async fn a_copy_from_a_damaged_peer_falls_back_to_the_source() {
    let mut cluster = Cluster::start(2).await;
    let built = cluster.bucket.build(1);
    cluster.serve(&built.wish).await;
    let file = built.manifest.partitions()[0].data;
    cluster.hosts[0].kill().await;
    fs::remove_file(cluster.hosts[0].file(file)).unwrap();
    flip(&cluster.hosts[1].file(file), 60);
    cluster.hosts[0].start().await;
    eventually("the repair", async || is_intact(&cluster.hosts[0], file)).await;
}

#[tokio::test]
async fn a_node_recovers_from_damage_to_any_file_of_its_volume() {
    let (mut cluster, _) = Cluster::serving().await;
    cluster.bucket.is_gone.store(true, SeqCst);
    let files = cluster.hosts[0].list("files");
    for (area, count) in [("stores", 1), ("manifests", 1), ("files", 2)] {
        let host = &mut cluster.hosts[0];
        host.kill().await;
        flip(&host.list(area)[0], 0);
        host.list(area)[1..count].iter().for_each(|path| fs::write(path, "cut").unwrap());
        host.start().await;
        eventually("an answer", async || read_all(host).await.is_ok()).await;
        host.ready().await;
        assert_eq!(host.list("files"), files);
        assert_eq!(host.metric("fetch_bytes_total").await > 0, area == "files");
    }
}

#[tokio::test]
async fn a_node_that_loses_its_volume_after_staging_delays_the_swap() {
    let (mut cluster, _) = Cluster::serving().await;
    let (second, readers) = (cluster.bucket.build(2), cluster.readers(&[0, 1]));
    cluster
        .drive(&second.with(|wish| wish.hold = true), |outcome| outcome.verdicts[0].phase == Phase::Staged)
        .await;
    cluster.hosts[2].kill().await;
    fs::remove_dir_all(&cluster.hosts[2].options.data).unwrap();
    assert!(!cluster.drive(&second.wish, |_| true).await.verdicts[0].serving);
    cluster.hosts[2].start().await;
    cluster.announce().await;
    cluster.serve(&second.wish).await;
    readers.finish().await;
    cluster.hosts[0].kill().await;
    assert_eq!(read_all(&cluster.hosts[2]).await.unwrap().version, 2);
}

#[tokio::test]
async fn a_plain_client_loses_no_read_to_a_frozen_or_dead_peer() {
    let (mut cluster, _) = Cluster::serving().await;
    for frozen in [1, 2] {
        let (readers, _frozen) = (cluster.readers(&[0, 3 - frozen]), cluster.hosts[frozen].freeze());
        read_all(&cluster.hosts[0]).await.unwrap();
        readers.finish().await;
    }
    let readers = cluster.readers(&[0, 1]);
    cluster.hosts[2].kill().await;
    readers.finish().await;
    cluster.hosts[1].kill().await;
    assert_eq!(read_all(&cluster.hosts[0]).await.unwrap_err().code(), Code::Unavailable);
}

#[tokio::test]
async fn forwarding_prefers_the_nodes_own_zone() {
    let mut cluster = Cluster::start_with(&["a", "a", "b", "b"], |_| {}).await;
    let built = cluster.bucket.build(1);
    cluster.serve(&built.wish).await;
    let mut client = cluster.hosts[0].grpc();
    let far =
        async || cluster.hosts[2].metric("peer_keys").await + cluster.hosts[3].metric("peer_keys").await;
    // A busy machine can make the near replica look slow for a while. Chance alone gives no such run.
    eventually("a run of reads within the zone", async || {
        let before = far().await;
        for _ in 0..20 {
            read(&mut client, keys()[..30].to_vec(), To::MinEpoch(0)).await.unwrap();
        }
        far().await == before
    })
    .await;
    assert!(cluster.hosts[1].metric("peer_keys").await > 0);
}

#[tokio::test]
async fn a_stopping_node_turns_unready_first_and_answers_meanwhile() {
    let mut cluster = Cluster::start_with(&[""], |config| config.drain_seconds = 3).await;
    cluster.serve(&cluster.bucket.build(1).wish).await;
    let (mut client, readyz) = (cluster.hosts[0].grpc(), cluster.hosts[0].url("/readyz"));
    let watch = async {
        eventually("unreadiness", async || {
            crate::host::web().get(&readyz).send().await.unwrap().status() == 503
        })
        .await;
        read(&mut client, keys(), To::MinEpoch(0)).await.unwrap();
    };
    tokio::join!(cluster.hosts[0].stop(), watch);
}

#[tokio::test]
async fn a_rolling_restart_fails_no_forwarded_read() {
    let (mut cluster, _) = Cluster::serving().await;
    for node in 0..3 {
        let readers = cluster.readers(&[(node + 1) % 3, (node + 2) % 3]);
        cluster.hosts[node].stop().await;
        cluster.hosts[node].start().await;
        cluster.hosts[node].ready().await;
        readers.finish().await;
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn pages_that_cannot_be_read_go_to_a_replica_instead_of_ending_the_process() {
    let mut cluster = Cluster::start(2).await;
    let built = cluster.bucket.build(1);
    cluster.serve(&built.wish).await;
    let (host, file) = (&cluster.hosts[0], built.manifest.partitions()[0].data);
    fs::File::options().write(true).open(host.file(file)).unwrap().set_len(0).unwrap();
    read_all(host).await.unwrap();
    eventually("the repair", async || is_intact(host, file)).await;
}

#[tokio::test]
async fn what_a_repair_left_beside_a_sound_file_is_deleted() {
    let mut cluster = Cluster::start(1).await;
    let built = cluster.bucket.build(1);
    cluster.serve(&built.wish).await;
    let sound = cluster.hosts[0].file(built.manifest.partitions()[0].data);
    let draft = cluster.hosts[0].options.data.join("partial").join(sound.file_name().unwrap());
    std::fs::write(&draft, "the start").unwrap();
    cluster.serve(&cluster.bucket.build(2).wish).await;
    eventually("the draft to go", async || !draft.exists()).await;
    assert!(sound.exists());
}
