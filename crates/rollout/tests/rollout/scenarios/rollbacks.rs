//! Rollbacks: at once, and for good.

use lockstep_rollout::{Change, Phase, Reason, Rollback, State, Swap, Wish};

use super::{Cluster, Wishful, wish};

/// The data of an upload, built again under another number and in another folder.
fn rebuilt(number: i64, upload: i64) -> Wish {
    Wish::new(number, format!("s3://c/{upload}"))
}

impl Cluster {
    fn after(wishes: impl IntoIterator<Item = Wish>) -> Self {
        let mut cluster = Self::new();
        wishes.into_iter().for_each(|wish| cluster.apply([wish]));
        cluster
    }

    /// As the command does, which takes digests from the status.
    fn try_roll_back(&mut self, to: Option<i64>) -> Option<Rollback> {
        let mut wishes = self.world().stores[0].wishes.clone();
        let known = |(at, wish): (usize, &Wish)| {
            let (mut wish, found) = (wish.clone(), self.verdict(at).tables);
            for table in &mut wish.tables {
                table.digest = found.iter().find(|it| it.name == table.name).map(|it| it.digest.clone());
            }
            wish
        };
        let known: Vec<_> = wishes.iter().enumerate().map(known).collect();
        let (record, now_ms) = {
            let world = self.world();
            (world.stores[0].record.clone(), world.now_ms)
        };
        let rollback = record.roll_back(&known, to, now_ms)?;
        wishes.last_mut().unwrap().bars = Some(rollback.bars.clone());
        self.apply(wishes);
        Some(rollback)
    }

    /// Gives the version that serves afterwards, and those that were barred.
    pub(super) fn roll_back(&mut self, to: Option<i64>) -> (i64, Vec<i64>) {
        let left = self.try_roll_back(to).unwrap().left;
        (self.serving(), left.iter().map(|build| build.version).collect())
    }

    pub(super) fn last_change(&self) -> (Change, Swap) {
        let entry = self.world().stores[0].record.history[0].clone();
        (entry.change, entry.swap)
    }
}

#[test]
fn neither_a_sync_nor_the_same_data_built_again_undoes_a_rollback_and_new_data_goes_through() {
    let mut cluster = Cluster::after([wish(2)]);
    cluster.world().source_is_up = false;
    assert_eq!(cluster.roll_back(None), (1, vec![2]));
    assert_eq!(cluster.last_change(), (Change::Rollback, Swap::Atomic));
    assert_eq!(cluster.store_state(), State::Ready);

    cluster.world().source_is_up = true;
    for again in [wish(2), rebuilt(7, 2), Wish { hold: true, ..rebuilt(8, 2) }] {
        cluster.apply([again]);
        cluster.assert_stalled(Reason::RolledBack, "--to");
        assert_eq!((cluster.serving(), cluster.verdict(0).phase), (1, Phase::Failed));
    }
    cluster.apply([wish(3)]);
    assert_eq!((cluster.serving(), cluster.last_change().0), (3, Change::Push));
    cluster.apply([rebuilt(9, 2)]);
    assert_eq!(cluster.serving(), 3);
}

#[test]
fn naming_a_barred_version_lifts_its_bar_and_bars_nothing() {
    for (chosen, to, change) in [(wish(2), 2, Change::Rollback), (rebuilt(7, 2), 7, Change::Push)] {
        let mut cluster = Cluster::after([wish(2)]);
        cluster.roll_back(None);
        cluster.apply([chosen]);
        assert_eq!(cluster.roll_back(Some(to)), (to, vec![]));
        assert_eq!((cluster.verdict(0).state, cluster.last_change().0), (State::Ready, change));
        assert_eq!(cluster.roll_back(None), (1, vec![to]));
    }
}

#[test]
fn a_rollback_goes_to_the_last_other_data_which_copies_do_not_push_off_the_nodes() {
    let mut cluster = Cluster::after([wish(2), rebuilt(5, 2), rebuilt(6, 2)]);
    assert_eq!(cluster.retained(), [5, 1]);
    cluster.world().source_is_up = false;
    assert_eq!(cluster.roll_back(None), (1, vec![6]));
}

#[test]
fn a_second_rollback_goes_further_back_also_with_an_object_for_each_version() {
    let mut cluster = Cluster::after([wish(2), wish(3)]);
    cluster.apply([wish(1), wish(2), wish(3)]);
    assert_eq!(cluster.roll_back(None), (2, vec![3]));
    assert!(cluster.verdict(1).serving);
    assert_eq!(cluster.roll_back(None), (1, vec![2]));
    assert_eq!(cluster.try_roll_back(None), None);
    assert_eq!(cluster.try_roll_back(Some(9)), None);
    assert_eq!(cluster.roll_back(Some(2)), (2, vec![1]));
}

#[test]
fn during_a_push_a_rollback_calls_it_off_even_before_its_manifest_is_there() {
    let mut cluster = Cluster::after([wish(2)]);
    cluster.world().uploads[3].is_missing = true;
    cluster.apply([wish(3)]);
    assert_eq!(cluster.roll_back(None), (2, vec![3]));
    cluster.world().uploads[3].is_missing = false;
    cluster.wait();
    cluster.assert_stalled(Reason::RolledBack, "`lockstep rollback recs --to 3`");
    assert_eq!(cluster.roll_back(Some(3)), (3, vec![]));
}

#[test]
fn during_a_revert_a_rollback_bars_what_serves_and_not_what_comes() {
    let mut cluster = Cluster::after([wish(2), wish(3), wish(4)]);
    cluster.world().source_is_up = false;
    cluster.apply([wish(1)]);
    let rollback = cluster.try_roll_back(None).unwrap();
    assert_eq!((rollback.goal.version, rollback.left.len(), rollback.left[0].version), (1, 1, 4));
}

#[test]
fn a_rollback_to_a_version_that_is_gone_says_so_and_blocks_no_push() {
    let mut cluster = Cluster::after([wish(2), wish(3)]);
    cluster.world().uploads[1].is_missing = true;
    cluster.0.run_for(60_000).unwrap();
    assert_eq!(cluster.roll_back(Some(1)), (3, vec![3]));
    let State::Reconciling(cause) = cluster.store_state() else { panic!("{:?}", cluster.store_state()) };
    assert!(
        cause.reason == Reason::ManifestMissing && cause.message.contains("back to version 1"),
        "{cause:?}"
    );
    cluster.assert_stalled(Reason::RolledBack, "");
    assert!(cluster.verdict(0).serving);
    cluster.apply([wish(4)]);
    assert_eq!((cluster.serving(), cluster.store_state()), (4, State::Ready));
}

#[test]
fn while_the_good_data_is_refused_under_a_new_number_no_rollback_bars_it() {
    let [mut by_count, mut by_probe] = [rebuilt(5, 1), rebuilt(5, 1)];
    (by_count.tables[0].checks.min_records, by_probe.tables[0].checks.probe_keys) =
        (Some(1_000), vec!["absent".into()]);
    for (refused, to) in [(&by_count, Some(1)), (&by_probe, Some(1)), (&by_probe, None)] {
        let mut cluster = Cluster::after([wish(2), refused.clone()]);
        cluster.assert_stalled(Reason::CheckFailed, "");
        if to.is_none() {
            assert_eq!(cluster.roll_back(None), (2, vec![5]));
        }
        assert_eq!(cluster.roll_back(to), (1, vec![2]));
    }
}

#[test]
fn a_rollback_that_must_fetch_and_a_push_never_block_each_other() {
    for push_is_sound in [true, false] {
        let mut cluster = Cluster::after([wish(2), wish(3)]);
        cluster.0.run_for(60_000).unwrap();
        cluster.world().uploads[1].slow = true;
        cluster.world().uploads[4].corrupt = !push_is_sound;
        assert_eq!(cluster.roll_back(Some(1)), (3, vec![3]));
        cluster.apply([wish(4)]);
        assert_eq!(cluster.store_state() == State::Ready, push_is_sound);
        cluster.world().uploads[1].slow = false;
        cluster.0.run_for(30_000).unwrap();
        assert_eq!(cluster.serving(), if push_is_sound { 4 } else { 1 });
    }
}

#[test]
fn a_rollback_brings_back_no_earlier_count_of_replicas() {
    let with = |replicas, number| wish(number).replicas(replicas);
    let mut cluster = Cluster::after([with(1, 1), with(3, 2)]);
    cluster.roll_back(None);
    assert_eq!(
        cluster.world().stores[0].record.plan.serving.as_ref().unwrap().tables[0].placement.replicas(),
        3
    );
}

#[test]
fn bars_outlast_a_lost_record_while_a_wish_carries_them() {
    let mut cluster = Cluster::after([wish(2)]);
    cluster.roll_back(None);
    cluster.world().replace_record(0, Default::default());
    cluster.wait();
    cluster.assert_stalled(Reason::RolledBack, "");
    assert_eq!(cluster.serving(), 1);
}

#[test]
fn a_rollback_passes_over_a_node_that_is_away_unless_it_has_a_last_replica() {
    for by_hand in [true, false] {
        let mut cluster = Cluster::after([wish(2)]);
        cluster.world().stop(2);
        if by_hand {
            _ = cluster.roll_back(None)
        } else {
            cluster.apply([wish(1)])
        }
        assert_eq!((cluster.serving(), cluster.last_change()), (1, (Change::Rollback, Swap::Unconfirmed)));
        cluster.apply([wish(3)]);
        cluster.assert_waits(Reason::WaitingForNode, "maxUnavailable is 0");
    }
    let alone = |number| wish(number).replicas(1);
    let mut cluster = Cluster::after([alone(1), alone(2)]);
    cluster.world().stop(2);
    cluster.apply([alone(1)]);
    cluster.assert_waits(Reason::WaitingForNode, "has no other replica");
}

#[test]
fn a_lower_retain_frees_the_disk_before_the_push_that_needs_it() {
    let mut cluster = Cluster::after([wish(2)]);
    cluster.world().uploads[3].slow = true;
    cluster.apply([wish(3)]);
    assert_eq!(cluster.retained(), [1]);
    cluster.apply([Wish { retain: 0, ..wish(3) }]);
    assert_eq!((cluster.serving(), cluster.retained()), (2, vec![]));
}

#[test]
fn a_rollback_by_hand_keeps_no_held_version_waiting() {
    let mut cluster = Cluster::after([wish(2)]);
    cluster.roll_back(None);
    assert_eq!(cluster.retained(), [2]);
    cluster.apply([wish(3).held(), wish(4).on("canary"), wish(2)]);
    assert_eq!((cluster.verdict(0).phase, cluster.verdict(0).state), (Phase::Staged, State::Ready));
    assert_eq!((cluster.serving(), cluster.on("canary")), (1, 4));
}

#[test]
fn other_data_under_a_retained_number_is_no_rollback_and_keeps_no_held_version_waiting() {
    let mut cluster = Cluster::after([wish(2)]);
    cluster.apply([rebuilt(1, 5), wish(3).held()]);
    cluster.assert_stalled(Reason::VersionConflict, "version 1 already means");
    assert_eq!((cluster.verdict(1).phase, cluster.verdict(1).state), (Phase::Staged, State::Ready));
}
