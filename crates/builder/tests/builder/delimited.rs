use lockstep_builder::Quotes;

use crate::*;

const CLEAN: &str = "id,name,note\n007,Zoë,\"a, \"\"b\"\"\"\n8,,5\" disk\n";

#[test]
fn a_file_as_people_save_it_reads_like_the_clean_one() {
    let expected =
        records([("007", r#"{"name":"Zoë","note":"a, \"b\""}"#), ("8", r#"{"name":"","note":"5\" disk"}"#)]);
    let utf16 = |mark: &str, bytes: fn(u16) -> [u8; 2]| {
        format!("{mark}{CLEAN}").encode_utf16().flat_map(bytes).collect()
    };
    let separated = |by: &str| CLEAN.replace(',', by).replace(&format!("a{by} "), "a, ");
    let variants: [(&str, Vec<u8>); 19] = [
        ("clean", CLEAN.into()),
        ("byte-order mark", format!("\u{feff}{CLEAN}").into()),
        ("UTF-16LE", utf16("\u{feff}", u16::to_le_bytes)),
        ("UTF-16BE", utf16("\u{feff}", u16::to_be_bytes)),
        ("UTF-16 without a mark", utf16("", u16::to_le_bytes)),
        ("CRLF", CLEAN.replace('\n', "\r\n").into()),
        ("CR", CLEAN.replace('\n', "\r").into()),
        ("no last line break", CLEAN.trim_end().into()),
        ("semicolons", separated(";").into()),
        ("a space after each comma", separated(", ").into()),
        ("tabs", separated("\t").into()),
        ("sep line", format!("sep=~\r\n{}", separated("~")).into()),
        ("blank rows", format!("\n{}\x1a", CLEAN.replace('\n', "\n\n,,\n")).into()),
        ("title", format!("Customers,,\nExported today\n\n{CLEAN}").into()),
        ("header case and spaces", CLEAN.replace("id,name", " ID , name").into()),
        ("unnamed empty columns", CLEAN.replace('\n', ",,\n").into()),
        ("gzip", gzip(CLEAN.as_bytes())),
        ("gzip in two members", [gzip(&CLEAN.as_bytes()[..20]), gzip(&CLEAN.as_bytes()[20..])].concat()),
        ("zstd", zstd::encode_all(CLEAN.as_bytes(), 1).unwrap()),
    ];
    for (variant, bytes) in variants {
        assert_eq!(Scratch::new().read("in.csv", bytes, &by(&["id"], &[])), expected, "{variant}");
    }
}

#[test]
fn a_legacy_code_page_is_refused_until_it_is_named() {
    let (scratch, bytes, reading) =
        (Scratch::new(), b"id,name\n1,a\n2,Zo\xeb \x80\n", by(&["id"], &["name"]));
    expect_words(&scratch.refusal("in.csv", bytes, &reading), &["in.csv line 3", "--encoding"]);
    let reading = Reading { encoding: Some("windows-1252".into()), ..reading };
    assert_eq!(scratch.read("in.csv", bytes, &reading), records([("1", "a"), ("2", "Zoë €")]));
}

#[test]
fn quoted_line_breaks_and_line_numbers_hold_across_blocks() {
    let rows = (0..30_000).map(|id| (id.to_string(), format!("\"{id}\r\n,{}\n", "x".repeat(id % 97))));
    let lines = rows.clone().map(|(id, text)| format!("{id},\"{}\"\r\n", text.replace('"', "\"\"")));
    let (scratch, text) = (Scratch::new(), format!("id,text\r\n{}", lines.collect::<String>()));
    assert!(scratch.read("in.csv", &text, &by(&["id"], &["text"])) == records(rows));
    expect_words(&scratch.refusal("in.csv", text + "1,2,3", &by(&["id"], &[])), &["line 90002", "3 cells"]);
}

#[test]
fn what_would_be_a_misread_is_refused_with_its_cause() {
    for (text, words) in [
        ("id,v\n1,\"open\n2,b\n", &["line 2", "never closes"][..]),
        ("id,v\n1,\"a\\\"b\"\n", &["line 2", "--quotes backslash"]),
        ("id,v\n1\n", &["line 2", "1 cells"]),
        ("id,v\n1,a\nid,v\n2,b\n", &["line 3", "repeats the header"]),
        ("id,v\n1,a\n\u{feff}\"id\",v\n2,b\n", &["line 3", "repeats the header"]),
        ("sku,v\n1,a\n", &["no column \"id\"", "\"sku\", \"v\""]),
        ("1,a\nid,b\n", &["no column \"id\""]),
        ("id,id\n1,a\n", &["both named"]),
        ("id,v,v\n1,a,b\n", &["two columns"]),
        ("", &["empty"]),
        ("PK\x03\x04", &["save the sheet as CSV"]),
    ] {
        expect_words(&Scratch::new().refusal("in.csv", text, &by(&["id"], &[])), words);
    }
    let whole = gzip(CLEAN.as_bytes());
    expect_words(
        &Scratch::new().refusal("in.csv.gz", &whole[..whole.len() - 9], &by(&["id"], &[])),
        &["in.csv.gz"],
    );
}

#[test]
fn bad_rows_are_skipped_counted_and_reported_up_to_the_limit() {
    let scratch = Scratch::new();
    scratch.write("in.csv", format!("id,v\n1,a\n2\n3,c\n{},d\n", "k".repeat(70_000)));
    let allowing = |max_bad_rows| scratch.build("in.csv", &Reading { max_bad_rows, ..by(&["id"], &["v"]) });
    expect_words(&allowing(1).unwrap_err().to_string(), &["line 5", "past the limit"]);
    let report = allowing(2).unwrap();
    assert_eq!((report.bad_rows, records_of(&report.url)), (2, records([("1", "a"), ("3", "c")])));
    expect_words(&report.notes.join("\n"), &["line 3", "line 5"]);
}

#[test]
fn a_row_without_end_is_refused_at_the_limit() {
    let megabyte = zstd::encode_all(&vec![b'x'; 1 << 20][..], 1).unwrap();
    let bytes = [zstd::encode_all(&b"id,v\n1,\""[..], 1).unwrap(), megabyte.repeat(10_000)].concat();
    expect_words(&Scratch::new().refusal("in.csv.zst", bytes, &by(&["id"], &[])), &["line 2", "96 MiB"]);
}

#[test]
fn sparks_backslash_quotes_are_read_on_request() {
    let reading = Reading { quotes: Some(Quotes::Backslash), ..by(&["id"], &["v"]) };
    let found = Scratch::new().read("in.csv", "id,v\n1,\"a\\\"b\\\\\"\n2,\"\"\n", &reading);
    assert_eq!(found, records([("1", "a\"b\\"), ("2", "")]));
}

#[test]
fn positions_need_a_word_on_the_header() {
    let (scratch, text, reading) = (Scratch::new(), "a,b\nc,d\n", by(&["2"], &["1"]));
    expect_words(&scratch.refusal("in.csv", text, &reading), &["--header or --no-header"]);
    let with = |header| Reading { header: Some(header), ..reading.clone() };
    assert_eq!(scratch.read("in.csv", text, &with(true)), records([("d", "c")]));
    assert_eq!(scratch.read("in.csv", text, &with(false)), records([("b", "a"), ("d", "c")]));
    expect_words(&scratch.refusal("in.csv", "1;2,5\n", &with(false)), &["--delimiter"]);
}

#[test]
fn composite_keys_that_differ_are_spelled_differently() {
    let found = Scratch::new().read(
        "in.csv",
        "a,b,v\nx:y,z,1\nx,y:z,2\nx\\,z,3\n\"\",\"\",4\n",
        &by(&["a", "b"], &["v"]),
    );
    assert_eq!(found, records([(r"x\:y:z", "1"), (r"x:y\:z", "2"), (r"x\\:z", "3"), (":", "4")]));
}

#[test]
fn a_databases_escapes_are_decoded_when_asked() {
    let scratch = Scratch::new();
    let text = "id\tv\n1\ta\\nb\\\\n\n2\t\\N\n3\t\"q\"\n4\t\\303\\xa9\\\t\\\n.\n\\\\N\t\\\\\n\\.\n";
    let escaped = Reading { quotes: Some(Quotes::Escapes), ..by(&["id"], &[]) };
    let expected =
        [("1", r#""a\nb\\n""#), ("2", "null"), ("3", r#""\"q\"""#), ("4", r#""é\t\n.""#), ("\\N", r#""\\""#)];
    assert_eq!(
        scratch.read("in.tsv", text, &escaped),
        records(expected.map(|(id, v)| (id, format!("{{\"v\":{v}}}"))))
    );
    expect_words(&scratch.refusal("in.tsv", "id\tv\n1\ta\\\nb\n\\N\tx\n", &escaped), &["line 4", "null"]);
    expect_words(&scratch.refusal("in.tsv", "id\tv\n1\t\\377\n", &escaped), &["UTF-8"]);
}

#[test]
fn only_hadoops_and_hives_names_say_that_there_is_no_header() {
    let (scratch, reading) = (Scratch::new(), by(&["1"], &["2"]));
    for name in ["0000_part_00", "000000000000", "000"] {
        expect_words(&scratch.refusal(name, "id|name\n1|Ada\n", &reading), &["--header or --no-header"]);
    }
    for name in ["000000_0", "000001_0_copy_1", "part-m-00000"] {
        assert_eq!(scratch.read(name, "1\tAda\n", &reading), records([("1", "Ada")]));
    }
}

#[test]
fn a_header_of_one_cell_is_not_passed_over_for_data_that_has_its_name() {
    let (scratch, reading) = (Scratch::new(), by(&["name"], &[]));
    for names in [&["Ada", "Smith, name", "Alan, X"][..], &["Ada", "name, the", "a; b"]] {
        let found = scratch.read("in.csv", format!("name\n{}\n", names.join("\n")), &reading);
        assert_eq!(found, records(names.iter().map(|name| (name, "{}"))));
    }
    expect_words(
        &scratch.refusal("in.csv", "name\nAda\nSmith,name\nAlan,X\n", &reading),
        &["line 3", "--delimiter"],
    );
    assert_eq!(
        scratch.read("in.csv", "Name\nname,age\nAda,1\n", &reading),
        records([("Ada", r#"{"age":"1"}"#)])
    );
}

#[test]
fn spaces_after_delimiters_are_padding_also_where_a_quoted_cell_has_none() {
    let found = Scratch::new().read("in.csv", "id, v\n1, a\n2,\"b, c\"\n3,\n", &by(&["id"], &["v"]));
    assert_eq!(found, records([("1", "a"), ("2", "b, c"), ("3", "")]));
}
