//! A rollback is known by its digest with its number or its folder, and a number keeps the one that it served with.

use lockstep_rollout::{Change, Reason, Wish};

use super::{Cluster, Wishful, unchecked, wish};
use crate::simulation::Flaw;

const TIMESTAMP: i64 = 1_790_000_000;

fn numbered(number: i64, upload: i64) -> Wish {
    Wish { number, ..wish(upload) }
}

fn demanding(mut wish: Wish) -> Wish {
    wish.tables[0].checks.min_records = Some(1_000);
    wish
}

impl Cluster {
    fn last_swap(&self) -> (i64, Change) {
        let entry = self.world().stores[0].record.history[0].clone();
        (entry.version, entry.change)
    }

    fn predecessor(&self) -> Option<i64> {
        self.world().stores[0].record.predecessors().next().map(|served| served.number)
    }
}

#[test]
fn a_new_build_with_a_lower_number_is_a_push_and_takes_every_check() {
    let mut cluster = Cluster::new();
    for upload in [2, 3, 4] {
        cluster.world().uploads[upload].fields = vec![("id", "number")];
    }
    cluster.apply([numbered(TIMESTAMP, 2)]);
    cluster.world().uploads[3].flaw = Some(Flaw::RenamesKeys);
    let mut shrinking = wish(4);
    shrinking.tables[0].checks.max_shrink_percent = Some(5);
    cluster.world().uploads[4].records = 90;
    for (refused, words) in
        [(wish(3), "lacks 100%"), (shrinking, "maxShrinkPercent"), (wish(5), "is removed")]
    {
        cluster.apply([refused]);
        cluster.assert_stalled(Reason::CheckFailed, words);
    }
    cluster.apply([wish(4)]);
    assert_eq!(cluster.last_swap(), (4, Change::Push));
    cluster.apply([demanding(numbered(TIMESTAMP, 2))]);
    assert_eq!(cluster.last_swap(), (TIMESTAMP, Change::Rollback));
}

#[test]
fn a_digest_that_has_served_skips_the_checks_after_it_has_left_the_nodes_and_under_a_new_number() {
    let mut cluster = Cluster::new();
    (2..5).for_each(|number| cluster.apply([wish(number)]));
    cluster.apply([demanding(wish(1))]);
    assert_eq!(cluster.last_swap(), (1, Change::Rollback));
    cluster.apply([demanding(numbered(7, 2))]);
    assert_eq!(cluster.last_swap(), (7, Change::Rollback));
}

#[test]
fn bytes_that_have_served_are_a_new_build_in_another_folder_under_another_number() {
    let elsewhere = |number, upload| Wish::new(number, format!("s3://c/{upload}"));
    let mut cluster = Cluster::new();
    cluster.apply([wish(2)]);
    cluster.apply([demanding(elsewhere(3, 1))]);
    cluster.assert_stalled(Reason::CheckFailed, "minRecords");
    cluster.apply([elsewhere(3, 1)]);
    assert_eq!(cluster.last_swap(), (3, Change::Push));
    cluster.apply([demanding(elsewhere(2, 2))]);
    assert_eq!(cluster.last_swap(), (2, Change::Rollback));

    cluster.world().uploads[4].records = 0;
    cluster.apply([unchecked(wish(4))]);
    cluster.apply([wish(5)]);
    cluster.apply([elsewhere(6, 4)]);
    cluster.assert_stalled(Reason::CheckFailed, "no records");
}

#[test]
fn a_rollback_shows_no_figures_of_its_earlier_push() {
    let mut cluster = Cluster::new();
    (2..4).for_each(|number| cluster.apply([wish(number)]));
    assert_eq!(cluster.verdict(0).comparisons[""].against, 2);
    for hold in [true, false] {
        cluster.apply([Wish { hold, ..wish(2) }]);
        assert_eq!(cluster.verdict(0).comparisons, [].into());
    }
    assert_eq!(cluster.last_swap(), (2, Change::Rollback));
}

#[test]
fn a_number_keeps_its_digest_for_as_long_as_the_history_has_it() {
    let mut cluster = Cluster::new();
    (2..4).for_each(|number| cluster.apply([wish(number)]));
    assert_eq!(cluster.retained(), [2]);
    for rival in [numbered(1, 4), numbered(1, 4).pinned("sha256:4")] {
        cluster.apply([rival]);
        cluster.assert_stalled(
            Reason::VersionConflict,
            "version 1 already means sha256:1, and this is sha256:4",
        );
    }
    (0..20).for_each(|turn| cluster.apply([wish(2 + turn % 2)]));
    cluster.apply([numbered(1, 4)]);
    assert_eq!(cluster.last_swap(), (1, Change::Push));
}

#[test]
fn the_version_before_is_found_by_the_order_of_the_pushes() {
    let mut cluster = Cluster::new();
    let steps = [
        (numbered(TIMESTAMP, 2), Some(1)),
        (wish(3), Some(TIMESTAMP)),
        (numbered(TIMESTAMP, 2), Some(1)),
        (wish(1), None),
        (wish(4), Some(1)),
    ];
    for (step, before) in steps {
        cluster.apply([step]);
        assert_eq!(cluster.predecessor(), before);
    }
}
