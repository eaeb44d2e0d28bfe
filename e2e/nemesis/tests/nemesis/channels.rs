use std::time::Duration;

use lockstep_nemesis::data::{CANARY, Channel, NEVER_PROMOTED, Question, REFUSED, Shape, Store, VACANT};
use lockstep_nemesis::findings::Kind;
use lockstep_nemesis::rules::answers::{Context, Seen, judge};
use lockstep_nemesis::rules::order::{History, Read, judge_commit};
use lockstep_nemesis::wire::Origin;
use lockstep_rollout::{Change, HistoryEntry, Kept, Record, Swap};

use crate::resources::placed;

fn entry(epoch: u64, version: i64, channel: Channel, change: Change) -> HistoryEntry {
    let (url, digest, tables) = Default::default();
    let channel = Some(channel.into()).filter(|_| !channel.is_empty());
    HistoryEntry {
        epoch,
        version,
        url,
        digest,
        tables,
        channel,
        snapshot: None,
        change,
        swap: Swap::Atomic,
        at_ms: 0,
    }
}

/// Version 1 serves, and 3 goes on a channel and is taken off. Then 5 goes on it and is promoted, and 7 is pushed.
/// The plan is seen only in these epochs.
fn history(seen_in: &[u64]) -> History {
    let steps = [
        (entry(1, 1, "", Change::Push), 1, None),
        (entry(2, 3, CANARY, Change::Push), 1, Some(3)),
        (entry(3, 3, CANARY, Change::Closed), 1, None),
        (entry(4, 5, CANARY, Change::Push), 1, Some(5)),
        (entry(5, 5, "", Change::Push), 5, None),
        (entry(6, 7, "", Change::Push), 7, None),
        (entry(7, 7, "", Change::Rebalance), 7, None),
    ];
    let (mut record, mut history) = (Record::default(), History::default());
    let kept = |number| Kept::new(number, vec![placed("", "d")]);
    for (entry, serving, on_channel) in steps {
        (record.plan.epoch, record.plan.serving) = (entry.epoch, Some(kept(serving)));
        record.plan.channels = on_channel.map(|number| (CANARY.into(), kept(number))).into_iter().collect();
        record.history.insert(0, entry);
        if seen_in.contains(&record.plan.epoch) {
            history.note(&record);
        }
    }
    history
}

/// Takes one second.
fn read(second: u64, version: i64, epoch: u64) -> Read {
    let (started, ended) = (Duration::from_secs(second), Duration::from_secs(second + 1));
    let origin = Origin { version, epoch, is_unconfirmed: false };
    Read { node: Some(0), started, ended, min_epoch: 0, origin, may_be_unfenced: false }
}

fn verdict(mut history: History, reads: &[(Channel, Read)]) -> Vec<Kind> {
    reads.iter().for_each(|&(channel, read)| history.add(channel, read));
    history.judge(&[]).into_iter().map(|(kind, _)| kind).collect()
}

#[test]
fn an_epoch_gives_each_channel_one_version_whether_or_not_its_plan_was_seen() {
    for seen_in in [&[1, 2, 3, 4, 5, 6, 7][..], &[7]] {
        let verdict =
            |channel, version, epoch| verdict(history(seen_in), &[(channel, read(0, version, epoch))]);
        for (version, epoch) in [(1, 1), (3, 2), (1, 3), (5, 4), (5, 5), (7, 6), (7, 7)] {
            assert_eq!(verdict(CANARY, version, epoch), []);
        }
        for channel in ["", VACANT] {
            assert_eq!(verdict(channel, 1, 2), []);
            assert_eq!(verdict(channel, 3, 2), [Kind::ChannelLeaked]);
        }
        for (version, epoch) in [(1, 2), (3, 3), (1, 5), (5, 7)] {
            assert_eq!(verdict(CANARY, version, epoch), [Kind::NotCommitted]);
        }
    }
}

#[test]
fn a_channel_that_outlives_its_promotion_is_found_once_a_plan_has_shown_it_closed() {
    let late = [(CANARY, read(0, 5, 6))];
    assert_eq!(verdict(history(&[7]), &late), []);
    assert_eq!(verdict(history(&[5, 7]), &late), [Kind::NotCommitted]);
}

#[test]
fn the_readers_of_all_channels_share_one_order_of_epochs() {
    let verdict = |reads: &[(Channel, Read)]| verdict(history(&[7]), reads);
    assert_eq!(verdict(&[("", read(0, 1, 3)), (CANARY, read(2, 3, 2))]), [Kind::OldEpochAfterNew]);
    assert_eq!(verdict(&[(CANARY, read(0, 3, 2)), ("", read(2, 1, 1))]), [Kind::OldEpochAfterNew]);
    assert_eq!(verdict(&[(CANARY, Read { min_epoch: 3, ..read(0, 3, 2) })]), [Kind::EpochFell]);
}

#[test]
fn the_values_of_a_version_that_is_never_promoted_are_only_for_its_channel_and_for_a_pin() {
    let verdict = |version, context| {
        let (table, question) = (Store(3).first_table(), Question::Value("2".into(), Shape::Whole));
        let items = vec![(table, question.clone(), table.answer(version, &question))];
        judge(&Seen { store: table.store, origins: Vec::new(), items }, context).map(|(kind, _)| kind)
    };
    let on = |channel| Context { channel, ..Context::default() };
    assert_eq!(verdict(NEVER_PROMOTED, on(CANARY)), None);
    assert_eq!(verdict(NEVER_PROMOTED, Context { pinned: Some(NEVER_PROMOTED), ..on("") }), None);
    assert_eq!(verdict(NEVER_PROMOTED, on("")), Some(Kind::ChannelLeaked));
    assert_eq!(verdict(NEVER_PROMOTED, on(VACANT)), Some(Kind::ChannelLeaked));
    assert_eq!(verdict(REFUSED, on(CANARY)), Some(Kind::RefusedVersionServed));
}

#[test]
fn a_commit_is_judged_though_nobody_reads_it() {
    let verdict = |version, channel, change, is_barred| {
        judge_commit(&entry(2, version, channel, change), is_barred).map(|(kind, _)| kind)
    };
    assert_eq!(verdict(NEVER_PROMOTED, CANARY, Change::Push, false), None);
    assert_eq!(verdict(3, CANARY, Change::Closed, true), None);
    assert_eq!(verdict(NEVER_PROMOTED, "", Change::Push, false), Some(Kind::ChannelLeaked));
    assert_eq!(verdict(REFUSED, CANARY, Change::Push, false), Some(Kind::RefusedVersionServed));
    assert_eq!(verdict(3, CANARY, Change::Push, true), Some(Kind::RefusedVersionServed));
}
