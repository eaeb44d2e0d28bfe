use lockstep_nemesis::data::{HELD, Question, REFUSED, Shape, Store, Table};
use lockstep_nemesis::findings::Kind;
use lockstep_nemesis::rules::answers::{Context, Item, Seen, judge, judge_failure};
use lockstep_nemesis::wire::{Failure, Origin};
use tonic::Code;

const STORE: Store = Store(7);
const TABLE: Table = Table { store: STORE, name: "" };
const PLAIN: Context = Context { pinned: None, channel: "", may_be_gone: false, is_redis: false };
const REDIS: Context = Context { is_redis: true, ..PLAIN };

fn item(version: i64, question: Question) -> Item {
    let answer = TABLE.answer(version, &question);
    (TABLE, question, answer)
}

fn value(version: i64, key: &str) -> Item {
    item(version, Question::Value(key.into(), Shape::Whole))
}

fn verdict(named: Option<i64>, items: &[Item], context: Context) -> Option<Kind> {
    let origins = Vec::from_iter(named.map(|version| Origin { version, epoch: 1, is_unconfirmed: false }));
    judge(&Seen { store: STORE, origins, items: items.into() }, context).map(|(kind, _)| kind)
}

#[test]
fn an_answer_from_one_good_version_passes() {
    let items =
        [value(3, "2"), value(3, "3"), item(3, Question::Length("9".into())), item(3, Question::Records)];
    assert_eq!(items[1].2, None);
    assert_eq!(verdict(Some(3), &items, PLAIN), None);
    assert_eq!(verdict(None, &items, REDIS), None);
}

#[test]
fn two_versions_in_one_answer_are_found_whether_or_not_it_names_one() {
    for named in [Some(3), Some(5), None] {
        assert_eq!(verdict(named, &[value(3, "2"), value(5, "4")], REDIS), Some(Kind::MixedVersions));
        for other in [Question::Length("2".into()), Question::Exist(vec!["3".into()])] {
            assert_eq!(verdict(named, &[value(3, "2"), item(5, other)], REDIS), Some(Kind::MixedVersions));
        }
    }
}

#[test]
fn every_transform_leaves_enough_to_tell_the_version() {
    for shape in [Shape::Whole, Shape::Field, Shape::Items, Shape::Bytes] {
        let items = [item(5, Question::Value("2".into(), shape))];
        assert_eq!(verdict(Some(5), &items, PLAIN), None);
        assert_eq!(verdict(Some(3), &items, PLAIN), Some(Kind::MixedVersions));
    }
}

#[test]
fn a_pin_that_is_ignored_is_found() {
    let pinned = Context { pinned: Some(5), ..PLAIN };
    assert_eq!(verdict(Some(3), &[value(3, "2")], pinned), Some(Kind::MixedVersions));
}

#[test]
fn a_refused_or_held_version_may_answer_only_a_pin() {
    for version in [REFUSED, HELD] {
        let items = [value(version, "1")];
        assert_eq!(verdict(Some(version), &items, PLAIN), Some(Kind::RefusedVersionServed));
        assert_eq!(verdict(None, &items, REDIS), Some(Kind::RefusedVersionServed));
        assert_eq!(verdict(Some(version), &items, Context { pinned: Some(version), ..PLAIN }), None);
    }
}

#[test]
fn a_damaged_value_a_hidden_key_and_a_short_scan_are_wrong_answers() {
    let question = || Question::Value("2".into(), Shape::Whole);
    for (question, answer) in
        [(question(), Some("\0".into())), (question(), None), (Question::Records, Some("9".into()))]
    {
        assert_eq!(
            verdict(Some(3), &[value(3, "4"), (TABLE, question, answer)], PLAIN),
            Some(Kind::WrongAnswer)
        );
    }
}

#[test]
fn the_default_store_never_answers_for_another_even_if_that_was_removed() {
    let borrowed = Store::DEFAULT.first_table().value(1, "s07:2", Shape::Whole);
    let items = [(TABLE, Question::Value("2".into(), Shape::Whole), borrowed)];
    assert_eq!(verdict(None, &items, REDIS), Some(Kind::WrongStore));
    assert_eq!(verdict(None, &items, Context { may_be_gone: true, ..REDIS }), Some(Kind::WrongStore));
    assert_eq!(verdict(None, &items, Context { may_be_gone: true, ..PLAIN }), Some(Kind::WrongAnswer));
}

#[test]
fn a_count_from_the_default_store_is_not_taken_for_a_refused_version() {
    // Each good version lacks one of these keys, and the default store has them all.
    let items = [item(REFUSED, Question::Exist(["1", "3", "5", "7"].map(String::from).into()))];
    assert_eq!(verdict(None, &items, REDIS), Some(Kind::WrongStore));
}

#[test]
fn a_valid_read_may_be_put_off_but_not_turned_down() {
    let is_found = |code, words: &str, context| {
        judge_failure(&Failure::Refused(code, words.into()), context, false).is_some()
    };
    assert!(!is_found(Code::Unavailable, "", PLAIN) && !is_found(Code::ResourceExhausted, "", PLAIN));
    assert!(
        is_found(Code::InvalidArgument, "", PLAIN) && is_found(Code::Unknown, "ERR no such store", REDIS)
    );
    assert!(is_found(Code::NotFound, "", PLAIN) && is_found(Code::FailedPrecondition, "", PLAIN));
    assert!(!is_found(Code::NotFound, "", Context { may_be_gone: true, ..PLAIN }));
    assert!(!is_found(Code::FailedPrecondition, "", Context { pinned: Some(1), ..PLAIN }));
    assert!(judge_failure(&Failure::Malformed(String::new()), PLAIN, false).is_some());
}
