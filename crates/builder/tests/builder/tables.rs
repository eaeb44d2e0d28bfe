use crate::*;

/// A log's file, a data file, and what the refusal calls the table.
const TABLES: [(&str, &str, &str); 7] = [
    ("_delta_log/00000000000000000000.json", "day=1/a.parquet", "Delta table"),
    ("metadata/00001-4f2a.metadata.json", "data/day=1/a.parquet", "Iceberg table"),
    ("metadata/v2.gz.metadata.json", "data/a.parquet", "Iceberg table"),
    ("metadata/snap-81-1-4f2a.avro", "data/a.parquet", "Iceberg table"),
    ("metadata/0d1f6c0e-5b7a-4c58-9d3e-2a1b3c4d5e6f-m0.avro", "data/a.parquet", "Iceberg table"),
    (".hoodie/hoodie.properties", "2024/01/a.parquet", "\"hudi\""),
    ("_spark_metadata/0", "a.json", "_spark_metadata"),
];

fn rows(name: &str) -> Vec<u8> {
    let ids: arrow_array::ArrayRef = std::sync::Arc::new(arrow_array::Int32Array::from(vec![1]));
    let table = || parquet_of(&arrow_array::RecordBatch::try_from_iter([("id", ids)]).unwrap());
    if name.ends_with(".json") { "{\"id\":1}".into() } else { table() }
}

#[test]
fn a_tables_files_are_refused_by_whatever_path_they_are_reached() {
    for (log, file, words) in TABLES {
        let (scratch, ending) = (Scratch::new(), file.rsplit('.').next().unwrap());
        scratch.write(&format!("lake/t/{log}"), "{}");
        let path = scratch.write(&format!("lake/t/{file}"), rows(file));
        let folder = path.rsplit_once('/').unwrap().0;
        fs::create_dir(scratch.path("links")).unwrap();
        std::os::unix::fs::symlink(&path, scratch.path(&format!("links/a.{ending}"))).unwrap();
        std::os::unix::fs::symlink(folder, scratch.path("linked")).unwrap();

        let below = &folder[scratch.path("").len()..];
        let paths = [format!("lake/t/{file}"), format!("{below}/*.{ending}"), format!("lake/**/a.{ending}")];
        for input in
            ["lake", "lake/t", below, "links", "linked"].into_iter().chain(paths.iter().map(String::as_str))
        {
            let refusal = scratch.build(input, &by(&["id"], &[])).expect_err(input).to_string();
            // These name a whole table, whose log is then found to be empty.
            if !(input == "lake/t" && (log.starts_with("_delta") || log.contains("/v2."))) {
                expect_words(&refusal, &[words, "--ignore-table-log"]);
            }
            let report = scratch.build(input, &Reading { ignore_table_log: true, ..by(&["id"], &[]) });
            assert_eq!(report.unwrap().manifest.records(), 1);
        }
    }
}

#[test]
fn a_table_whose_files_are_links_is_refused_too() {
    for (log, file, words) in TABLES {
        let scratch = Scratch::new();
        scratch.write(&format!("t/{log}"), "{}");
        let (blob, link) = (scratch.write("blobs/1f", rows(file)), scratch.path(&format!("t/{file}")));
        let folder = link.rsplit_once('/').unwrap().0;
        fs::create_dir_all(folder).unwrap();
        std::os::unix::fs::symlink(blob, &link).unwrap();
        for input in [&link, folder] {
            let built = build_files(&scratch.output(), &[input.into()], &by(&["id"], &[]), &options());
            expect_words(&built.expect_err(input).to_string(), &[words, "--ignore-table-log"]);
        }
    }
}

#[test]
fn files_near_a_table_are_not_its_own() {
    let scratch = Scratch::new();
    scratch.write("t/_delta_log/0.json", "{}");
    scratch.write("t/export.csv", "id\n1\n");
    scratch.write("t2/a.parquet", rows("a.parquet"));
    scratch.write("metadata/notes.metadata.json", "{}");
    scratch.write("metadata/sizes-m1.avro", "");
    for input in ["t/export.csv", "t2", "t*/*.csv", "t?/*.parquet"] {
        assert_eq!(scratch.build(input, &by(&["id"], &[])).unwrap().manifest.records(), 1);
    }
}

#[test]
fn a_local_log_that_cannot_be_listed_is_not_taken_for_none() {
    let scratch = Scratch::new();
    let file = scratch.write("t/day=1/a.parquet", rows("a.parquet"));
    std::os::unix::fs::symlink("_delta_log", scratch.path("t/_delta_log")).unwrap();
    let refusal = scratch.build("t/day=1", &by(&["id"], &[])).unwrap_err().to_string();
    expect_words(&refusal, &["_delta_log", "a listing failed", "--ignore-table-log"]);
    // Spark's builder passes over any other kind of error.
    assert!(matches!(
        lockstep_builder::refuse_table_files(&file, &Access::default()),
        Err(Error::File { .. })
    ));
}

#[test]
fn a_file_beside_the_data_is_refused_with_a_pattern_that_leaves_it_out() {
    let description = r#"{"entries": [{"url": "a"}]}"#;
    let cases = [
        (vec!["0000_part_00.parquet"], "manifest", "*.parquet"),
        (vec!["day=1/0000_part_00.parquet"], "recs_manifest", "**/*.parquet"),
        (vec!["0000_part_00"], "manifest", "*_part_*"),
        (vec!["data-00000-of-00001.arrow", "cache-1f.arrow"], "state.json", "data-*.arrow"),
        (vec!["a.parquet"], "README.md", "*.parquet"),
    ];
    for (files, stray, pattern) in cases {
        let scratch = Scratch::new();
        files.iter().for_each(|file| drop(scratch.write(&format!("in/{file}"), rows(file))));
        scratch.write(&format!("in/{stray}"), description);
        let refusal = scratch.build("in", &by(&["id"], &[])).unwrap_err().to_string();
        expect_words(&refusal, &[stray, &format!("'{}'", scratch.path(&format!("in/{pattern}")))]);
        assert!(stray == "README.md" || !refusal.contains("pandas"), "{refusal}");
        assert_eq!(scratch.build(&format!("in/{pattern}"), &by(&["id"], &[])).unwrap().manifest.records(), 1);
    }
}

#[test]
fn an_archive_or_a_pickle_is_called_what_it_is() {
    let tar = [&b"t.csv"[..], &[0; 252], b"ustar\x0000", &[0; 300]].concat();
    for (bytes, kind) in [
        (gzip(&tar), "tar archive"),
        (tar, "tar archive"),
        (b"\x80\x05\x95\x01".into(), "pickle"),
        (b"\xc3\xffDUCK\0\0".into(), "neither text"),
    ] {
        expect_words(&Scratch::new().refusal("t.csv", bytes, &by(&["id"], &[])), &[kind]);
    }
}
