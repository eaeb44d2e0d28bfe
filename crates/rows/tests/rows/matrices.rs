use lockstep_rows::{Number, Scalar};

use crate::{pack, row_type};

/// An empty text stands for an absent key.
fn matrix(
    columns: &str,
    rows: &[&str],
    wanted: Option<Number>,
    fill: Option<Scalar>,
) -> Result<String, String> {
    let rows: Vec<_> = rows.iter().map(|json| (!json.is_empty()).then(|| pack(columns, json))).collect();
    let found = row_type(columns).shape().to_matrix(rows.iter().map(Option::as_deref), wanted, fill)?;
    let values = match found.number {
        Number::Int32 => format!("{:?}", found.values.typed_data::<i32>()),
        Number::Int64 => format!("{:?}", found.values.typed_data::<i64>()),
        Number::Float32 => format!("{:?}", found.values.typed_data::<f32>()),
        Number::Float64 => format!("{:?}", found.values.typed_data::<f64>()),
        other => panic!("{other:?}"),
    };
    Ok(format!("{} × {} {values}", found.columns, found.number))
}

#[test]
fn vectors_are_spread_out_and_gaps_are_filled() {
    let (columns, rows) =
        ("v: list<float32, 2>, a: float32", [r#"{"v":[1,2],"a":3}"#, "", r#"{"v":[null,4]}"#, r#"{"a":5}"#]);
    let found = matrix(columns, &rows, None, None).unwrap();
    assert_eq!(found, "3 × float32 [1.0, 2.0, 3.0, NaN, NaN, NaN, NaN, 4.0, NaN, NaN, NaN, 5.0]");
    let found = matrix(columns, &rows, Some(Number::Int32), Some(Scalar::Integer(-1))).unwrap();
    assert_eq!(found, "3 × int32 [1, 2, 3, -1, -1, -1, -1, 4, -1, -1, -1, 5]");
}

#[test]
fn the_type_is_the_fields_own_or_one_that_holds_them() {
    let row = r#"{"a":1,"b":1}"#;
    let cases = [
        ("a: int32, b: int32", vec![row], None, "2 × int32 [1, 1]"),
        ("a: int32, b: int32", vec![row, ""], None, "2 × float64 [1.0, 1.0, NaN, NaN]"),
        ("a: int32, b: int32", vec![row, ""], Some(Scalar::Float(0.0)), "2 × int32 [1, 1, 0, 0]"),
        ("a: int32, b: int32", vec![row], Some(Scalar::Float(f64::NAN)), "2 × float64 [1.0, 1.0]"),
        ("a: bool, b: uint32", vec![row], None, "2 × int64 [1, 1]"),
        ("a: int16, b: float32", vec![row], None, "2 × float32 [1.0, 1.0]"),
        ("a: int32, b: float32", vec![row], None, "2 × float64 [1.0, 1.0]"),
        ("a: float32, b: null", vec![r#"{"a":1}"#], None, "2 × float32 [1.0, NaN]"),
    ];
    for (columns, rows, fill, expected) in cases {
        assert_eq!(matrix(columns, &rows, None, fill).as_deref(), Ok(expected), "{columns}");
    }
}

#[test]
fn what_has_no_place_in_a_matrix_is_named() {
    let cases = [
        ("a: string", "", None, "\"a\" is a string"),
        ("a: list<float32>", "", None, "list<float32, LENGTH>"),
        ("a: int32", "", Some(Number::Int32), "give a fill"),
        ("a: float32", r#"{"a":0.5}"#, Some(Number::Int32), "int32 cannot hold"),
    ];
    for (columns, row, wanted, words) in cases {
        assert!(matrix(columns, &[row], wanted, None).unwrap_err().contains(words), "{columns}");
    }
}

#[test]
fn a_value_that_the_matrix_would_change_is_refused() {
    let (id, half) = (r#"{"a":9007199254740993}"#, Some(Scalar::Float(0.5)));
    let cases = [
        ("a: int64", vec![id, ""], None, None),
        ("a: int64", vec![id, r#"{"a":null}"#], None, None),
        ("a: int64", vec![id], None, half),
        ("a: int64", vec![id], Some(Number::Float64), None),
        ("a: int64", vec![r#"{"a":9223372036854775807}"#, ""], None, None),
        ("a: uint64", vec![r#"{"a":18446744073709551615}"#, ""], None, None),
        ("a: list<int64, 2>", vec![r#"{"a":[-9007199254740993,null]}"#], None, None),
        ("a: int64, b: float32", vec![r#"{"a":9007199254740993,"b":1}"#], None, None),
        ("a: int64, b: uint64", vec![r#"{"a":9007199254740993,"b":1}"#], None, None),
        ("a: int32", vec![r#"{"a":16777217}"#], Some(Number::Float32), None),
        ("a: int16", vec![r#"{"a":2049}"#], Some(Number::Float16), None),
        ("a: int32", vec![r#"{"a":70000}"#], Some(Number::Float16), None),
        ("a: float64", vec![r#"{"a":1e300}"#], Some(Number::Float32), None),
    ];
    for (columns, rows, wanted, fill) in cases {
        let refusal = matrix(columns, &rows, wanted, fill).unwrap_err();
        assert!(refusal.starts_with("column \"a\" has the value"), "{columns}: {refusal}");
    }
    for fill in [Scalar::Integer(16_777_217), Scalar::Float(1e300)] {
        assert!(matrix("a: float32", &[""], None, Some(fill)).unwrap_err().contains("give a fill"));
    }
}

#[test]
fn large_values_that_a_matrix_keeps_are_given() {
    let found = matrix("a: int64", &[r#"{"a":9007199254740993}"#, ""], None, Some(Scalar::Integer(0)));
    assert_eq!(found.unwrap(), "1 × int64 [9007199254740993, 0]");
    let found = matrix("a: int64", &[r#"{"a":9007199254740994}"#, ""], None, None);
    assert_eq!(found.unwrap(), "1 × float64 [9007199254740994.0, NaN]");
    let found = matrix("a: float64", &[r#"{"a":0.1}"#, r#"{"a":"Infinity"}"#], Some(Number::Float32), None);
    assert_eq!(found.unwrap(), "1 × float32 [0.1, inf]");
}
