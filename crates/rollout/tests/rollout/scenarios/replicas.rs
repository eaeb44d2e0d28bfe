//! Missing replicas: what status says of them, and how a restart treats them.

use lockstep_rollout::{EVERY_NODE, Phase, Progress, Reason, Shrink, State};

use super::{Cluster, Wishful, wish};

impl Cluster {
    /// The node restarts with an empty volume.
    fn wipe(&self, node: u16) {
        let mut world = self.world();
        world.stop(node);
        world.wipe(node);
        world.start(node);
    }

    fn outdated(&self) -> Vec<u16> {
        self.world().pods().iter().filter(|pod| !pod.is_latest).map(|pod| pod.node).collect()
    }

    fn missing_replicas(&self) -> u8 {
        self.world().stores[0].observer.outcome.as_ref().unwrap().store.missing_replicas
    }
}

#[test]
fn a_version_with_no_replica_left_is_not_ready_until_its_source_is_back() {
    let mut cluster = Cluster::new();
    cluster.world().source_is_up = false;
    (0..3).for_each(|node| cluster.wipe(node));
    cluster.wait();
    cluster.assert_stalled(Reason::PartitionsLost, "6 of version 1's 6 partitions: node ");
    assert_eq!((cluster.verdict(0).phase, cluster.missing_replicas()), (Phase::Failed, 0));

    cluster.world().source_is_up = true;
    cluster.wait();
    assert_eq!((cluster.verdict(0).state, cluster.verdict(0).is_incomplete), (State::Ready, false));
}

#[test]
fn a_node_that_is_down_leaves_a_version_ready_even_with_one_replica() {
    let mut cluster = Cluster::new();
    cluster.apply([wish(1).replicas(1)]);
    cluster.world().stop(1);
    cluster.wait();
    assert_eq!((cluster.verdict(0).state, cluster.missing_replicas()), (State::Ready, 0));
}

#[test]
fn a_restart_spares_the_nodes_that_cover_for_a_ready_one_whose_refill_failed() {
    let mut cluster = Cluster::new();
    cluster.world().stop(0);
    cluster.world().node(0).disk.files[0] = 0;
    cluster.world().node(0).disk.writes_fail_until_ms = u64::MAX;
    cluster.world().witness_loss(0);
    cluster.world().start(0);
    cluster.wait();
    assert_eq!(cluster.world().unreadiness(0), None);
    assert_eq!((cluster.verdict(0).state, cluster.missing_replicas()), (State::Ready, 1));

    cluster.world().template += 1;
    cluster.wait();
    assert_eq!(cluster.outdated(), [1, 2]);
    let why = cluster.world().restart_waits.clone().unwrap();
    assert!(why.starts_with("node 2 must stay for store recs") && why.ends_with("node 0 lacks it"), "{why}");

    cluster.world().cure(0);
    (0..2).for_each(|_| cluster.wait());
    assert_eq!((cluster.outdated(), cluster.missing_replicas()), (vec![], 0));
}

#[test]
fn neither_a_store_with_one_replica_nor_a_lost_one_holds_up_a_restart() {
    for is_lost in [false, true] {
        let mut cluster = Cluster::new();
        match is_lost {
            true => cluster.world().lose_store(0),
            false => cluster.apply([wish(1).replicas(1)]),
        }
        cluster.wait();
        cluster.world().template += 1;
        (0..2).for_each(|_| cluster.wait());
        assert_eq!(cluster.outdated(), [0; 0]);
    }
}

#[test]
fn a_copy_on_every_node_follows_the_cluster_up_and_down() {
    let mut cluster = Cluster::new();
    cluster.apply([wish(2).replicas(EVERY_NODE)]);
    for nodes in [3, 5, 1, 4] {
        cluster.world().resize(nodes);
        cluster.wait();
        let plan = cluster.world().stores[0].record.plan.clone();
        assert_eq!((cluster.serving(), cluster.world().running), (2, nodes));
        assert!(
            plan.tables().all(|placed| placed.placement.rows().all(|row| row.len() == usize::from(nodes)))
        );
    }
}

#[test]
fn a_replica_count_that_cannot_be_met_holds_up_no_scaling() {
    let mut cluster = Cluster::new();
    cluster.apply([wish(1).replicas(9)]);
    cluster.world().quota = 3;
    cluster.world().resize(4);
    cluster.wait();
    assert!(matches!(cluster.store_state(), State::Reconciling(_)), "a stall would be the whole cluster's");
    cluster.world().quota = 4;
    for nodes in [4, 2] {
        cluster.world().resize(nodes);
        cluster.wait();
        assert!(cluster.world().stores[0].record.fits(nodes));
        cluster.assert_stalled(Reason::TooFewNodes, "9 replicas");
    }
}

#[test]
fn a_scale_up_whose_pod_never_comes_holds_up_no_push() {
    let mut cluster = Cluster::new();
    cluster.world().quota = 3;
    cluster.world().resize(4);
    cluster.apply([wish(2)]);
    assert_eq!(cluster.serving(), 2);
    cluster.assert_waits(Reason::WaitingForNode, "node 3 is not scheduled");

    cluster.world().quota = 4;
    cluster.wait();
    assert!(cluster.world().stores[0].record.fits(4));
}

#[test]
fn no_node_goes_until_those_that_stay_have_heard_of_the_move() {
    let mut cluster = Cluster::new();
    let report = |cluster: &Cluster| {
        Some(cluster.world().process(0).unwrap().followers[0].report(0, |_, _| Progress::Staged, |_, _| true))
    };
    let before = report(&cluster);
    cluster.world().resize(2);
    cluster.wait();
    let (after, record) = (report(&cluster), cluster.record());
    let may_shrink =
        |reports: &[_]| Shrink { nodes: 2 }.check_store("recs", Some((&record, true)), reports).is_ok();
    assert!(!may_shrink(&[after.clone(), before.clone(), after.clone()]));
    assert!(may_shrink(&[after.clone(), after, before]));
}
