use crate::*;

#[test]
fn values_keep_their_digits_and_lose_their_white_space() {
    let line =
        r#"{"id": 18446744073709551615, "price": 1.10, "x": NaN, "deep": {"a": [1, null, "\u00e9 \" NaN"]}}"#;
    let expected = r#"{"price":1.10,"x":"NaN","deep":{"a":[1,null,"é \" NaN"]}}"#;
    for text in [format!("\u{feff}{line}\r\n\r\n"), format!(" [\n{}\n]\n", line.replace(", \"", ",\n\""))] {
        assert_eq!(
            Scratch::new().read("in", text, &by(&["id"], &[])),
            records([("18446744073709551615", expected)])
        );
    }
}

#[test]
fn a_lone_value_is_stored_as_it_is_and_sets_the_content_type() {
    for (json, stored, content_type) in
        [(r#""a\nb""#, "a\nb", "text/plain; charset=utf-8"), ("[1, 2]", "[1,2]", "application/json")]
    {
        let scratch = Scratch::new();
        scratch.write("in.jsonl", format!(r#"{{"v": {json}, "id": "k"}}"#));
        let report = scratch.build("in.jsonl", &by(&["id"], &["v"])).unwrap();
        assert_eq!(
            (records_of(&report.url), report.manifest.content_type()),
            (records([("k", stored)]), content_type)
        );
    }
}

#[test]
fn a_large_array_is_read_whole_and_one_that_was_cut_is_refused() {
    let rows = (0..20_000).map(|id| (id.to_string(), format!("],{{{}", "x".repeat(id % 100))));
    let items: Vec<_> = rows.clone().map(|(id, v)| format!("{{\"id\":{id},\n\"v\":\"{v}\"}}")).collect();
    let (scratch, text, reading) = (Scratch::new(), format!("[{}]", items.join(",\n")), by(&["id"], &["v"]));
    assert!(scratch.read("in.json", &text, &reading) == records(rows));
    expect_words(&scratch.refusal("in.json", &text[..text.len() - 1], &reading), &["never closes"]);
    expect_words(
        &scratch.refusal("in.json", format!("[{},\n7]", items.join(",\n")), &reading),
        &["line 40001"],
    );
    expect_words(&scratch.refusal("in.json", "[ ]", &reading), &["--allow-empty"]);
}

#[test]
fn a_bad_row_is_named_with_its_line_and_cause() {
    let deep = format!("{{\"id\":1,\"v\":{}{}}}", "[".repeat(100_000), "]".repeat(100_000));
    for (text, words) in [
        ("{\"id\":1}\n{\"id\":2,}\n", &["line 2", "not a JSON object"][..]),
        ("{\"id\":1}\n{\"sku\":2}\n", &["line 2", "no column \"id\"", "\"sku\""]),
        ("{\"id\":null}", &["line 1", "key is null"]),
        ("{\n\"id\":1}", &["line 1", "on one line"]),
        ("[", &["never closes"]),
        ("[{\"id\":1}]\n[{\"id\":2}]", &["follows the end"]),
        (&deep, &["128 levels"]),
    ] {
        expect_words(&Scratch::new().refusal("in.json", text, &by(&["id"], &[])), words);
    }
}

#[test]
fn a_value_column_may_be_missing_from_some_rows_but_not_from_all() {
    let (scratch, text) = (Scratch::new(), "{\"id\":1,\"a\":1}\n{\"b\":2,\"id\":2}\n");
    let expected = records([("1", r#"{"a":1,"b":null}"#), ("2", r#"{"a":null,"b":2}"#)]);
    assert_eq!(scratch.read("in.jsonl", text, &by(&["id"], &["a", "b"])), expected);
    expect_words(
        &scratch.refusal("in.jsonl", text, &by(&["id"], &["a", "c"])),
        &["no column \"c\"", "\"b\""],
    );
}

fn schema_in_both_orders(mut lines: Vec<String>) -> String {
    let scratch = Scratch::new();
    let [forward, backward] = [(); 2].map(|()| {
        lines.reverse();
        scratch.write("in.jsonl", lines.join("\n"));
        scratch.build("in.jsonl", &by(&["id"], &[])).unwrap()
    });
    assert_eq!(forward.manifest.digest(), backward.manifest.digest());
    schema_of(&forward)
}

#[test]
fn the_schema_joins_all_rows_whatever_their_order() {
    let lines = [
        r#"{"id":1,"n":1,"none":null,"mixed":"a","l":[{"x":true}]}"#,
        r#"{"id":2,"n":1.5,"mixed":2,"l":null}"#,
    ];
    assert_eq!(
        schema_in_both_orders(lines.map(String::from).to_vec()),
        "l=array l[]=object l[].x=boolean mixed=number|string n=number none=null"
    );
}

#[test]
fn an_object_that_is_used_as_a_map_does_not_swell_the_schema() {
    let lines = (0..6000).map(|id| format!(r#"{{"id":{id},"counts":{{"word-{id}":1}}}}"#));
    assert_eq!(schema_in_both_orders(lines.collect()), "counts=object");
}

#[test]
fn a_field_with_an_empty_name_keeps_it() {
    let found = Scratch::new().read("in.jsonl", r#"{"id":1,"":""}"#, &by(&["id"], &[]));
    assert_eq!(found, records([("1", r#"{"":""}"#)]));
}

#[test]
fn names_are_escaped_in_the_schema_only_where_two_fields_would_be_one() {
    let scratch = Scratch::new();
    let cases = [
        (r#""a.b":1,"c[]":true"#, "a.b=number c[]=boolean"),
        (r#""a.b":1,"a":{"b":"x"}"#, r"a=object a.b=string a\.b=number"),
        (r#""c[]":1,"c":["x"]"#, r"c=array c[]=string c\[]=number"),
    ];
    for (fields, expected) in cases {
        scratch.write("in", format!(r#"{{"id":1,{fields}}}"#));
        assert_eq!(schema_of(&scratch.build("in", &by(&["id"], &[])).unwrap()), expected);
    }
}
