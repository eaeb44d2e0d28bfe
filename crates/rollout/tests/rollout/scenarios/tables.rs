//! The tables of a version are staged, checked, committed, held and rolled back as one.

use lockstep_rollout::{Change, Checks, EVERY_NODE, Phase, Pin, Reason, Record, State, Swap, Wish};

use super::wishes::{model, tables};
use super::{Cluster, Wishful, wish};
use crate::simulation::{Flaw, Upload};

/// Both tables are its own.
fn fresh(number: i64) -> Wish {
    tables(number, &[("users", number as usize), ("items", 10 + number as usize)])
}

impl Cluster {
    /// The name and the digest of each table that serves.
    fn tables(&self) -> Vec<String> {
        let tables = self.record().plan.serving.unwrap().tables;
        tables.iter().map(|placed| format!("{} {}", placed.table.name, placed.table.digest)).collect()
    }

    /// The partitions, replicas and nodes of each.
    fn shapes(&self) -> Vec<(u32, u8, u16)> {
        let tables = self.record().plan.serving.unwrap().tables;
        tables
            .iter()
            .map(|it| (it.placement.partitions(), it.placement.replicas(), it.placement.nodes()))
            .collect()
    }

    /// The world must know that the version has consent.
    fn apply_removing(&mut self, wish: Wish) {
        self.world().stores[0].recipes[wish.number as usize].may_remove_tables = true;
        self.apply([Wish { may_remove_tables: true, ..wish }]);
    }
}

#[test]
fn no_table_serves_until_all_are_staged_and_then_all_do_in_one_epoch() {
    let mut cluster = Cluster::serving_from(fresh(1));
    cluster.world().uploads[12].slow = true;
    cluster.apply([fresh(2)]);
    cluster.assert_waits(Reason::Fetching, "0 of 3 nodes are staged");
    assert_eq!(cluster.tables(), ["items sha256:11", "users sha256:1"]);

    cluster.world().uploads[12].slow = false;
    cluster.wait();
    assert_eq!(cluster.tables(), ["items sha256:12", "users sha256:2"]);
    assert_eq!((cluster.record().plan.epoch, cluster.last_change()), (2, (Change::Push, Swap::Atomic)));
}

#[test]
fn a_held_version_is_readable_by_its_number_with_all_its_tables() {
    let mut cluster = Cluster::serving_from(fresh(1));
    cluster.assert_cleared(fresh(2));
    assert_eq!(cluster.world().read(1, 0, Pin::Version(2)), Ok((0, 2)));
    assert_eq!(cluster.serving(), 1);
    assert_eq!(Vec::from_iter(cluster.verdict(0).comparisons.keys()), ["items", "users"]);
}

#[test]
fn one_table_that_fails_refuses_the_version_and_the_status_names_it() {
    type Spoil = fn(&mut Upload);
    let cases: [(Spoil, _, _); 5] = [
        (|it| it.records = 0, Reason::CheckFailed, "table items: the version has no records"),
        (|it| it.content_type = Some("text/plain"), Reason::CheckFailed, "table items: the value schema"),
        (|it| it.flaw = Some(Flaw::RenamesKeys), Reason::CheckFailed, "table items: the version lacks 100%"),
        (|it| it.flaw = Some(Flaw::GoesNull), Reason::CheckFailed, "table items: nulls"),
        (|it| it.corrupt = true, Reason::ChecksumMismatch, "table items: node "),
    ];
    for (spoil, reason, words) in cases {
        let mut cluster = Cluster::serving_from(fresh(1));
        spoil(&mut cluster.world().uploads[12]);
        cluster.apply([fresh(2)]);
        cluster.assert_stalled(reason, words);
        assert_eq!(cluster.tables(), ["items sha256:11", "users sha256:1"]);
    }
}

#[test]
fn a_wait_and_a_loss_name_their_table_too() {
    let mut cluster = Cluster::serving_from(fresh(1));
    cluster.world().uploads[12].is_missing = true;
    cluster.apply([fresh(2)]);
    cluster.assert_waits(Reason::ManifestMissing, "table items: no manifest");
    cluster.apply([fresh(3).replicas(4)]);
    cluster.assert_stalled(Reason::TooFewNodes, "store recs/users has 4 replicas");

    cluster.world().uploads[1].is_missing = true;
    (0..3).for_each(|node| cluster.lose(node, &[1]));
    cluster.apply([fresh(1)]);
    cluster.assert_stalled(Reason::PartitionsLost, "table users: no replica is left");
}

#[test]
fn each_table_has_its_own_checks() {
    let mut cluster = Cluster::serving_from(fresh(1));
    let least = |records| Checks { min_records: Some(records), ..Checks::default() };
    cluster.world().uploads[12].records = 60;
    cluster.apply([fresh(2).checks(least(101))]);
    cluster.assert_stalled(Reason::CheckFailed, "table users: the version has 100 records");
    cluster.apply([fresh(2).checks(Checks { probe_keys: vec!["absent".into()], ..least(100) })]);
    cluster.assert_stalled(Reason::CheckFailed, "table users: the version lacks keys");
    cluster.apply([fresh(2).checks(least(100))]);
    assert_eq!((cluster.serving(), cluster.verdict(0).version.unwrap().records), (2, 160));
}

#[test]
fn each_table_has_its_own_partitions_and_replicas_also_after_scaling() {
    let mut cluster = Cluster::empty();
    cluster.world().uploads[1].partitions = 4;
    let first = model(1).replicas(1).changing(|wish| wish.tables[1].replicas = Some(EVERY_NODE));
    cluster.apply([first]);
    assert_eq!(cluster.shapes(), [(6, 3, 3), (4, 1, 3)]);
    for nodes in [5, 2] {
        cluster.world().resize(nodes);
        cluster.wait();
        assert_eq!(cluster.shapes(), [(6, nodes as u8, nodes), (4, 1, nodes)]);
        assert_eq!((cluster.serving(), cluster.world().running), (1, nodes));
    }
}

#[test]
fn an_unchanged_table_is_neither_fetched_nor_stored_again_also_under_another_name() {
    let mut cluster = Cluster::serving_from(model(1));
    assert_eq!(cluster.fetched(), [1, 10]);
    let files = |cluster: &Cluster| (0..3).map(|node| cluster.world().disk(node).used()).sum::<u32>();
    cluster.apply([model(2)]);
    assert_eq!((cluster.serving(), cluster.fetched(), files(&cluster)), (2, vec![2], 3 * 12));

    cluster.apply_removing(tables(3, &[("users", 10), ("items", 2)]));
    assert_eq!((cluster.serving(), cluster.fetched()), (3, vec![]));
}

#[test]
fn an_unchanged_table_needs_no_source_if_the_wish_gives_its_digest() {
    let mut cluster = Cluster::serving_from(model(1));
    cluster.world().uploads[10].is_missing = true;
    cluster.apply([model(2).changing(|wish| wish.tables[1].digest = Some("sha256:10".into()))]);
    assert_eq!(cluster.serving(), 2);
}

#[test]
fn a_table_may_be_added_and_removing_one_needs_consent_except_in_a_rollback() {
    let mut cluster = Cluster::serving_from(tables(1, &[("users", 1)]));
    cluster.apply([model(2)]);
    assert_eq!(cluster.tables(), ["items sha256:10", "users sha256:2"]);
    let smaller = tables(3, &[("users", 3)]);
    cluster.apply([smaller.clone()]);
    cluster.assert_stalled(
        Reason::CheckFailed,
        "lacks the serving version's table items; set checks.allowSchemaChange",
    );
    cluster.apply([tables(1, &[("users", 1)])]);
    assert_eq!(cluster.last_change().0, Change::Rollback);
    cluster.apply([model(2)]);
    cluster.apply_removing(smaller);
    assert_eq!(cluster.tables(), ["users sha256:3"]);
}

#[test]
fn going_from_a_source_to_tables_needs_consent_and_so_does_going_on_to_a_source() {
    let mut cluster = Cluster::new();
    for (next, words) in
        [(model(2), "it has tables, and the serving one has none"), (wish(3), "table items, users")]
    {
        cluster.apply([next.clone()]);
        cluster.assert_stalled(Reason::CheckFailed, words);
        cluster.apply_removing(next.clone());
        assert_eq!(cluster.serving(), next.number);
    }
}

#[test]
fn a_number_means_all_its_tables() {
    let mut cluster = Cluster::serving_from(model(1));
    for rival in [fresh(1), tables(1, &[("users", 1)]), tables(1, &[("users", 10), ("items", 1)])] {
        cluster.apply([Wish { may_remove_tables: true, ..rival }]);
        cluster.assert_stalled(Reason::VersionConflict, "version 1 already means");
    }
    cluster.apply([tables(1, &[("items", 10), ("users", 1)])]);
    assert_eq!((cluster.verdict(0).phase, cluster.record().plan.epoch), (Phase::Serving, 1));
}

#[test]
fn a_rollback_by_hand_takes_every_table_back_without_the_source() {
    let mut cluster = Cluster::serving_from(fresh(1));
    cluster.apply([fresh(2).replicas(3)]);
    cluster.world().source_is_up = false;
    assert_eq!(cluster.roll_back(None), (1, vec![2]));
    assert_eq!(cluster.tables(), ["items sha256:11", "users sha256:1"]);
    assert_eq!((cluster.shapes(), cluster.store_state()), (vec![(6, 2, 3), (6, 3, 3)], State::Ready));

    cluster.world().source_is_up = true;
    cluster.apply([Wish { number: 7, ..fresh(2) }]);
    cluster.assert_stalled(Reason::RolledBack, "version 2, which has the same data");
    cluster.apply([tables(8, &[("users", 3), ("items", 12)])]);
    assert_eq!(cluster.serving(), 8);
}

#[test]
fn a_rollback_by_hand_finds_the_tables_of_a_version_that_has_left_the_nodes_in_the_history() {
    let mut cluster = Cluster::serving_from(fresh(1));
    (2..4).for_each(|number| cluster.apply([fresh(number)]));
    cluster.world().replace_record(0, Record::default());
    cluster.wait();
    assert_eq!(cluster.retained(), [2]);
    assert_eq!(cluster.roll_back(Some(1)), (1, vec![3]));
    assert_eq!(cluster.tables(), ["items sha256:11", "users sha256:1"]);
}

#[test]
fn a_swap_passes_over_no_node_that_has_the_last_replica_of_any_table() {
    let mut cluster = Cluster::serving_from(model(1));
    cluster.world().stop(2);
    cluster.apply([Wish { max_unavailable: 1, ..model(2).replicas(1) }]);
    cluster.assert_waits(Reason::WaitingForNode, "of table users has no other replica");
}

#[test]
fn the_replicas_of_a_table_that_is_only_retained_hold_up_no_scaling() {
    let mut cluster = Cluster::serving_from(model(1).changing(|wish| wish.tables[1].replicas = Some(3)));
    cluster.apply_removing(tables(2, &[("users", 2)]));
    cluster.world().resize(2);
    cluster.wait();
    assert_eq!((cluster.retained(), cluster.store_state()), (vec![1], State::Ready));
    assert_eq!(cluster.world().running, 2);
}

#[test]
fn peers_that_need_an_unchanged_table_do_not_wait_for_a_node_that_is_refilling_it() {
    let mut cluster = Cluster::serving_from(model(1).changing(|wish| wish.tables[1].replicas = Some(1)));
    cluster.lose(2, &[1, 10]);
    cluster.apply([Wish { max_unavailable: 1, ..model(2) }]);
    assert_eq!(cluster.record().plan.serving.unwrap().version.number, 2);
}

#[test]
fn a_table_that_was_rolled_back_does_not_return_beside_another_that_changes() {
    let nightly = |number, users, items| tables(number, &[("users", users), ("items", items)]);
    let mut cluster = Cluster::serving_from(nightly(1, 1, 11));
    cluster.apply([nightly(2, 2, 11)]);
    assert_eq!(cluster.roll_back(None), (1, vec![2]));

    cluster.apply([nightly(3, 2, 13)]);
    let State::Stalled(cause) = cluster.verdict(0).state else { panic!("{:?}", cluster.verdict(0)) };
    assert_eq!((cause.reason, cluster.serving()), (Reason::RolledBack, 1));
    assert!(cause.message.contains("version 2, whose table users this one has too"), "{}", cause.message);

    cluster.apply([nightly(4, 4, 13)]);
    assert_eq!(cluster.serving(), 4);
    cluster.apply([nightly(5, 2, 15)]);
    assert_eq!(cluster.serving(), 4);
    assert_eq!(cluster.roll_back(Some(5)), (5, vec![]));
}

#[test]
fn a_rollback_of_two_tables_bars_neither_alone() {
    let nightly = |number, users, items| tables(number, &[("users", users), ("items", items), ("lists", 10)]);
    let mut cluster = Cluster::serving_from(nightly(1, 1, 11));
    cluster.apply([nightly(2, 2, 12)]);
    cluster.roll_back(None);
    cluster.apply([nightly(3, 3, 12)]);
    assert_eq!(cluster.serving(), 3);
}

#[test]
fn two_tables_that_have_each_others_data_need_consent() {
    let mut cluster = Cluster::serving_from(fresh(1));
    let swapped = tables(2, &[("users", 11), ("items", 1)]);
    cluster.apply([swapped.clone()]);
    let State::Stalled(cause) = cluster.verdict(0).state else { panic!("{:?}", cluster.verdict(0)) };
    assert!(cause.message.contains("the tables items and users have each other's data"), "{}", cause.message);
    assert_eq!(cluster.serving(), 1);
    cluster.apply_removing(swapped);
    assert_eq!(cluster.serving(), 2);
}
