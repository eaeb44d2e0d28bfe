//! Input with two readings stops the build, and each flag that the error names gives one.

use std::sync::Arc;

use arrow_array::{ArrayRef, Float64Array, Int32Array, RecordBatch, StringArray};
use lockstep_builder::{Nulls, Quotes, Types, encode_batch};

use crate::typed::table;
use crate::*;

fn with(change: impl Fn(&mut Reading)) -> Reading {
    let mut reading = by(&["id"], &["v"]);
    change(&mut reading);
    reading
}

#[test]
fn what_may_be_a_databases_escape_needs_a_word_on_escapes() {
    let scratch = Scratch::new();
    let escaped = with(|it| it.quotes = Some(Quotes::Escapes));
    for (separator, cell, decoded) in [
        ('\t', r"a\nb", "a\nb"),
        ('\t', r"it\'s", "it's"),
        ('\t', r#"{"t": "say \\"hi\\""}"#, r#"{"t": "say \"hi\""}"#),
        ('\t', r#"["a\\nb"]"#, r#"["a\nb"]"#),
        ('|', r"\N", "null"),
        ('|', r"c\\d", r"c\d"),
    ] {
        let text = format!("id{separator}v\n1{separator}{cell}\n");
        expect_words(&scratch.refusal("in", &text, &with(|_| {})), &["line 2", "--escapes", "--no-escapes"]);
        assert_eq!(scratch.read("in", &text, &with(|it| it.no_escapes = true)), records([("1", cell)]));
        assert_eq!(scratch.read("in", &text, &escaped), records([("1", decoded)]));
    }
}

#[test]
fn backslashes_that_no_database_wrote_need_no_flag() {
    let scratch = Scratch::new();
    for cells in [[r"C:\new", r"C:\Docs"], [r#"["a\n"]"#, "b"], [r#"{"a":"\u00e9"}"#, r"a\tb"]] {
        let text = format!("id\tv\n1\t{}\n2\t{}\n", cells[0], cells[1]);
        assert_eq!(scratch.read("in.tsv", text, &with(|_| {})), records([("1", cells[0]), ("2", cells[1])]));
    }
    assert_eq!(scratch.read("in.tsv", "id\tv\tunused\n1\ta\t\\N\n", &with(|_| {})), records([("1", "a")]));

    scratch.write("both/a.tsv", "id\tv\n1\tC:\\Docs\n");
    scratch.write("both/b.tsv", "id\tv\n2\ta\\nb\n");
    expect_words(
        &scratch.build("both", &with(|_| {})).unwrap_err().to_string(),
        &["b.tsv line 2", "--escapes"],
    );
}

#[test]
fn text_keys_that_were_floats_need_a_word_on_their_spelling() {
    let (scratch, keys) = (Scratch::new(), ["7", "5.0", "-30.00", "1e+05", "1.0E7", "nan"]);
    let lines = |line: fn(&str) -> String| keys.map(line).concat();
    for bytes in [
        format!("id,v\n{}", lines(|key| format!("{key},a\n"))).into_bytes(),
        lines(|key| format!("{{\"id\":\"{key}\",\"v\":\"a\"}}\n")).into_bytes(),
        parquet_of(
            &RecordBatch::try_from_iter(
                [("id", keys), ("v", ["a"; 6])]
                    .map(|(name, cells)| (name, Arc::new(StringArray::from(cells.to_vec())) as ArrayRef)),
            )
            .unwrap(),
        ),
    ] {
        expect_words(&scratch.refusal("in", &bytes, &with(|_| {})), &["--integer-keys", "--literal-keys"]);
        let integers = ["7", "5", "-30", "100000", "10000000", "nan"];
        assert_eq!(
            scratch.read("in", &bytes, &with(|it| it.columns.integer_keys = true)),
            records(integers.map(|key| (key, "a")))
        );
        assert_eq!(
            scratch.read("in", &bytes, &with(|it| it.columns.literal_keys = true)),
            records(keys.map(|key| (key, "a")))
        );
    }
    expect_words(
        &scratch.refusal("in.csv", "a,b\neu,5\nus,6.0\n", &by(&["a", "b"], &[])),
        &["line 3", "--integer-keys"],
    );
}

#[test]
fn keys_such_as_versions_and_words_need_no_flag() {
    for keys in [["1.0", "2.0", "2.1"], ["1.0", "the", "1e+05"], ["10.0.0.0", "007.0", "12e34"]] {
        let found = Scratch::new().read("in.csv", format!("id\n{}\n", keys.join("\n")), &by(&["id"], &[]));
        assert_eq!(found, records(keys.map(|key| (key, "{}"))));
    }
}

#[test]
fn a_key_that_is_missing_or_has_lost_its_digits_is_a_bad_row() {
    let scratch = Scratch::new();
    for (key, cause) in [
        ("", "null"),
        ("1.23457E+15", "lost its digits"),
        ("1E+15", "lost"),
        ("\"1,23457E+15\"", "lost"),
        ("1.23457e+06", "lost"),
    ] {
        let text = format!("id,v\n1234567,a\n{key},b\n");
        for reading in [with(|_| {}), with(|it| it.columns.integer_keys = true)] {
            expect_words(&scratch.refusal("in.csv", &text, &reading), &["line 3", cause, "--literal-keys"]);
        }
        let found = scratch.read("in.csv", &text, &with(|it| it.columns.literal_keys = true));
        assert_eq!(found, records([("1234567", "a"), (key.trim_matches('"'), "b")]));
    }
    assert_eq!(scratch.read("in.csv", "id,v\n\"\",a\n", &with(|_| {})), records([("", "a")]));
}

#[test]
fn a_null_among_text_needs_a_word_on_nulls() {
    let (scratch, json) = (Scratch::new(), "{\"id\":0,\"v\":null}\n{\"id\":1,\"v\":\"null\"}\n");
    for bytes in [json.into(), table(StringArray::from(vec![None, Some("null")]))] {
        for types in [None, Types::new([("v", "string")]).ok()] {
            let reading = |nulls| with(|it| (it.columns.nulls, it.columns.types) = (nulls, types.clone()));
            expect_words(
                &scratch.refusal("in", &bytes, &reading(None)),
                &[" 1: ", "--nulls skip", "--nulls keep"],
            );
            assert_eq!(scratch.read("in", &bytes, &reading(Some(Nulls::Skip))), records([("1", "null")]));
            assert_eq!(
                scratch.read("in", &bytes, &reading(Some(Nulls::Keep))),
                records([("0", "null"), ("1", "null")])
            );
        }
    }
}

#[test]
fn a_null_among_json_values_needs_no_flag_and_may_be_skipped() {
    let (scratch, floats) = (Scratch::new(), table(Float64Array::from(vec![None, Some(f64::NAN)])));
    assert_eq!(scratch.read("in", floats, &with(|_| {})), records([("0", "null"), ("1", "NaN")]));
    let skipping = with(|it| {
        (it.columns.nulls, it.columns.types) = (Some(Nulls::Skip), Types::new([("v", "list<int8>")]).ok())
    });
    assert_eq!(scratch.read("in", "id,v\n0,\n1,[]\n", &skipping), records([("1", "[]")]));
}

#[test]
fn batches_that_are_encoded_apart_come_to_the_same_refusal() {
    let [mut null, text] = [None, Some("a")].map(|value| {
        let columns: [(_, ArrayRef); 2] =
            [("id", Arc::new(Int32Array::from(vec![1]))), ("v", Arc::new(StringArray::from(vec![value])))];
        encode_batch(&RecordBatch::try_from_iter(columns).unwrap(), &with(|_| {}).columns, |_, _| {})
            .unwrap()
            .1
    });
    assert_eq!((null.refusal(), text.refusal()), (None, None));
    null.add(text);
    expect_words(null.refusal().unwrap(), &["--nulls"]);
}

#[test]
fn a_null_among_quoted_cells_is_read_by_the_flags_that_its_refusal_names() {
    let (scratch, text) = (Scratch::new(), "id,v\n\"1\",\"a\\\"\\\nb\"\n\"2\",\\N\n\"3\",\"\\N\"\n");
    let mut reading = Reading { quotes: Some(Quotes::Backslash), ..by(&["id"], &[]) };
    let refusal = scratch.refusal("in.csv", text, &reading);
    expect_words(&refusal, &["line 4", r"--null-text '\N'", "--quotes backslash"]);
    assert!(!refusal.contains("--escapes"));
    reading.null_text = Some(r"\N".into());
    let expected = [("1", r#"{"v":"a\"\nb"}"#), ("2", r#"{"v":null}"#), ("3", r#"{"v":"\\N"}"#)];
    assert_eq!(scratch.read("in.csv", text, &reading), records(expected));
}

#[test]
fn quotes_that_a_writer_may_have_meant_otherwise_need_a_word_on_quotes() {
    let (scratch, quoting) = (Scratch::new(), |quotes| with(move |it| it.quotes = Some(quotes)));
    let inches = "id\tv\n1\t\"open\n2\t12\"\n";
    expect_words(
        &scratch.refusal("in.tsv", inches, &with(|_| {})),
        &["line 2", "--quotes none", "--quotes double"],
    );
    assert_eq!(
        scratch.read("in.tsv", inches, &quoting(Quotes::None)),
        records([("1", "\"open"), ("2", "12\"")])
    );
    assert_eq!(scratch.read("in.tsv", inches, &quoting(Quotes::Double)), records([("1", "open\n2\t12")]));
    assert_eq!(scratch.read("in.tsv", "id\tv\n1\t\"a\nb\"\n", &with(|_| {})), records([("1", "a\nb")]));

    let (name, path) = ("part-00000-0a-c000.csv", "id,v\n1,\"C:\\\\x,y\"\n");
    expect_words(&scratch.refusal(name, path, &with(|_| {})), &["--quotes backslash", "--quotes double"]);
    assert_eq!(scratch.read(name, path, &quoting(Quotes::Backslash)), records([("1", r"C:\x,y")]));
    assert_eq!(scratch.read("in.csv", path, &with(|_| {})), records([("1", r"C:\\x,y")]));
}

#[test]
fn a_row_that_lacks_its_lone_value_has_a_null_one() {
    let (scratch, text) = (Scratch::new(), "{\"id\":1}\n{\"id\":2,\"v\":\"a\"}\n");
    expect_words(&scratch.refusal("in", text, &with(|_| {})), &["--nulls skip"]);
    assert_eq!(
        scratch.read("in", text, &with(|it| it.columns.nulls = Some(Nulls::Skip))),
        records([("2", "a")])
    );
    expect_words(&scratch.refusal("in", text, &by(&["id"], &["w"])), &["no column \"w\""]);
}
