//! A version on a channel serves those who ask for it, and nobody else.

use lockstep_rollout::{Change, Checks, Lane, Phase, Pin, Reason, Record, State, Swap, Wish, fetches};

use super::wishes::model;
use super::{Cluster, Wishful, wish, with_flaw};
use crate::simulation::Flaw;

fn canary(number: i64) -> Wish {
    wish(number).on("canary")
}

impl Cluster {
    /// Version 1 serves, and the first wish has version 5 on its channel.
    fn with_canary() -> Self {
        let mut cluster = Self::new();
        cluster.apply([canary(5), wish(1)]);
        assert_eq!(cluster.readers(), (1, 5));
        cluster
    }

    /// What readers get without the channel, and with it.
    fn readers(&self) -> (i64, i64) {
        (self.serving(), self.on("canary"))
    }

    /// The version, the change and whether it was of a channel; the latest first.
    fn history(&self) -> Vec<(i64, Change, bool)> {
        self.record().history.iter().map(|it| (it.version, it.change, it.channel.is_some())).collect()
    }

    fn refused(&self) -> Vec<i64> {
        self.record().plan.refused.into_iter().collect()
    }
}

#[test]
fn only_those_who_ask_for_a_channel_get_its_version_and_any_other_name_gets_the_serving_one() {
    let mut cluster = Cluster::new();
    assert_eq!(cluster.readers(), (1, 1));
    cluster.apply([canary(5), wish(3).on("trial"), wish(1)]);
    assert_eq!(["", "canary", "trial", "other"].map(|channel| cluster.on(channel)), [1, 5, 3, 1]);
    let verdict = cluster.verdict(0);
    assert_eq!((verdict.phase, verdict.is_on_channel, verdict.serving), (Phase::OnChannel, true, false));
    assert_eq!((cluster.record().plan.epoch, cluster.record().swap()), (3, Some(Swap::Atomic)));
    assert_eq!(cluster.world().divergence(), None);
}

#[test]
fn a_channels_version_is_checked_against_the_serving_one_and_a_refusal_leaves_its_readers_where_they_are() {
    let mut cluster = with_flaw(Flaw::RenamesKeys);
    cluster.apply([canary(2), wish(1)]);
    cluster.assert_stalled(Reason::CheckFailed, "lacks 100%");
    assert_eq!((cluster.readers(), cluster.refused()), ((1, 1), vec![2]));
    assert_eq!(cluster.record().plan.bound_for, [(2, "canary".into())].into());

    cluster.apply([canary(3), wish(1)]);
    cluster.apply([canary(2), wish(1)]);
    assert_eq!((cluster.readers(), cluster.verdict(0).comparisons[""].against), ((1, 3), 1));
}

#[test]
fn a_channel_waits_until_a_version_serves() {
    let mut cluster = Cluster::empty();
    cluster.apply([canary(2)]);
    cluster.assert_waits(Reason::NothingServes, "apply one without a channel first");
    cluster.apply([canary(2), wish(1)]);
    assert_eq!(cluster.readers(), (1, 2));
}

#[test]
fn later_pushes_and_rollbacks_leave_a_channel_alone_even_if_it_would_fail_its_checks_by_now() {
    let mut cluster = Cluster::with_canary();
    cluster.world().uploads[7].fields = vec![("id", "number")];
    cluster.apply([canary(5), wish(7)]);
    assert_eq!((cluster.readers(), cluster.verdict(0).state), ((7, 5), State::Ready));
    assert_eq!(cluster.roll_back(None), (1, vec![7]));
    assert_eq!((cluster.readers(), cluster.verdict(0).phase), ((1, 5), Phase::OnChannel));
}

#[test]
fn the_highest_version_of_a_channel_that_is_not_held_takes_it() {
    let mut cluster = Cluster::with_canary();
    cluster.apply([canary(5), canary(6).held(), wish(1)]);
    assert_eq!((cluster.readers(), cluster.verdict(1).phase), ((1, 5), Phase::Staged));
    cluster.apply([canary(5), canary(6), wish(1)]);
    assert_eq!((cluster.readers(), cluster.verdict(0).phase), ((1, 6), Phase::Superseded));
    assert_eq!((cluster.history()[0], cluster.retained()), ((6, Change::Push, true), vec![]));
}

#[test]
fn removing_the_channel_promotes_a_version_in_one_epoch_with_no_fetch() {
    let mut cluster = Cluster::serving_from(model(1));
    cluster.apply([model(5).on("canary"), model(1)]);
    assert_eq!(cluster.fetched(), [1, 5, 10]);
    cluster.world().source_is_up = false;
    cluster.apply([model(5), model(1)]);
    assert_eq!((cluster.readers(), cluster.fetched(), cluster.retained()), ((5, 5), vec![], vec![1]));
    assert_eq!(
        cluster.history(),
        [(5, Change::Push, false), (5, Change::Push, true), (1, Change::Push, false)]
    );
    assert_eq!(cluster.record().plan.channels, [].into());
}

#[test]
fn a_promotion_that_waits_leaves_the_channels_readers_on_its_version() {
    let mut cluster = Cluster::with_canary();
    cluster.world().stop(2);
    cluster.apply([wish(5)]);
    cluster.assert_waits(Reason::WaitingForNode, "node 2");
    assert_eq!(cluster.readers(), (1, 5));
}

#[test]
fn a_promotion_that_gives_way_to_a_rollback_leaves_them_there_too() {
    let mut cluster = Cluster::with_canary();
    cluster.apply([canary(5), wish(2)]);
    let rollback = cluster.record().roll_back(&[wish(2).pinned("sha256:2")], None, 1).unwrap();
    cluster.apply([Wish { bars: Some(rollback.bars), ..wish(5) }]);
    assert_eq!(
        cluster.history()[..3],
        [(5, Change::Push, false), (1, Change::Rollback, false), (2, Change::Push, false)]
    );
}

#[test]
fn a_promotion_is_checked_against_what_serves_by_then() {
    let mut cluster = Cluster::with_canary();
    cluster.world().uploads[2].fields = vec![("id", "number")];
    cluster.apply([canary(5), wish(2)]);
    // The world knows nothing of fields, and would take it for a sound version that is sent back.
    cluster.world().uploads[5].flaw = Some(Flaw::DropsField);
    cluster.apply([wish(5), wish(2)]);
    cluster.assert_stalled(Reason::CheckFailed, r#""id" is removed"#);
    assert_eq!(cluster.readers(), (2, 2));
}

#[test]
fn a_version_that_loses_its_channel_and_is_not_the_highest_is_superseded() {
    let mut cluster = Cluster::with_canary();
    cluster.apply([canary(5), wish(7)]);
    cluster.apply([wish(5), wish(7)]);
    assert_eq!((cluster.readers(), cluster.verdict(0).phase), ((7, 7), Phase::Superseded));
}

#[test]
fn deleting_it_sends_its_readers_back_and_frees_its_files_also_while_a_node_is_away() {
    let mut cluster = Cluster::with_canary();
    cluster.world().stop(2);
    cluster.apply([wish(1)]);
    assert_eq!((cluster.readers(), cluster.history()[0]), ((1, 1), (5, Change::Closed, true)));
    cluster.world().start(2);
    cluster.wait();
    assert_eq!(cluster.world().litter(), None);
}

#[test]
fn a_restored_record_closes_no_channel_before_it_has_heard_from_the_nodes() {
    let mut cluster = Cluster::with_canary();
    let backup = cluster.record();
    cluster.apply([Wish { retain: 0, ..wish(5) }]);
    (0..3).for_each(|node| cluster.world().stop(node));
    cluster.world().replace_record(0, backup.clone());
    cluster.apply([]);
    assert_eq!(cluster.record().plan.epoch, backup.plan.epoch);
    (0..3).for_each(|node| cluster.world().start(node));
    cluster.wait();
    assert_eq!(cluster.readers(), (5, 5));
}

#[test]
fn a_lost_record_gets_its_channels_back_from_the_nodes() {
    let mut cluster = Cluster::with_canary();
    cluster.world().source_is_up = false;
    cluster.world().replace_record(0, Record::default());
    cluster.wait();
    assert_eq!((cluster.readers(), cluster.record().plan.epoch), ((1, 5), 2));
    assert_eq!(cluster.world().divergence(), None);
}

#[test]
fn a_rollback_takes_barred_data_off_its_channel_too() {
    let mut cluster = Cluster::with_canary();
    cluster.apply([canary(5), wish(5)]);
    assert_eq!(cluster.roll_back(None), (1, vec![5]));
    cluster.assert_stalled(Reason::RolledBack, "--to 5");
    assert_eq!(cluster.readers(), (1, 1));
}

#[test]
fn what_was_only_on_a_channel_has_not_served_and_its_number_stays_taken() {
    let mut cluster = Cluster::with_canary();
    cluster.apply([wish(1)]);
    assert_eq!(cluster.record().roll_back(&[wish(1)], Some(5), 1), None);
    cluster.apply([wish(5).checks(Checks { min_records: Some(101), ..Checks::default() })]);
    cluster.assert_stalled(Reason::CheckFailed, "minRecords");
    cluster.apply([Wish { number: 5, ..wish(6) }]);
    cluster.assert_stalled(Reason::VersionConflict, "version 5 already means sha256:5");
}

#[test]
fn a_channels_version_moves_with_the_cluster_and_keeps_its_own_replicas() {
    let mut cluster = Cluster::new();
    cluster.apply([canary(5).replicas(1), wish(1)]);
    for nodes in [5, 2] {
        cluster.world().resize(nodes);
        cluster.wait();
        assert_eq!((cluster.readers(), cluster.world().divergence()), ((1, 5), None));
    }
}

#[test]
fn a_channels_history_pushes_no_swap_out() {
    let mut cluster = Cluster::new();
    (0..25).for_each(|turn| cluster.apply([canary(2 + turn % 2), wish(1)]));
    assert_eq!((cluster.history().len(), cluster.history()[20]), (21, (1, Change::Push, false)));
}

#[test]
fn the_plan_says_which_versions_are_refused_until_they_pass_or_go() {
    let probing =
        |key: &str, wish: Wish| wish.checks(Checks { probe_keys: vec![key.into()], ..Checks::default() });
    let mut cluster = Cluster::new();
    cluster.apply([probing("absent", wish(2)), probing("absent", wish(3).held()), wish(4).held()]);
    let follower = cluster.world().process(1).unwrap().followers[0].clone();
    assert_eq!(follower.instruction().plan.refused, [2, 3].into());
    assert_eq!(cluster.world().read(1, 0, Pin::Version(2)), Ok((0, 2)));

    (0..3).for_each(|node| cluster.world().node(node).ignores_checks_until_ms = u64::MAX);
    (0..5).for_each(|_| cluster.wait());
    cluster.assert_waits(Reason::WaitingForNode, "gives no sample");
    assert_eq!(cluster.refused(), [2, 3]);

    (0..3).for_each(|node| cluster.world().cure(node));
    cluster.apply([wish(2), Wish { number: 3, ..wish(6).held() }]);
    (0..3).for_each(|_| cluster.wait());
    assert_eq!((cluster.serving(), cluster.refused()), (2, vec![]));
}

#[test]
fn a_push_passes_over_a_node_as_its_own_wish_allows_also_if_a_channel_has_the_version() {
    let mut cluster = Cluster::with_canary();
    cluster.world().stop(2);
    cluster.apply([canary(5), Wish { max_unavailable: 1, ..wish(5) }]);
    assert_eq!(cluster.readers(), (5, 5));
}

#[test]
fn a_channels_version_is_fetched_as_a_push_is_and_not_behind_what_is_held() {
    let mut cluster = Cluster::new();
    (2..4).for_each(|upload| cluster.world().uploads[upload].slow = true);
    cluster.apply([canary(2), wish(3).held()]);
    let follower = cluster.world().process(0).unwrap().followers[0].clone();
    let lanes: Vec<_> = fetches(&follower).iter().map(|(lane, want)| (want.number, *lane)).collect();
    assert_eq!(lanes, [(1, Lane::Urgent), (2, Lane::Push), (3, Lane::Background)]);
}

#[test]
fn a_record_has_the_later_format_while_a_version_only_waits_for_its_channel() {
    let mut cluster = Cluster::new();
    cluster.apply([
        canary(2).checks(Checks { probe_keys: vec!["absent".into()], ..Checks::default() }),
        wish(1),
    ]);
    assert_eq!((cluster.readers(), cluster.record().format()), ((1, 1), 2));
}
