use crate::*;

#[test]
fn hadoops_text_output_is_read_without_its_markers_or_any_quoting() {
    let scratch = Scratch::new();
    scratch.write("job/_SUCCESS", "");
    scratch.write("job/.part-r-00000.crc", "crc\0");
    scratch.write("job/_logs/history", "not data");
    scratch.write("job/part-r-00000", "a\t\"quoted\", 1\nb\t{\"x\":1}\n");
    scratch.write("job/part-r-00001", "");
    scratch.write("job/part-r-00002.gz", gzip(b"c\t\n"));
    let report = scratch.build("job", &by(&["1"], &["2"])).unwrap();
    assert_eq!(records_of(&report.url), records([("a", "\"quoted\", 1"), ("b", "{\"x\":1}"), ("c", "")]));
}

#[test]
fn partition_folders_become_columns() {
    let scratch = Scratch::new();
    scratch.write("table/day=01/at=10%3A00/part-0.csv", "id,v\n1,a\n");
    scratch.write("table/day=02/at=__HIVE_DEFAULT_PARTITION__/part-0.json", "{\"id\":1,\"v\":\"b\"}\n");
    let report = scratch.build("table", &by(&["day", "id"], &[])).unwrap();
    let expected = [("01:1", r#"{"v":"a","at":"10:00"}"#), ("02:1", r#"{"v":"b","at":null}"#)];
    assert_eq!(records_of(&report.url), records(expected));
}

#[test]
fn patterns_match_files_and_folders() {
    let scratch = Scratch::new();
    for name in ["a.csv", "b.txt", "x1/c.csv", "x1/deep/d.csv", "x22/e.csv"] {
        scratch.write(&format!("in/{name}"), format!("id\n{}\n", &name[name.len() - 5..][..1]));
    }
    for (pattern, expected) in [("*.csv", "a"), ("**/*.csv", "acde"), ("x?", "cd"), ("x*/*.csv", "ce")] {
        let report = scratch.build(&format!("in/{pattern}"), &by(&["id"], &[])).unwrap();
        assert_eq!(records_of(&report.url).into_keys().flatten().collect::<Vec<_>>(), expected.as_bytes());
    }
    expect_words(
        &scratch.build("in/*.avro", &by(&["id"], &[])).unwrap_err().to_string(),
        &["no input files"],
    );
}

#[test]
fn only_stars_and_question_marks_are_wild_and_each_mark_is_one_character() {
    let scratch = Scratch::new();
    for (id, name) in
        ["x/é.csv", "x/ab.csv", "x/[a].csv", "x/a.csv", "x/{a,b}.csv", "x/y/ab.csv"].iter().enumerate()
    {
        scratch.write(&format!("in/{name}"), format!("id\n{id}\n"));
    }
    let cases = [
        ("x/?.csv", "03"),
        ("*/[a].csv", "2"),
        ("*/{a,b}.csv", "4"),
        ("x/a**.csv", "13"),
        ("x/**", "012345"),
        ("*/**", "012345"),
        ("**/**/ab.csv", "15"),
        ("?//y/", "5"),
    ];
    for (pattern, expected) in cases {
        let report = scratch.build(&format!("in/{pattern}"), &by(&["id"], &[])).unwrap();
        let ids: Vec<_> = records_of(&report.url).into_keys().flatten().collect();
        assert_eq!(ids, expected.as_bytes(), "{pattern}");
    }
}

#[test]
fn a_folder_whose_files_are_not_its_rows_is_refused() {
    for (marker, cause) in [("_temporary/0/part-1.csv", "not finished"), ("_delta_log/0.json", "Delta")] {
        let scratch = Scratch::new();
        scratch.write("job/part-0.csv", "id\n1\n");
        scratch.write(&format!("job/{marker}"), "id\n2\n");
        expect_words(&scratch.build("job", &by(&["id"], &[])).unwrap_err().to_string(), &[cause]);
    }
}

#[test]
fn a_pattern_that_the_shell_has_expanded_gives_the_same_columns() {
    let scratch = Scratch::new();
    let files = [1, 2].map(|day| scratch.write(&format!("t/v=0/day={day}/a.csv"), format!("id\n{day}\n")));
    let folders = files.clone().map(|file| file.replace("/a.csv", ""));
    for inputs in [&files[..], &folders, &[scratch.path("t/v=0/*/*.csv")]] {
        let report = build_files(&scratch.output(), inputs, &by(&["id"], &[]), &options()).unwrap();
        assert_eq!(records_of(&report.url), records([("1", r#"{"day":"1"}"#), ("2", r#"{"day":"2"}"#)]));
    }
    assert_eq!(records_of(&scratch.build_from(&files[0], &by(&["id"], &[])).url), records([("1", "{}")]));
}

#[test]
fn a_part_without_the_header_and_an_unfinished_file_are_refused() {
    let scratch = Scratch::new();
    scratch.write("split/xaa", "id,a\n1,x\n");
    scratch.write("split/xab", "7,y\n8,z\n");
    let refusal = scratch.build("split", &Reading { header: Some(true), ..by(&["1"], &[]) }).unwrap_err();
    expect_words(&refusal.to_string(), &["xaa", "xab", "\"7\"", "cat"]);

    scratch.write("job/0.csv", "id\n1\n");
    scratch.write("job/1.csv.tmp", "id\n2\n");
    expect_words(
        &scratch.build("job", &by(&["id"], &[])).unwrap_err().to_string(),
        &["1.csv.tmp", "unfinished"],
    );
    assert_eq!(scratch.build("job/*.csv", &by(&["id"], &[])).unwrap().manifest.records(), 1);
}

#[test]
fn a_writers_signs_count_only_above_the_files_of_the_input() {
    use lockstep_builder::Role::{Other, Rows, Success, Unfinished};
    let scratch = Scratch::new();
    let expected = [
        ("_SUCCESS", Success),
        ("_temporary/0/b.csv", Unfinished),
        ("a.csv", Rows),
        ("a.txt", Other),
        ("other/_SUCCESS", Other),
        ("other/_temporary/0/c.csv", Other),
    ];
    expected.iter().for_each(|(name, _)| drop(scratch.write(&format!("in/{name}"), "x")));
    let listing = lockstep_builder::list_input(&scratch.path("in/*.csv"), &Access::default()).unwrap();
    assert_eq!(Vec::from_iter(listing.files.iter().map(|(file, role)| (&*file.name, *role))), expected);
}
