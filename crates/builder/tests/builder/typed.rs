use std::sync::Arc;

use arrow_array::types::{Float64Type, Int16Type, Int32Type, Int64Type};
use arrow_array::*;
use arrow_schema::{DataType, Field, UnionFields};
use lockstep_builder::{Progress, Types, advice_on_types, encode_batch};

use crate::declared::{avro_file, typed_files};
use crate::*;

pub fn typed(value: &[&str], types: &[(&str, &str)]) -> Reading {
    let types = Some(Types::new(types.iter().copied()).unwrap());
    Reading { columns: Columns { types, ..by(&["id"], value).columns }, ..Reading::default() }
}

pub fn table(column: impl Array + 'static) -> Vec<u8> {
    let ids: ArrayRef = Arc::new(Int32Array::from_iter_values(0..column.len() as i32));
    arrow_stream_of(&RecordBatch::try_from_iter([("id", ids), ("v", Arc::new(column))]).unwrap())
}

/// Gives the typed build's columns.
#[track_caller]
fn expect_like_plain(bytes: &[u8], value: &[&str]) -> Vec<String> {
    let scratch = Scratch::new();
    scratch.write("in", bytes);
    let [plain, typed] = [by(&["id"], value), typed(value, &[])].map(|it| scratch.build("in", &it).unwrap());
    assert_eq!(records_of(&typed.url), records_of(&plain.url));
    assert_eq!(
        (schema_of(&typed), typed.manifest.content_type()),
        (schema_of(&plain), plain.manifest.content_type())
    );
    open(&typed.url).verify(&Progress::default()).unwrap();
    typed.manifest.row().unwrap().columns.clone()
}

#[test]
fn files_of_every_format_that_declares_types_read_as_their_plain_builds() {
    for bytes in typed_files() {
        let columns = expect_like_plain(&bytes, &[]);
        assert_eq!(columns[..4], ["text: string", "big: int64", "price: decimal(9, 2)", "ratio: float32"]);
        ["raw", "odd", "none", "list"].into_iter().for_each(|lone| _ = expect_like_plain(&bytes, &[lone]));
    }
}

#[test]
fn arrows_other_encodings_become_one_type() {
    let fields = UnionFields::from_fields([
        Field::new("n", DataType::Int32, true),
        Field::new("s", DataType::Utf8, true),
    ]);
    let branches: Vec<ArrayRef> =
        vec![Arc::new(Int32Array::from(vec![1, 2])), Arc::new(StringArray::from(vec!["a", "b"]))];
    let cases = [
        (table(StringViewArray::from(vec!["a"])), "string"),
        (table(RunArray::<Int32Type>::from_iter([Some("a"), Some("a"), None])), "string"),
        (table(LargeBinaryArray::from_vec(vec![b"\xff"])), "binary"),
        (
            table(LargeListArray::from_iter_primitive::<Float64Type, _, _>([Some([Some(0.5), None]), None])),
            "list<float64>",
        ),
        (table(Date64Array::from(vec![-1])), "date"),
        (table(IntervalYearMonthArray::from(vec![-14, 0])), "interval"),
        (table(Decimal32Array::from(vec![5]).with_precision_and_scale(3, 1).unwrap()), "decimal(3, 1)"),
        (table(UnionArray::try_new(fields, vec![0, 1].into(), None, branches).unwrap()), "json"),
    ];
    for (bytes, kind) in cases {
        assert_eq!(expect_like_plain(&bytes, &[]), [format!("v: {kind}")]);
    }
}

#[test]
fn avro_without_a_single_type_is_kept_as_json() {
    let schema = r#"{"type":"record","name":"R","fields":[{"name":"id","type":"int"},
        {"name":"any","type":["int","string"]},{"name":"next","type":["null","R"]}]}"#;
    let bytes = avro_file(schema, "null", &[14, 2, 2, b'a', 2, 16, 0, 2, 0]);
    assert_eq!(expect_like_plain(&bytes, &[]), ["any: json", "next: json"]);
}

#[test]
fn text_with_stated_types_gives_the_digest_of_the_same_rows_in_arrow() {
    let vectors = [Some([Some(0.1), Some(-f64::NAN)]), None];
    let (scratch, reading) = (Scratch::new(), typed(&[], &[("v", "list<float32, 2>")]));
    let files = [
        ("in.arrows", table(ListArray::from_iter_primitive::<Float64Type, _, _>(vectors))),
        ("in.csv", b"id,v\n0,\"[0.1, \"\"NaN\"\"]\"\n1,\n".into()),
        ("in.jsonl", b"{\"id\": 1}\n{\"v\": [0.1, NaN], \"id\": 0}\n".into()),
    ];
    let reports = files.map(|(name, bytes)| {
        scratch.write(name, bytes);
        scratch.build(name, &reading).unwrap()
    });
    assert!(reports.iter().all(|report| report.manifest == reports[0].manifest));
    assert_eq!(records_of(&reports[0].url), records([("0", r#"{"v":[0.1,"NaN"]}"#), ("1", r#"{"v":null}"#)]));
}

#[test]
fn numbers_that_keep_their_type_are_stored_as_the_same_numbers_converted() {
    let odd_nan = f32::from_bits(0xffc0_0001);
    let floats = [Some(9.0), Some(-0.0), None, Some(odd_nan), Some(f32::INFINITY), Some(0.1)];
    let whole = [Some(9), Some(-128), Some(127), None, Some(0), Some(1)];
    let (floats, whole) = (Float32Array::from(floats.to_vec()), Int8Array::from(whole.to_vec()));
    let (doubles, ints): (Float64Array, Int32Array) = (floats.unary(f64::from), whole.unary(i32::from));
    let kinds: [(&str, [ArrayRef; 2]); 6] = [
        ("float32", [Arc::new(floats.clone()), Arc::new(doubles.clone())]),
        ("float64", [Arc::new(doubles), Arc::new(floats)]),
        ("int8", [Arc::new(whole.clone()), Arc::new(ints.clone())]),
        ("int16", [Arc::new(whole.unary::<_, Int16Type>(i16::from)), Arc::new(ints.clone())]),
        ("int32", [Arc::new(ints.clone()), Arc::new(whole.clone())]),
        ("int64", [Arc::new(whole.unary::<_, Int64Type>(i64::from)), Arc::new(ints)]),
    ];
    let columns = Columns { key: vec!["id".into()], ..Columns::default() };
    for (kind, arrays) in kinds {
        let columns = Columns { types: Some(Types::new([("v", kind)]).unwrap()), ..columns.clone() };
        let [kept, converted] = arrays.map(|array| {
            let ids: ArrayRef = Arc::new(Int32Array::from_iter_values(0..6));
            // A slice, so that the arrays do not start where their buffers do.
            let batch = RecordBatch::try_from_iter([("id", ids), ("v", array)]).unwrap().slice(1, 5);
            let mut values = Vec::new();
            encode_batch(&batch, &columns, |_, value| values.push(value.to_vec())).unwrap();
            values
        });
        assert_eq!((kept.len(), &kept), (5, &converted), "{kind}");
    }
}

#[test]
fn a_folders_constants_are_text_unless_their_type_is_stated() {
    for (name, text) in [("in.csv", "id,a\n1,2\n"), ("in.jsonl", r#"{"id": 1, "a": 2}"#)] {
        let scratch = Scratch::new();
        scratch.write(&format!("in/shard=07/day=x/{name}"), text);
        let report = scratch.build("in", &typed(&[], &[("a", "int8"), ("shard", "int8")])).unwrap();
        assert_eq!(records_of(&report.url), records([("1", r#"{"a":2,"shard":7,"day":"x"}"#)]));
    }
}

#[test]
fn what_cannot_be_typed_is_refused_with_its_remedy() {
    let (csv, json, int) = ("id,a,b\n1,2,x\n", r#"{"id": 1, "a": 2, "b": 3}"#, ("a", "int8"));
    let cases: [(&str, Reading, &[&str]); 7] = [
        (csv, typed(&[], &[int]), &["column \"b\"", "--type NAME=TYPE"]),
        (csv, typed(&[], &[("*", "int8")]), &["line 2", "column \"b\"", "\"x\" does not fit the type int8"]),
        (csv, typed(&["a"], &[int, ("c", "int8")]), &["no column \"c\""]),
        ("id,_found\n1,2\n", typed(&[], &[("*", "int8")]), &["_found", "rename"]),
        (json, typed(&[], &[]), &["JSON has no types"]),
        (json, typed(&[], &[int]), &["line 1", "field \"b\" has no type"]),
        (json, typed(&["a", "c"], &[("*", "int8")]), &["no column \"c\""]),
    ];
    for (text, reading, words) in cases {
        expect_words(&Scratch::new().refusal("in", text, &reading), words);
    }
}

#[test]
fn files_whose_types_differ_need_one_stated() {
    let scratch = Scratch::new();
    scratch.write("in/a", table(Int32Array::from(vec![1])));
    scratch.write("in/b", table(Int64Array::from(vec![1, 2]).slice(0, 0)));
    let refusal = scratch.build("in", &typed(&[], &[])).unwrap_err().to_string();
    expect_words(&refusal, &["in/a", "in/b", "v: int32", "v: int64", "--type"]);
    assert_eq!(scratch.build("in", &typed(&[], &[("v", "int64")])).unwrap().manifest.records(), 1);
}

#[test]
fn only_a_plain_build_of_mostly_numbers_is_told_of_types() {
    let is_advised = |json: &str, reading: Reading| {
        let scratch = Scratch::new();
        scratch.write("in", json);
        advice_on_types(&scratch.build("in", &reading).unwrap().manifest).is_some()
    };
    let numbers = r#"{"id": 1, "a": 1, "b": 2, "c": 3, "d": 4}"#;
    assert!(
        is_advised(numbers, by(&["id"], &[])) && is_advised(r#"{"id": 1, "v": [1]}"#, by(&["id"], &["v"]))
    );
    assert!(!is_advised(numbers, typed(&["a", "b", "c", "d"], &[("*", "int8")])));
    assert!(!is_advised(r#"{"id": 1, "name": "a", "ids": [1]}"#, by(&["id"], &[])));
}

/// `tests/fixtures/format-2` is never regenerated. Its second edition is compressed.
#[test]
fn a_version_of_the_second_format_opens_and_is_built_again_byte_for_byte() {
    let fixture = |name: &str| format!("{}/tests/fixtures/format-2/{name}", env!("CARGO_MANIFEST_DIR"));
    let (scratch, lines) = (Scratch::new(), fs::read_to_string(fixture("rows.jsonl")).unwrap());
    let expected = records_of(&scratch.build_from(&fixture("rows.jsonl"), &by(&["id"], &[])).url);
    assert_eq!(expected.len(), lines.lines().count());
    for edition in ["1", "2"] {
        open(&fixture(edition)).verify(&Progress::default()).unwrap();
        assert_eq!(records_of(&fixture(edition)), expected);
    }
    let first = open(&fixture("1"));
    let columns = &first.manifest().row().unwrap().columns;
    let types: Vec<_> = columns.iter().map(|column| column.split_once(": ").unwrap()).collect();
    assert_eq!(&scratch.build_from(&fixture("rows.jsonl"), &typed(&[], &types)).manifest, first.manifest());
}
