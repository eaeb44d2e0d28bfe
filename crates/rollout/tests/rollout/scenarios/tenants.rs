//! A tenant's terms. One replica of any version here takes 6 bytes.

use lockstep_rollout::{Bars, Breach, Phase, Quota, State, Terms, Wish};

use super::wishes::{model, tables};
use super::{Cluster, Wishful, wish};

/// Other stores take 100 bytes, and leave this many.
fn within(left_bytes: u64, wish: Wish) -> Wish {
    let quota = Some(Quota { limit_bytes: 100 + left_bytes, elsewhere_bytes: 100 });
    Wish { terms: Some(Terms { quota, foreign_url: None }), ..wish }
}

fn foreign(wish: Wish) -> Wish {
    Wish { terms: Some(Terms { quota: None, foreign_url: Some("it is not yours".into()) }), ..wish }
}

fn held(number: i64) -> Wish {
    Wish { hold: true, ..wish(number) }
}

impl Cluster {
    fn disk_bytes(&self) -> u64 {
        self.world().stores[0].record.plan.disk_bytes()
    }

    /// For each wish.
    fn breaches(&self) -> Vec<Option<Breach>> {
        let outcome = self.world().stores[0].observer.outcome.clone().unwrap();
        for verdict in &outcome.verdicts {
            assert_eq!(verdict.breach.is_some(), matches!(verdict.state, State::Stalled(_)), "{verdict:?}");
        }
        outcome.verdicts.iter().map(|verdict| verdict.breach).collect()
    }
}

const OVER: Option<Breach> = Some(Breach::Storage);

#[test]
fn a_push_past_the_quota_reaches_no_node_and_a_lower_retain_lets_it_in() {
    let mut cluster = Cluster::new();
    cluster.apply([within(24, wish(2))]);
    let before = cluster.world().stores[0].record.plan.clone();
    assert_eq!((cluster.serving(), cluster.disk_bytes()), (2, 24));

    cluster.apply([within(35, wish(3))]);
    assert_eq!((cluster.breaches(), cluster.verdict(0).phase), (vec![OVER], Phase::Failed));
    assert_eq!(cluster.world().stores[0].record.plan, before);

    cluster.apply([within(35, Wish { retain: 0, ..wish(3) })]);
    assert_eq!((cluster.serving(), cluster.disk_bytes()), (3, 12));
}

#[test]
fn the_same_data_under_another_number_takes_no_more() {
    let mut cluster = Cluster::new();
    cluster.apply([within(12, Wish::new(7, "s3://c/1"))]);
    assert_eq!(
        (cluster.breaches(), cluster.verdict(0).phase, cluster.disk_bytes()),
        (vec![None], Phase::Serving, 12)
    );
}

#[test]
fn what_is_staged_keeps_its_disk_and_a_push_goes_before_a_new_held_version() {
    let mut cluster = Cluster::new();
    cluster.apply([wish(1), held(5)].map(|wish| within(36, wish)));
    cluster.apply([held(4), held(5), wish(2)].map(|wish| within(36, wish)));
    assert_eq!((cluster.serving(), cluster.breaches()), (2, vec![OVER, None, None]));
}

#[test]
fn more_replicas_count_also_for_the_versions_that_would_follow() {
    let mut cluster = Cluster::new();
    cluster.apply([within(17, wish(1).replicas(3))]);
    assert_eq!(
        (cluster.breaches(), cluster.verdict(0).serving, cluster.disk_bytes()),
        (vec![OVER], true, 12)
    );

    cluster.apply([within(35, wish(2).replicas(3))]);
    assert_eq!(cluster.breaches(), [OVER]);
    cluster.apply([within(36, wish(2).replicas(3))]);
    assert_eq!((cluster.serving(), cluster.disk_bytes()), (2, 36));
}

#[test]
fn a_lowered_quota_takes_nothing_away_and_holds_up_no_scaling() {
    let mut cluster = Cluster::new();
    cluster.apply([wish(2), held(3)]);
    cluster.apply([wish(2), held(3)].map(|wish| within(0, wish)));
    assert_eq!((cluster.breaches(), cluster.disk_bytes()), (vec![None, None], 36));
    cluster.world().resize(2);
    cluster.wait();
    assert_eq!(cluster.world().running, 2);
    cluster.apply([within(0, wish(3))]);
    assert_eq!(cluster.serving(), 3);
}

#[test]
fn no_terms_stop_a_rollback_even_if_it_must_fetch() {
    let bare = |number| Wish { retain: 0, ..wish(number) };
    let mut cluster = Cluster::new();
    cluster.apply([bare(2)]);
    cluster.apply([within(0, bare(1))]);
    assert_eq!(cluster.serving(), 1);
    cluster.apply([foreign(bare(2))]);
    assert_eq!(cluster.serving(), 2);

    // By hand, beside a push that is refused.
    let two = wish(2).pinned("sha256:2");
    let bars = Some(Bars { at_ms: 1, to: 1, barred: vec![(&two).into()], ..Bars::default() });
    cluster.apply([within(0, Wish { bars, ..bare(3) })]);
    assert_eq!((cluster.serving(), cluster.breaches()), (1, vec![OVER]));
}

#[test]
fn a_foreign_url_fails_like_any_bad_version_and_never_enters_the_plan() {
    let mut cluster = Cluster::new();
    cluster.apply([wish(1), wish(2)]);
    let before = cluster.world().stores[0].record.plan.clone();
    let moved = Wish::new(2, "s3://c/2").pinned("sha256:2");
    for refused in [wish(3), held(3), moved] {
        let wishes = [wish(if refused.hold { 2 } else { 1 }), foreign(refused)];
        cluster.apply(wishes);
        assert_eq!(cluster.breaches(), [None, Some(Breach::Source)]);
        assert_eq!(cluster.world().stores[0].record.plan, before);
    }
}

#[test]
fn a_rollbacks_annotation_cannot_bring_in_a_url() {
    let mut cluster = Cluster::new();
    let one = wish(1).pinned("sha256:1");
    let bars =
        Some(Bars { at_ms: 1, to: 2, barred: vec![(&one).into(), (&wish(2)).into()], ..Bars::default() });
    cluster.apply([within(100, Wish { bars, ..wish(1) })]);
    assert_eq!((cluster.serving(), cluster.disk_bytes()), (1, 12));
}

#[test]
fn each_table_counts_with_its_own_replicas_and_an_unchanged_one_counts_once() {
    let mut cluster = Cluster::serving_from(within(18, model(1).replicas(1)));
    assert_eq!(cluster.disk_bytes(), 18);
    cluster.apply([within(23, model(2).replicas(1))]);
    assert_eq!(cluster.breaches(), [OVER]);
    cluster.apply([within(24, model(2).replicas(1))]);
    assert_eq!((cluster.serving(), cluster.disk_bytes()), (2, 24));
}

#[test]
fn one_folder_under_two_names_counts_twice_since_each_has_its_own_nodes() {
    let cluster = Cluster::serving_from(within(24, tables(1, &[("items", 1), ("users", 1)])));
    assert_eq!(cluster.disk_bytes(), 24);
}

#[test]
fn a_channels_version_counts_after_the_push_and_its_promotion_takes_no_more() {
    let mut cluster = Cluster::new();
    cluster.apply([wish(3).on("canary"), wish(2)].map(|wish| within(24, wish)));
    assert_eq!((cluster.on("canary"), cluster.breaches()), (2, vec![OVER, None]));
    cluster.apply([wish(3).on("canary"), wish(2)].map(|wish| within(36, wish)));
    cluster.apply([wish(3).on("canary"), wish(2)].map(|wish| within(0, wish)));
    assert_eq!((cluster.on("canary"), cluster.breaches()), (3, vec![None, None]));
    cluster.apply([within(0, wish(3))]);
    assert_eq!((cluster.serving(), cluster.breaches()), (3, vec![None]));
}

#[test]
fn a_foreign_url_reaches_no_channel() {
    let mut cluster = Cluster::new();
    cluster.apply([foreign(wish(2).on("canary")), wish(1)]);
    assert_eq!((cluster.on("canary"), cluster.breaches()), (1, vec![Some(Breach::Source), None]));
}
