//! `--latest-by`.

use lockstep_builder::{Duplicates, Nulls};

use crate::*;

pub fn latest(mut reading: Reading) -> Reading {
    reading.columns.latest_by = Some("at".into());
    reading
}

fn by_time() -> Reading {
    latest(by(&["id"], &["v"]))
}

#[test]
fn numbers_and_times_are_ordered_by_what_they_mean() {
    let numbers = "-1e30 -100 -99.5 -99 -10 -9 -0.25 -0.2 0 1e-40 0.2 0.25 007 9 10 99 99.5 1e2 \
                   9007199254740992 9007199254740993";
    let local =
        "1969-12-31T23:59:59.5 1970-01-01 2024-02-29T09:00 2024-02-29T09:00:00.25 2024-02-29T09:00:00.3";
    let instants =
        "2024-02-29T12:00:00+05:30 2024-02-29T09:00:00Z 2024-02-29T09:00:00.5Z 2024-02-29T02:00:00-08:00";
    for series in [numbers, local, instants] {
        let (cells, mut text, mut expected) =
            (Vec::from_iter(series.split(' ')), "id,v,at\n".to_owned(), Vec::new());
        for (one, other) in (0..cells.len()).flat_map(|one| (0..cells.len()).map(move |other| (one, other))) {
            text +=
                &format!("k{one}-{other},{one},{}\nk{one}-{other},{other},{}\n", cells[one], cells[other]);
            expected.push((format!("k{one}-{other}"), one.max(other).to_string()));
        }
        assert_eq!(Scratch::new().read("log.csv", text, &by_time()), records(expected));
    }
}

#[test]
fn rows_that_have_no_order_stop_the_build() {
    for (rows, words) in [
        ("a,1,5\na,2,5.0", "line 2 and {} line 3: its newest rows differ"),
        ("a,1,5\na,2,", "one is null"),
        ("a,1,NULL\na,2,\n", "duplicate key"),
        ("a,1,5\na,2,2024-02-29", "one has a number"),
        ("a,1,2024-02-29T09:00Z\na,2,2024-02-29T10:00", "only one has a time zone"),
        ("a,1,02/03/2024", "\"02/03/2024\" is neither a number nor a time"),
    ] {
        let scratch = Scratch::new();
        let refusal = scratch.refusal("log.csv", format!("id,v,at\n{rows}"), &by_time());
        expect_words(&refusal, &[&words.replace("{}", &scratch.path("log.csv"))]);
    }
    for (name, text) in [("a.csv", "id,v,when\na,1,5"), ("a.jsonl", r#"{"id":"a","v":1,"when":5}"#)] {
        expect_words(&Scratch::new().refusal(name, text, &by_time()), &["no column \"at\"", "when"]);
    }
}

#[test]
fn what_does_not_decide_a_key_stops_nothing() {
    let text = "id,v,at\nrepeated,1,5\nrepeated,1,5\nalone,2,\ntied,3,1\ntied,4,1\ntied,5,2\n";
    let expected = records([("repeated", "1"), ("alone", "2"), ("tied", "5")]);
    assert_eq!(Scratch::new().read("log.csv", text, &by_time()), expected);
    let lines =
        "{\"id\":\"alone\",\"v\":2}\n{\"id\":\"a\",\"v\":5,\"at\":9}\n{\"at\":1,\"id\":\"a\",\"v\":4}\n";
    assert_eq!(Scratch::new().read("log.jsonl", lines, &by_time()), records([("alone", "2"), ("a", "5")]));
}

#[test]
fn duplicates_settles_a_tie() {
    let scratch = Scratch::new();
    let input = scratch.write("log.csv", "id,v,at\na,1,5\na,2,5\na,3,4\n");
    for (duplicates, value) in [(Duplicates::First, "1"), (Duplicates::Last, "2")] {
        let options = Options { duplicates, ..options() };
        let report =
            build_files(&scratch.output(), std::slice::from_ref(&input), &by_time(), &options).unwrap();
        assert_eq!((records_of(&report.url), report.duplicates_dropped), (records([("a", value)]), 2));
    }
}

#[test]
fn a_skipped_null_that_is_newest_leaves_no_older_value() {
    let mut reading = by_time();
    reading.columns.nulls = Some(Nulls::Skip);
    let row = |(id, value, at)| format!("{{\"id\":\"{id}\",\"v\":{value},\"at\":{at}}}\n");
    let rows = [("gone", "\"x\"", 1), ("gone", "null", 2), ("back", "null", 1), ("back", "\"y\"", 2)];
    assert_eq!(Scratch::new().read("log.jsonl", rows.map(row).concat(), &reading), records([("back", "y")]));
}
