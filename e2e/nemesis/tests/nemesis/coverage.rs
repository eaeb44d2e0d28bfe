use lockstep_nemesis::rules::coverage::{Answered, Embedded, Ways, judge, judge_embedded};

#[test]
fn a_round_without_swaps_or_reads_across_tables_or_on_channels_fails() {
    let mut one = Ways::default();
    one.add(None);
    let enough = Answered { all: 100, across_tables: one.clone(), on_channels: one };
    assert_eq!(judge(1, &enough), None);
    assert!(judge(0, &enough).is_some());
    assert!(judge(1, &Answered { all: 99, ..enough.clone() }).is_some());
    assert!(judge(1, &Answered { across_tables: Ways::default(), ..enough.clone() }).is_some());
    assert!(judge(1, &Answered { on_channels: Ways::default(), ..enough }).is_some());
}

#[test]
fn embedded_readers_must_have_read_across_tables_and_on_a_channel() {
    let enough = Embedded { epochs: 1, epochs_on_channels: 1, snapshots_across_tables: 1, children: None };
    assert_eq!(judge_embedded(enough), None);
    assert!(judge_embedded(Embedded { epochs_on_channels: 0, ..enough }).is_some());
    assert!(judge_embedded(Embedded { snapshots_across_tables: 0, ..enough }).is_some());
    assert!(judge_embedded(Embedded { children: Some(0), ..enough }).is_some());
}
