use lockstep_rows::RowType;
use lockstep_rows::cell::Kind;

fn convert(kind: &str, text: &str) -> Result<String, String> {
    let row_type = RowType::new(format!("v: {kind}").parse().unwrap(), true)?;
    let (shape, mut row, mut shown) = (row_type.shape(), Vec::new(), Vec::new());
    shape.pack(&mut row, |_, out| shape.fields()[0].kind.pack_cell(text.as_bytes(), Kind::Text, out))?;
    row_type.show(&row, &mut shown).map(|_| String::from_utf8(shown).unwrap())
}

#[test]
fn text_as_databases_and_spreadsheets_write_it_gets_its_type() {
    let cases = [
        ("int8", " -128 ", "-128"),
        ("int64", "5.0", "5"),
        ("int64", "1.5E+3", "1500"),
        ("uint64", "18446744073709551615", "18446744073709551615"),
        ("int32", "", "null"),
        ("string", "", ""),
        ("bool", "TRUE", "true"),
        ("bool", "f", "false"),
        ("bool", "1", "true"),
        ("float32", "0.1000000001", "0.1"),
        ("float64", "-inf", "-Infinity"),
        ("float16", "nan", "NaN"),
        ("decimal(5, 2)", "-.5", "-0.50"),
        ("date", "2024-02-29", "2024-02-29"),
        ("time(ms)", "13:05", "13:05:00"),
        ("timestamp(us, UTC)", "2024-02-29 13:05:09.250+01", "2024-02-29T12:05:09.25Z"),
        ("timestamp(s, UTC)", "2024-03-01T00:00:00-0530", "2024-03-01T05:30:00Z"),
        ("timestamp(s, UTC)", "2024-02-29 13:05:09 UTC", "2024-02-29T13:05:09Z"),
        ("timestamp(s)", "2024-02-29", "2024-02-29T00:00:00"),
        ("timestamp(s, UTC)", "2024-2-9 9:05 +01:00", "2024-02-09T08:05:00Z"),
        ("timestamp(s, UTC)", "1709211909", "2024-02-29T13:05:09Z"),
        ("timestamp(us)", "9999-12-31 23:59:59.999999", "9999-12-31T23:59:59.999999"),
        ("date", "0001-01-01 00:00:00", "0001-01-01"),
        ("time(s)", "24:00:00", "24:00:00"),
        ("duration(s)", "P1DT2H0M0S", "PT93600S"),
        ("duration(s)", "P-1DT23H0M0S", "PT-3600S"),
        ("duration(ms)", "-PT1M0.5S", "PT-60.5S"),
        ("duration(s)", "PT31536000000S", "PT31536000000S"),
        ("interval", "P-1Y-2M3DT-0.5S", "P-14M3DT-0.5S"),
        ("list<float32>", "[1.5, NaN, -Infinity]", r#"[1.5,"NaN","-Infinity"]"#),
        ("timestamp(s)", "0", "1970-01-01T00:00:00"),
        ("timestamp(s)", "253402300799", "9999-12-31T23:59:59"),
        ("float32", "True", "1.0"),
        ("int64", "1500.000", "1500"),
        ("list<json>", " [{}, [1, 2.50]] ", "[{},[1,2.50]]"),
        ("uuid", "00112233445566778899AABBCCDDEEFF", "00112233-4455-6677-8899-aabbccddeeff"),
        ("list<float32, 2>", "[1, \"NaN\"]", r#"[1.0,"NaN"]"#),
        ("struct<a: int8, b: string>", r#"{"b": "\u00e9"}"#, r#"{"a":null,"b":"é"}"#),
        ("map<int8, bool>", r#"{"1": true}"#, r#"{"1":true}"#),
    ];
    for (kind, text, expected) in cases {
        assert_eq!(convert(kind, text).as_deref(), Ok(expected), "{kind}");
    }
}

#[test]
fn what_a_type_cannot_hold_is_refused_and_never_cut() {
    let cases = [
        ("int8", "128"),
        ("uint8", "-1"),
        ("int64", "5.5"),
        ("int64", "NaN"),
        ("int64", "1e999999999"),
        ("bool", "2"),
        ("float32", "1e39"),
        ("float16", "70000"),
        ("float64", "1,5"),
        ("decimal(5, 2)", "0.001"),
        ("decimal(5, 2)", "1000"),
        ("date", "2023-02-29"),
        ("date", "01-02-03"),
        ("time(s)", "12:00:00.5"),
        ("int64", "15.000"),
        ("decimal(9, 0)", "-1.000"),
        ("date", "20240229"),
        ("date", "2024-02-29 00:00:01"),
        ("time(s)", "24:59:59"),
        ("time(s)", "23:59:60"),
        ("time(s)", "1305"),
        ("timestamp(s, UTC)", "2024-02-29T00:00:00+99:59"),
        ("timestamp(s)", "20240229"),
        ("timestamp(ms)", "20240229130509"),
        ("timestamp(s)", "202403"),
        ("timestamp(s)", "202402291305"),
        ("timestamp(us)", "1704067200000"),
        ("date", "2024-02-29T19:00:00-05:00"),
        ("duration(s)", "PT1-5S"),
        ("duration(s)", "1m"),
        ("struct<a: int8>", r#"{"a": 1, "a": 2}"#),
        ("timestamp(s)", "2024-02-29T00:00:00Z"),
        ("timestamp(ns)", "9999-12-31"),
        ("duration(s)", "P1M0DT0S"),
        ("binary(2)", "AA=="),
        ("null", "0"),
        ("list<int8>", "[1"),
        ("list<int8>", "[\"\"]"),
        ("list<int8, 2>", "[1]"),
        ("struct<a: int8>", r#"{"b": 1}"#),
    ];
    for (kind, text) in cases {
        assert!(convert(kind, text).is_err(), "{text} became {:?}", convert(kind, text));
    }
}
