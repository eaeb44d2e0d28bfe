//! `--type` on columns that have a type of their own. `python/tests/test_conversions.py` has every pair.

use std::sync::Arc;

use arrow_array::builder::{BinaryBuilder, ListBuilder};
use arrow_array::types::{Float32Type, Float64Type, Int64Type};
use arrow_array::*;
use arrow_schema::{DataType, Field, UnionFields};

use crate::declared::avro_file;
use crate::typed::{table, typed};
use crate::*;

/// The first row's value, or the refusal.
fn convert(bytes: impl AsRef<[u8]>, kind: &str) -> Result<String, String> {
    let scratch = Scratch::new();
    scratch.write("in", bytes);
    let report = scratch.build("in", &typed(&[], &[("v", kind)])).map_err(|error| error.to_string())?;
    let object = String::from_utf8(records_of(&report.url).pop_first().unwrap().1).unwrap();
    Ok(object[r#"{"v":"#.len()..object.len() - 1].into())
}

fn avro(kind: &str, value: impl AsRef<[u8]>) -> Vec<u8> {
    let fields = format!(r#"[{{"name":"id","type":"int"}},{{"name":"v","type":{kind}}}]"#);
    let schema = format!(r#"{{"type":"record","name":"R","fields":{fields}}}"#);
    avro_file(&schema, "null", &[&[2], value.as_ref()].concat())
}

const FLOAT: f32 = 123_456_792.0;

#[test]
fn a_value_goes_from_its_type_to_the_stated_one_and_not_through_text() {
    let mut colours = ListBuilder::new(BinaryBuilder::new());
    colours.append_value([Some("red"), Some("blue")]);
    let branches = UnionFields::from_fields([
        Field::new("n", DataType::Float32, true),
        Field::new("s", DataType::Utf8, true),
    ]);
    let children: Vec<ArrayRef> =
        vec![Arc::new(Float32Array::from(vec![FLOAT])), Arc::new(StringArray::from(vec![""]))];
    let float = FLOAT.to_le_bytes();
    let cases = [
        (table(Float32Array::from(vec![FLOAT])), "int64", "123456792"),
        (table(Float32Array::from(vec![0.1])), "float64", "0.10000000149011612"),
        (table(Float32Array::from(vec![0.1])), "decimal(3, 2)", "0.10"),
        (
            table(ListArray::from_iter_primitive::<Float32Type, _, _>([Some([Some(FLOAT)])])),
            "list<int64>",
            "[123456792]",
        ),
        (table(UnionArray::try_new(branches, vec![0].into(), None, children).unwrap()), "int64", "123456792"),
        (table(colours.finish()), "list<string>", r#"["red","blue"]"#),
        (table(StringArray::from(vec!["code"])), "binary", r#""Y29kZQ==""#),
        (table(StringArray::from(vec![r#"{"a": 1}"#])), "json", r#"{"a":1}"#),
        (table(BooleanArray::from(vec![true])), "float32", "1.0"),
        (table(UInt32Array::from(vec![1_709_211_909])), "timestamp(s, UTC)", r#""2024-02-29T13:05:09Z""#),
        (table(TimestampNanosecondArray::from(vec![1_709_251_200_000_000_000])), "date", r#""2024-03-01""#),
        (avro(r#""float""#, float), "int64", "123456792"),
        (avro(r#"["string","float"]"#, [&[2], &float[..]].concat()), "int64", "123456792"),
        (
            avro(r#"{"type":"array","items":"bytes"}"#, b"\x01\x08\x06red\x02\x08blue\0"),
            "list<string>",
            r#"["red","blue"]"#,
        ),
        (
            avro(r#"{"type":"map","values":"float"}"#, [b"\x02\x02a", &float[..], b"\0"].concat()),
            "struct<b: int8, a: int32>",
            r#"{"b":null,"a":123456792}"#,
        ),
        (avro(r#"["null","string"]"#, b"\x02\x06[1]"), "json", "[1]"),
        (avro(r#"["int","string"]"#, b"\x02\x06[1]"), "json", r#""[1]""#),
        (br#"{"id":1,"v":true}"#.into(), "float32", "1.0"),
        (br#"{"id":1,"v":1709211909}"#.into(), "timestamp(s, UTC)", r#""2024-02-29T13:05:09Z""#),
        (br#"{"id":1,"v":"[1]"}"#.into(), "json", r#""[1]""#),
    ];
    for (at, (bytes, kind, expected)) in cases.into_iter().enumerate() {
        assert_eq!(convert(bytes, kind).as_deref(), Ok(expected), "case {at}, to {kind}");
    }
}

#[test]
fn a_conversion_that_would_change_a_value_is_refused_with_its_column() {
    let cases = [
        (table(Int64Array::from(vec![16_777_217])), "float32", "never rounded"),
        (
            table(ListArray::from_iter_primitive::<Int64Type, _, _>([Some([Some((1 << 53) + 1)])])),
            "list<float64>",
            "never rounded",
        ),
        (
            table(ListArray::from_iter_primitive::<Float64Type, _, _>([Some([Some(1e39)])])),
            "list<float32, 1>",
            "does not fit",
        ),
        (table(Int32Array::from(vec![20_240_229])), "date", "does not fit"),
        (table(Int64Array::from(vec![1_709_211_909_000])), "timestamp(s)", "does not fit"),
        (table(Int32Array::from(vec![20_240_229])), "timestamp(s)", "another unit or a date"),
        (table(Int32Array::from(vec![1234])), "binary", "does not fit"),
        (table(TimestampSecondArray::from(vec![1])), "date", "does not fit"),
        (table(TimestampSecondArray::from(vec![1])), "float64", "does not fit"),
        (table(StringArray::from(vec!["plain"])), "json", "does not fit"),
    ];
    for (bytes, kind, cause) in cases {
        expect_words(&convert(bytes, kind).unwrap_err(), &["column \"v\"", cause, "--type"]);
    }
}

#[test]
fn a_bare_empty_cell_is_null_in_any_type_and_a_quoted_one_is_empty_text() {
    let (scratch, text) = (Scratch::new(), "id,v\n1,\"\"\n2,\n");
    for kind in ["string", "binary"] {
        let found = scratch.read("in.csv", text, &typed(&[], &[("v", kind)]));
        assert_eq!(found, records([("1", r#"{"v":""}"#), ("2", r#"{"v":null}"#)]));
    }
    let found = scratch.read("in.csv", "id,v\n1,\"{\"\"a\"\": 1}\"\n2,\n", &typed(&[], &[("v", "json")]));
    assert_eq!(found, records([("1", r#"{"v":{"a":1}}"#), ("2", r#"{"v":null}"#)]));
}

#[test]
fn text_that_is_not_surely_a_value_is_refused_with_its_own_remedy() {
    expect_words(&convert("id;v\n1;15.000\n", "int64").unwrap_err(), &["line 2", "15.000", "thousands"]);
    let refusal = convert("id,v\n1,[0.5 1. ]\n", "list<float32, 2>").unwrap_err();
    expect_words(&refusal, &["JSON", "NumPy's printing drops digits"]);
    assert!(!refusal.contains("--type"), "{refusal}");
}

#[test]
fn a_separator_at_the_end_of_each_line_adds_no_column_and_loses_no_cell() {
    let scratch = Scratch::new();
    for name in ["v", "*"] {
        let reading = typed(&[], &[(name, "int64")]);
        let [with, without] = ["id,v,\n1,2,\n", "id,v\n1,2\n"].map(|text| {
            scratch.write("in.csv", text);
            scratch.build("in.csv", &reading).unwrap().manifest
        });
        assert_eq!(with, without);
        expect_words(&scratch.refusal("in.csv", "id,v,\n1,2,3\n", &reading), &["line 2", "--type 3=TYPE"]);
    }
}

#[test]
fn a_column_of_nulls_takes_the_type_that_other_files_have() {
    let nulls = || Arc::new(NullArray::new(1)) as ArrayRef;
    let no_items = ListArray::new_null(Field::new("item", DataType::Null, true).into(), 1);
    let numbers = ListArray::from_iter_primitive::<Int64Type, _, _>([Some([Some(5)])]);
    let parts: [[ArrayRef; 2]; 3] = [
        [nulls(), nulls()],
        [Arc::new(StringArray::from(vec!["x"])), Arc::new(no_items)],
        [nulls(), Arc::new(numbers)],
    ];
    for order in [[0, 1, 2], [2, 1, 0], [1, 0, 2]] {
        let scratch = Scratch::new();
        for (name, id) in order.into_iter().enumerate() {
            let ([a, b], ids) = (parts[id].clone(), Arc::new(Int32Array::from(vec![id as i32])) as ArrayRef);
            let batch =
                RecordBatch::try_from_iter_with_nullable([("id", ids, true), ("a", a, true), ("b", b, true)])
                    .unwrap();
            scratch.write(&format!("in/{name}"), parquet_of(&batch));
        }
        let report = scratch.build("in", &typed(&[], &[])).unwrap();
        assert_eq!(report.manifest.row().unwrap().columns, ["a: string", "b: list<int64>"]);
        let rows = [r#"{"a":null,"b":null}"#, r#"{"a":"x","b":null}"#, r#"{"a":null,"b":[5]}"#];
        assert_eq!(records_of(&report.url), records(["0", "1", "2"].into_iter().zip(rows)));
    }
}
