//! A copy that follows a channel, or stays on a version.

use std::time::Duration;

use lockstep_client::{ErrorKind, Store};
use lockstep_embedded::{Embed, EmbeddedStore};
use lockstep_nemesis::harness::{Cluster, wait_for};
use lockstep_proto::v1::{Pin, WaitForVersionsRequest};

use super::model::{comes_to_hold, copy, manifest, push_tables, reaches, read, remote};
use super::{folder, follows, kill_nodes, listing, version_of};
use crate::faults::scene::{STORE, eventually, push, run, start, verdict};

fn serving_users(nodes: u16) -> Cluster {
    let cluster = start(nodes, &[]);
    push_tables(&cluster, 1, &[("users", 1)], "");
    cluster
}

/// In a file of its own.
fn offer(cluster: &Cluster, version: i64, more: &str) {
    cluster.save(&format!("offer-{version}"), &manifest(cluster, version, &[("users", version)], more));
}

fn copy_in(cluster: &Cluster, name: &str, store: Store) -> EmbeddedStore {
    copy(&store, &cluster.folder().join(name), &[]).unwrap()
}

#[test]
fn a_copy_follows_its_channel_and_the_serving_version_while_that_has_none() {
    let cluster = serving_users(2);
    let canary = copy_in(&cluster, "canary", remote(&cluster, None).channel("canary"));
    let plain = copy_in(&cluster, "plain", remote(&cluster, None));
    let mut last_epoch = 0;
    let mut expect = |on_channel: Option<i64>, serving| {
        let epoch = cluster.wait_until_on_channel(STORE, "canary", on_channel).plan.epoch;
        assert!(epoch > std::mem::replace(&mut last_epoch, epoch));
        for (local, version) in [(&canary, on_channel.unwrap_or(serving)), (&plain, serving)] {
            eventually("the epoch", || local.status().origin.is_some_and(|it| it.epoch == epoch));
            assert_eq!((read(local, "users"), local.status().is_local), ((version, version), true));
        }
    };
    expect(None, 1);
    offer(&cluster, 3, "channel: canary");
    expect(Some(3), 1);
    push_tables(&cluster, 2, &[("users", 2)], "");
    expect(Some(3), 2);
    cluster.delete("offer-3");
    expect(None, 2);
    offer(&cluster, 4, "channel: canary");
    expect(Some(4), 2);
    offer(&cluster, 4, "");
    expect(None, 4);
}

#[test]
fn a_copy_fetches_ahead_only_what_its_own_readers_may_get() {
    let cluster = serving_users(1);
    let mut grpc = run(lockstep_nemesis::wire::grpc(cluster.port(0))).unwrap();
    let mut next_on = |channel: &str| {
        let pin = Some(Pin { channel: channel.into(), ..Pin::default() });
        let request = WaitForVersionsRequest { store: STORE.into(), pin, ..Default::default() };
        let next = run(grpc.wait_for_versions(request)).unwrap().into_inner().next;
        let plan = cluster.record(STORE).unwrap().plan;
        plan.kept().find(|kept| kept.version.digest == next).map(|kept| kept.version.number)
    };
    offer(&cluster, 2, "checks: {probeKeys: [absent]}");
    wait_for("the refusal", || verdict(&cluster, STORE, 2, "CheckFailed"));
    eventually("the node to hear of it", || next_on("").is_none());

    offer(&cluster, 3, "channel: canary, hold: true");
    eventually("the channel's next version", || next_on("canary") == Some(3));
    assert_eq!((next_on(""), next_on("other")), (None, None));
    let _copies = [("plain", ""), ("canary", "canary")]
        .map(|(name, channel)| copy_in(&cluster, name, remote(&cluster, None).channel(channel)));
    comes_to_hold(&cluster, &cluster.folder().join("canary"), &["users 1", "users 3"]);

    offer(&cluster, 4, "hold: true");
    comes_to_hold(&cluster, &cluster.folder().join("plain"), &["users 1", "users 4"]);
    assert_eq!((next_on("canary"), next_on("other")), (Some(3), Some(4)));
    offer(&cluster, 3, "channel: canary");
    eventually("the way back to be next", || next_on("canary") == Some(1));
}

#[test]
fn a_pinned_copy_stays_on_its_version_until_the_nodes_drop_it() {
    let cluster = start(1, &[("graceSeconds", 0)]);
    push(&cluster, STORE, 1, "");
    let store = remote(&cluster, None).version(1);
    let local = run(async { store.embed(folder(&cluster)) }).unwrap();
    // The cluster's answer has an epoch, which must not keep the copy from answering.
    assert_eq!(version_of(&local), 1);
    follows(&local, 1);
    push(&cluster, STORE, 2, "");
    run(local.wait_until_local(Duration::from_secs(60))).unwrap();
    assert_eq!((version_of(&local), local.status().origin.unwrap().epoch), (1, 0));
    assert_eq!(listing(&cluster, "manifests").len(), 1);

    push(&cluster, STORE, 3, "retain: 0");
    eventually("the refusal", || run(local.get("a")).is_err_and(|it| it.kind() == ErrorKind::UnknownVersion));
    eventually("the files to go", || listing(&cluster, "files").is_empty());
}

#[test]
fn a_copy_that_is_pinned_to_a_held_version_takes_that_numbers_new_data() {
    let mut cluster = start(1, &[("graceSeconds", 0)]);
    push_tables(&cluster, 1, &[("users", 1)], "");
    offer(&cluster, 2, "hold: true");
    let local = copy_in(&cluster, "held", remote(&cluster, None).version(2));
    assert_eq!(read(&local, "users"), (2, 2));
    cluster.delete("offer-2");
    eventually("the version to go", || cluster.record(STORE).unwrap().plan.held.is_empty());
    cluster.save("again", &manifest(&cluster, 2, &[("users", 7)], "hold: true"));
    comes_to_hold(&cluster, &cluster.folder().join("held"), &["users 7"]);
    reaches(&local, 2);
    kill_nodes(&mut cluster);
    assert_eq!(read(&copy_in(&cluster, "held", remote(&cluster, None).version(2)), "users"), (2, 7));
}

#[test]
fn a_folder_is_refused_to_a_reader_of_other_tables_or_of_another_channel_or_version() {
    let cluster = serving_users(1);
    let store = remote(&cluster, None);
    let choices = [
        store.clone(),
        store.table("users"),
        store.table("items"),
        store.clone().channel("canary"),
        store.clone().channel("other"),
        store.table("users").channel("canary"),
        store.clone().version(1),
        store.clone().version(2),
        run(store.snapshot()).unwrap(),
    ];
    for (first, keeper) in choices.iter().enumerate() {
        let folder = cluster.folder().join(format!("copy-{first}"));
        let _keeper = run(async { keeper.embed(&folder) }).unwrap();
        for (second, other) in choices.iter().enumerate() {
            let refusal = run(async { other.embed(&folder) }).err().map(|error| error.to_string());
            assert_eq!(refusal.is_some(), first != second, "{first} and {second}");
            assert!(refusal.is_none_or(|refusal| refusal.contains("a folder of its own")));
        }
    }
}
