//! Tables and channels wait until every node understands them. The world complains if an old node hears of either.

use lockstep_rollout::{Reason, Wish};

use super::wishes::model;
use super::{Cluster, Wishful, wish};
use crate::simulation::Flaw;

impl Cluster {
    fn of_earlier_release() -> Self {
        let cluster = Self::empty();
        cluster.world().upgrade_template = 1;
        cluster
    }

    fn upgrade(&mut self) {
        self.world().template = 1;
        (0..2).for_each(|_| self.wait());
    }
}

#[test]
fn a_version_with_tables_waits_with_its_reason_and_serves_after_the_upgrade() {
    let mut cluster = Cluster::of_earlier_release();
    cluster.apply([model(1)]);
    cluster.assert_waits(Reason::WaitingForUpgrade, "node 0 runs a release without tables");
    cluster.upgrade();
    assert_eq!(cluster.serving(), 1);
}

#[test]
fn a_channel_waits_for_the_last_old_node_and_holds_up_no_push() {
    let mut cluster = Cluster::of_earlier_release();
    cluster.apply([wish(1)]);
    (0..2).for_each(|node| cluster.world().node(node).is_old = false);
    cluster.apply([wish(3).on("canary"), wish(2)]);
    cluster.assert_waits(Reason::WaitingForUpgrade, "node 2 runs a release without channels");
    assert_eq!((cluster.on("canary"), cluster.record().format()), (2, 1));
    cluster.upgrade();
    assert_eq!((cluster.on("canary"), cluster.record().format()), (3, 2));
}

#[test]
fn a_version_that_has_served_does_not_slip_onto_a_channel_during_a_rollback() {
    let mut cluster = Cluster::of_earlier_release();
    (1..3).for_each(|number| cluster.apply([wish(number).replicas(1)]));
    cluster.world().uploads[1].slow = true;
    cluster.lose(2, &[1]);
    cluster.apply([wish(2).replicas(1).on("canary"), wish(1).replicas(1)]);
    cluster.assert_waits(Reason::WaitingForUpgrade, "without channels");
}

#[test]
fn a_silent_node_counts_as_it_did_when_all_last_answered() {
    let canary = Wish { max_unavailable: 1, ..wish(2).on("canary") };
    let mut upgraded = Cluster::new();
    upgraded.world().stop(2);
    upgraded.apply([canary.clone(), wish(1)]);
    assert_eq!(upgraded.on("canary"), 2);

    let mut upgrading = Cluster::of_earlier_release();
    upgrading.apply([wish(1)]);
    upgrading.world().stop(2);
    (0..2).for_each(|node| upgrading.world().node(node).is_old = false);
    upgrading.apply([canary, wish(1)]);
    upgrading
        .assert_waits(Reason::WaitingForNode, "node 2, which has yet to say that its release has channels");
}

#[test]
fn old_nodes_that_drop_a_refusal_from_the_plan_change_nothing() {
    let mut cluster = Cluster::of_earlier_release();
    cluster.world().uploads[2].flaw = Some(Flaw::GoesNull);
    (1..3).for_each(|number| cluster.apply([wish(number)]));
    let refused = cluster.record();
    cluster.wait();
    assert_eq!(refused.plan.refused, [2].into());
    assert_eq!(cluster.record(), refused);
}

#[test]
fn a_staged_version_that_waits_for_its_channel_says_nothing_of_a_silent_node() {
    let canary = Wish { max_unavailable: 1, ..wish(2).on("canary") };
    let mut cluster = Cluster::of_earlier_release();
    cluster.apply([wish(2).held(), wish(1)]);
    cluster.apply([canary, wish(1)]);
    cluster.world().stop(2);
    (0..2).for_each(|node| cluster.world().node(node).is_old = false);
    cluster.wait();
    cluster.assert_waits(Reason::WaitingForNode, "node 2, which has yet to say");
}
