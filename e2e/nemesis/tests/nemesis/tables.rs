use lockstep_nemesis::data::{EXTRA, GOES_NULL, ITEMS, LOSES_KEYS, Question, Shape, Store, TAGS, USERS};
use lockstep_nemesis::findings::Kind;
use lockstep_nemesis::rules::answers::{Context, Seen, judge};
use lockstep_nemesis::wire::Origin;

const STORE: Store = Store(3);

/// A read of one key, which names no version.
fn read(name: &str, version: i64, shape: Shape) -> Seen {
    let (table, question) = (STORE.table(name), Question::Value("2".into(), shape));
    let answer = table.answer(version, &question);
    Seen { store: STORE, origins: Vec::new(), items: vec![(table, question, answer)] }
}

fn naming(version: i64, epoch: u64, read: Seen) -> Seen {
    Seen { origins: vec![Origin { version, epoch, is_unconfirmed: false }], ..read }
}

fn verdict(reads: impl IntoIterator<Item = Seen>) -> Vec<Kind> {
    let context = Context { is_redis: true, ..Context::default() };
    Seen::by_store(reads).iter().filter_map(|seen| judge(seen, context)).map(|(kind, _)| kind).collect()
}

#[test]
fn two_tables_from_two_versions_are_found_whatever_the_transform() {
    for shape in [Shape::Whole, Shape::Field, Shape::Items, Shape::Bytes] {
        assert_eq!(verdict([read(USERS, 3, shape), read(ITEMS, 3, shape)]), []);
        assert_eq!(verdict([read(USERS, 3, shape), read(ITEMS, 5, shape)]), [Kind::MixedVersions]);
    }
}

#[test]
fn an_unchanged_table_goes_only_with_the_versions_that_share_it() {
    let with_tags = |users, tags| verdict([read(USERS, users, Shape::Whole), read(TAGS, tags, Shape::Whole)]);
    assert_eq!(with_tags(3, 1), []);
    assert_eq!(with_tags(5, 1), [Kind::MixedVersions]);
}

#[test]
fn reads_of_one_request_that_name_two_versions_or_epochs_are_found_though_their_values_fit() {
    let tags = |version, epoch| naming(version, epoch, read(TAGS, 1, Shape::Whole));
    assert_eq!(verdict([tags(1, 4), tags(1, 4)]), []);
    assert_eq!(verdict([tags(1, 4), tags(3, 4)]), [Kind::MixedVersions]);
    assert_eq!(verdict([tags(1, 4), tags(1, 5)]), [Kind::MixedVersions]);
}

#[test]
fn two_stores_in_one_request_have_a_version_each() {
    let (table, question) = (Store(2).table(USERS), Question::Value("2".into(), Shape::Whole));
    let items = vec![(table, question.clone(), table.answer(5, &question))];
    let other = Seen { store: table.store, origins: Vec::new(), items };
    assert_eq!(verdict([naming(3, 1, read(USERS, 3, Shape::Whole)), naming(5, 2, other)]), []);
}

#[test]
fn a_value_of_another_table_is_a_wrong_answer_whatever_the_transform() {
    for shape in [Shape::Whole, Shape::Field, Shape::Items, Shape::Bytes] {
        let mut swapped = read(ITEMS, 3, shape);
        swapped.items[0].0 = STORE.table(USERS);
        assert_eq!(verdict([swapped]), [Kind::WrongAnswer]);
    }
}

#[test]
fn a_table_that_answers_for_a_version_that_lacks_it_is_found() {
    let extra = || read(EXTRA, 7, Shape::Whole);
    assert_eq!(verdict([naming(7, 1, extra())]), []);
    assert_eq!(verdict([naming(5, 1, extra())]), [Kind::MixedVersions]);
    assert_eq!(verdict([read(USERS, 5, Shape::Whole), extra()]), [Kind::MixedVersions]);
}

#[test]
fn the_default_store_never_answers_for_a_table() {
    let mut borrowed = read(EXTRA, 7, Shape::Whole);
    borrowed.items[0].2 = Store::DEFAULT.first_table().value(1, "s03/extra:2", Shape::Whole);
    assert_eq!(verdict([borrowed]), [Kind::WrongStore]);
}

#[test]
fn the_sound_tables_of_a_refused_version_may_not_serve_either() {
    assert_eq!(STORE.table(ITEMS).records(LOSES_KEYS).count(), 1);
    assert!(STORE.table(USERS).records(LOSES_KEYS).count() > 60);
    assert_eq!(verdict([read(USERS, GOES_NULL, Shape::Whole)]), [Kind::RefusedVersionServed]);
}
