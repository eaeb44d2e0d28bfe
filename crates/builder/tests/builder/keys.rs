use std::sync::Arc;

use arrow_array::*;

use crate::*;

fn literally(mut reading: Reading) -> Reading {
    reading.columns.literal_keys = true;
    reading
}

fn table(keys: impl Array + 'static) -> Vec<u8> {
    parquet_of(&RecordBatch::try_from_iter([("id", Arc::new(keys) as ArrayRef)]).unwrap())
}

fn decimal(unscaled: i128) -> Vec<u8> {
    table(Decimal128Array::from(vec![unscaled]).with_precision_and_scale(30, 2).unwrap())
}

fn json(key: &str) -> Vec<u8> {
    format!("{{\"id\": {key}}}").into()
}

#[test]
fn a_whole_number_is_integer_text_whatever_its_type_and_the_build_says_so() {
    let cases = [
        (table(Float64Array::from(vec![-3.0])), "-3", "-3.0"),
        (table(Float64Array::from(vec![-0.0])), "0", "-0.0"),
        (table(Float64Array::from(vec![9007199254740991.0])), "9007199254740991", "9007199254740991.0"),
        (table(Float32Array::from(vec![16777215.0])), "16777215", "16777215.0"),
        (decimal(100_000_000_000_000_000_000_000), "1000000000000000000000", "1000000000000000000000.00"),
        (json("5.0"), "5", "5.0"),
        (json("-1.50E+2"), "-150", "-1.50E+2"),
        (json("1200e-2"), "12", "1200e-2"),
        (json("0.0e999999999999"), "0", "0.0e999999999999"),
    ];
    let scratch = Scratch::new();
    for (bytes, key, literal) in cases {
        scratch.write("in", &bytes);
        let report = scratch.build("in", &by(&["id"], &["id"])).unwrap();
        assert_eq!(records_of(&report.url), records([(key, literal)]));
        expect_words(&report.notes.concat(), &["1 of 1 keys", "--literal-keys"]);
        assert_eq!(
            scratch.read("in", &bytes, &by(&["id", "id"], &[])),
            records([(format!("{key}:{key}"), "{}")])
        );
        assert_eq!(scratch.read("in", bytes, &literally(by(&["id"], &[]))), records([(literal, "{}")]));
    }
}

#[test]
fn other_keys_stay_as_they_are_with_no_note() {
    let cases = [
        (table(Float64Array::from(vec![0.5])), "0.5"),
        (decimal(110), "1.10"),
        (json("123456789012345678901234567890"), "123456789012345678901234567890"),
        (json("1e-999999999999"), "1e-999999999999"),
        (json("true"), "true"),
        (json(r#""NaN", "v": NaN"#), "NaN"),
        (json(r#""[1]""#), "[1]"),
    ];
    let scratch = Scratch::new();
    for (bytes, key) in cases {
        scratch.write("in", bytes);
        let report = scratch.build("in", &by(&["id"], &[])).unwrap();
        assert_eq!((records_of(&report.url).into_keys().next(), report.notes), (Some(key.into()), vec![]));
    }
}

#[test]
fn what_no_reader_would_ask_for_is_refused_with_its_column() {
    let cases = [
        (table(Float64Array::from(vec![9007199254740992.0])), "too large to be exact"),
        (table(Float32Array::from(vec![-16777216.0])), "too large to be exact"),
        (json("1.2345678901234568e+18"), "too large to be exact"),
        (json("1e999999999999"), "too large to be exact"),
        (table(Float32Array::from(vec![f32::NAN])), "null"),
        (json("NaN"), "null"),
        (json("-Infinity"), "infinite"),
        (json(r#"{"0": 1, "1": 2}"#), r#"orient="records""#),
        (json("[1, 2]"), "a list"),
    ];
    let scratch = Scratch::new();
    for (bytes, cause) in cases {
        for key in [&["id"][..], &["id", "id"]] {
            expect_words(&scratch.refusal("in", &bytes, &by(key, &[])), &["column \"id\"", cause]);
        }
        assert_eq!(scratch.read("in", bytes, &literally(by(&["id"], &[]))).len(), 1);
    }
}

#[test]
fn pandas_other_json_layouts_get_the_same_advice() {
    for text in [
        r#"{"0":{"id":1}}"#,
        r#"{"columns":["id"],"data":[[1]]}"#,
        "[[1]]",
        "{\n \"id\": {\n \"0\": 1\n }\n}",
    ] {
        expect_words(&Scratch::new().refusal("in.json", text, &by(&["id"], &[])), &[r#"orient="records""#]);
    }
}
