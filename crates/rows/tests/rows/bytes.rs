use lockstep_rows::{ColumnsError, Projection, Shape, Type};

use crate::{pack, row_type};

const COLUMNS: &str = "age: int16, name: string, taste: list<float32, 2>, ids: list<int8>, ok: bool";

/// The example in `docs/format.md`.
#[test]
fn a_row_has_the_bytes_that_the_manual_shows() {
    let json = r#"{"age":36,"name":"Ada","taste":[1.0,null],"ids":[7,null],"ok":null}"#;
    let (row, mut shown) = (pack(COLUMNS, json), Vec::new());
    let expected = "2400 0000803f00000000 00 03000000 0a000000 416461 02000000 0700 02 50";
    assert_eq!(hex::encode(&row), expected.replace(' ', ""));
    row_type(COLUMNS).show(&row, &mut shown).unwrap();
    assert_eq!(shown, json.as_bytes());
}

#[test]
fn a_row_of_numbers_without_nulls_is_their_bytes_alone() {
    let row = pack("a: float32, b: list<float32, 2>", r#"{"a":1,"b":[2,3]}"#);
    assert_eq!(row, [1f32, 2.0, 3.0].map(f32::to_le_bytes).concat());
}

#[test]
fn offsets_and_counts_that_lie_are_refused() {
    let cases = [
        ("a: int32", "000000"),
        ("a: int32", "00000000 0000"),
        ("a: string", "02000000 41"),
        ("a: string", "01000000 ff"),
        ("a: string, b: string, c: string", "01000000 00000000 01000000 41"),
        ("a: list<null>", "04000000 ffffffff"),
        ("a: list<string>", "04000000 ffffffff"),
        ("a: list<string, 2>", "04000000 00000000"),
        ("a: map<string, int8>", "09000000 01000000 00000000 01"),
    ];
    for (columns, row) in cases {
        let (row_type, row) = (row_type(columns), hex::decode(row.replace(' ', "")).unwrap());
        assert!(row_type.show(&row, &mut Vec::new()).is_err(), "{columns}");
        let batch = row_type.shape().to_record_batch([Some(&row[..])].into_iter(), usize::MAX);
        assert!(matches!(batch, Err(ColumnsError::Malformed(_))), "{columns}");
    }
}

#[test]
fn nulls_that_would_fill_gigabytes_of_columns_stop_at_the_limit() {
    let columns = "a: list<struct<v: list<float64, 1000000>>>";
    let row = pack(columns, &format!(r#"{{"a":[{}null]}}"#, "null,".repeat(1000)));
    let batch = row_type(columns).shape().to_record_batch([Some(&row[..])].into_iter(), 1 << 20);
    assert_eq!(batch, Err(ColumnsError::TooLarge));
}

#[test]
fn a_projection_names_what_is_wrong_with_its_columns() {
    let shape: Shape = COLUMNS.parse().unwrap();
    let refusal = |names: [&str; 2]| Projection::new(&shape, &names.map(String::from)).err().unwrap();
    assert_eq!(
        refusal(["age", "Age"]),
        r#"there is no column "Age"; the columns are age, name, taste, ids, ok"#
    );
    assert_eq!(refusal(["age", "age"]), r#"column "age" is asked for twice"#);
}

#[test]
fn a_type_is_read_with_any_spaces_and_refused_with_its_fault() {
    let kind: Type =
        r#" map < date,struct<"a, b":timestamp(us,UTC),c :list<decimal(9,-2),3>>> "#.parse().unwrap();
    assert_eq!(
        kind.to_string(),
        r#"map<date, struct<"a, b": timestamp(us, UTC), c: list<decimal(9, -2), 3>>>"#
    );
    let deep = "list<".repeat(100_000);
    let cases = [
        ("float", "float is not known"),
        ("list<int8", "'>' is missing"),
        ("float32[3]", "the end should stand before \"[3]\""),
        ("decimal(77, 0)", "a precision from 1 to 76"),
        ("struct<v: list<float64, 2000000000>>", "64 MiB"),
        (&deep, "128 levels"),
    ];
    for (text, words) in cases {
        let refusal = text.parse::<Type>().unwrap_err();
        assert!(refusal.contains(words) && refusal.contains("list<float32, 384>"), "{refusal}");
    }
}
