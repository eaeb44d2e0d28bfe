use arrow_array::RecordBatchIterator;
use arrow_schema::{DataType, Field, Schema};
use lockstep_builder::{Change, Description, Duplicates, Progress, Target, build_batches, build_records};
use lockstep_format::{Compression, FileKind, Manifest, Partition, PartitionWriter, apply_patch};

use crate::*;

/// Text that compresses, though not to nothing.
fn profile(id: u64, salt: u64) -> (String, String) {
    let noise = lockstep_format::KeyHash::of(&(id ^ salt).to_le_bytes()).0;
    (
        id.to_string(),
        format!("name=user{id} token={noise:x} plan=standard country=Portugal visits={}", noise % 999),
    )
}

fn csv(rows: impl Iterator<Item = (String, String)>) -> String {
    rows.fold("id,v\n".to_owned(), |text, (id, value)| text + &id + "," + &value + "\n")
}

#[test]
fn the_digest_does_not_depend_on_order_threads_or_memory() {
    let (scratch, rows) = (Scratch::new(), (0..20_000).map(|id| profile(id, 0)));
    let inputs =
        [scratch.write("up.csv", csv(rows.clone())), scratch.write("down.csv", csv(rows.clone().rev()))];
    for (partitions, compress) in [(None, false), (Some(7), true)] {
        let [in_memory, spilled] =
            [(0, 1, 512 << 20), (1, 4, 256 << 10)].map(|(input, threads, memory_bytes)| {
                let options = Options { partitions, compress, threads, memory_bytes, ..options() };
                build_files(&scratch.output(), &inputs[input..=input], &by(&["id"], &["v"]), &options)
                    .unwrap()
            });
        assert_eq!(in_memory.manifest.digest(), spilled.manifest.digest());
        assert!(records_of(&spilled.url) == records(rows.clone()));
        let version = open(&spilled.url);
        version.verify(&Progress::default()).unwrap();
        assert_eq!(version.get(b"77").unwrap(), Some(profile(77, 0).1.into_bytes()));
        assert_eq!(version.get(b"absent").unwrap(), None);
    }
}

#[test]
fn duplicates_fail_with_both_places_or_keep_the_first_or_last() {
    let scratch = Scratch::new();
    let filler = |start| (start..start + 2000).map(|id| profile(id, 0));
    let twice = |value: &str| [("twice".to_owned(), value.to_owned())];
    let inputs = [
        scratch.write("a.csv", csv(twice("first").into_iter().chain(filler(0)))),
        scratch.write("b.csv", csv(twice("middle").into_iter().chain(filler(2000)).chain(twice("last")))),
    ];
    for memory_bytes in [64 << 10, 512 << 20] {
        let build = |duplicates, url: &str| {
            build_files(
                url,
                &inputs,
                &by(&["id"], &["v"]),
                &Options { duplicates, memory_bytes, ..options() },
            )
        };
        let url = scratch.output();
        expect_words(
            &build(Duplicates::Fail, &url).unwrap_err().to_string(),
            &["\"twice\"", "a.csv line 2", "b.csv line 2"],
        );
        assert!(!fs::exists(format!("{url}/manifest.json")).unwrap());
        for (duplicates, kept) in [(Duplicates::First, "first"), (Duplicates::Last, "last")] {
            let report = build(duplicates, &scratch.output()).unwrap();
            assert_eq!((report.duplicates_dropped, report.manifest.records()), (2, 4001));
            assert_eq!(open(&report.url).get(b"twice").unwrap().unwrap(), kept.as_bytes());
        }
    }
}

#[test]
fn a_finished_version_is_never_overwritten() {
    let scratch = Scratch::new();
    let url = scratch.output();
    build_records(&url, [("", ""), ("k", "old")], &options()).unwrap();
    expect_words(
        &build_records(&url, [("k", "new")], &options()).unwrap_err().to_string(),
        &["never overwritten"],
    );
    assert_eq!(records_of(&url), records([("", ""), ("k", "old")]));
}

#[test]
fn a_build_that_is_run_again_succeeds_only_with_the_same_digest_and_touches_no_file() {
    let scratch = Scratch::new();
    let url = scratch.output();
    let first = build_records(&url, [("k", "v")], &options()).unwrap();
    let changed = || {
        let files = fs::read_dir(&url).unwrap().map(|file| file.unwrap().path()).chain([url.clone().into()]);
        files.map(|file| fs::metadata(file).unwrap().modified().unwrap()).max()
    };
    let before = changed();
    assert_eq!(build_records(&url, [("k", "v")], &options()).unwrap(), first);
    for other in [
        Options { content_type: Some("text/other".into()), ..options() },
        Options { partitions: Some(first.partition_count() + 1), ..options() },
    ] {
        expect_words(
            &build_records(&url, [("k", "v")], &other).unwrap_err().to_string(),
            &["never overwritten"],
        );
    }
    assert_eq!(changed(), before);
}

#[test]
fn a_build_of_no_rows_fails_and_writes_nothing_unless_it_is_asked_for() {
    let (scratch, reading) = (Scratch::new(), by(&["id"], &[]));
    let inputs = [scratch.write("header.csv", "id,v\n"), scratch.write("bad.csv", "id,v\n1,2,3\n")];
    let files = |url: &str, input: usize, options: &Options| {
        let reading = Reading { max_bad_rows: 1, ..by(&["id"], &[]) };
        build_files(url, &inputs[input..=input], &reading, options).map(|report| report.manifest)
    };
    let batches = |url: &str, options: &Options| {
        let schema = Schema::new(["id", "v"].map(|name| Field::new(name, DataType::Utf8, false)).to_vec());
        let batches = Box::new(RecordBatchIterator::new(Vec::new(), schema.into()));
        build_batches(url, batches, &reading, options).map(|report| report.manifest)
    };
    // Spark's executors write the partitions, and its driver only finishes.
    let steps = |url: &str, options: &Options| {
        let partition = PartitionWriter::new(0, 1, Vec::new()).unwrap().finish().unwrap().info;
        let description = Description { content_type: "a/b".into(), schema: BTreeMap::new(), row: None };
        Target::open(url, options)?.finish(description, None, vec![partition])
    };
    type Route<'a> = &'a dyn Fn(&str, &Options) -> Result<Manifest, Error>;
    let routes: [Route<'_>; 5] = [
        &|url, options| build_records(url, Records::new(), options),
        &|url, options| files(url, 0, options),
        &|url, options| files(url, 1, options),
        &batches,
        &steps,
    ];
    for build in routes {
        let url = scratch.output();
        expect_words(&build(&url, &options()).unwrap_err().to_string(), &["no rows", "--allow-empty"]);
        assert!(!fs::exists(&url).unwrap());
        assert_eq!(build(&url, &Options { allow_empty: true, ..options() }).unwrap().records(), 0);
    }
}

#[test]
fn an_empty_version_can_be_compressed_and_serve_as_a_base() {
    let scratch = Scratch::new();
    let (empty, next) = (scratch.output(), scratch.output());
    build_records(&empty, Records::new(), &Options { compress: true, allow_empty: true, ..options() })
        .unwrap();
    open(&empty).verify(&Progress::default()).unwrap();
    build_records(&next, [("k", "v".repeat(500))], &Options { base: Some(empty), ..options() }).unwrap();
    assert_eq!(records_of(&next), records([("k", "v".repeat(500))]));
}

fn file(url: &str, manifest: &Manifest, number: u32, kind: FileKind) -> String {
    format!("{url}/{}", manifest.partitions()[number as usize].file(kind).unwrap().name(number, kind))
}

#[test]
fn with_a_twentieth_changed_at_most_15_percent_travels_and_patches_rebuild_the_files() {
    for compress in [false, true] {
        let scratch = Scratch::new();
        let (old_url, new_url) = (scratch.output(), scratch.output());
        let first = Options { compress, partitions: Some(5), ..options() };
        let old = build_records(&old_url, (0..20_000).map(|id| profile(id, 0)), &first).unwrap();
        let changed = (100..20_100).map(|id| profile(id, if id % 25 == 0 { 1 << 40 } else { 0 }));
        let second = Options { base: Some(old_url.clone()), partitions: None, ..options() };
        let new = build_records(&new_url, changed, &second).unwrap();
        assert_eq!((new.base(), new.compression().is_some()), (Some(old.digest()), compress));

        let mut travelled = new.as_bytes().len();
        for number in 0..5 {
            let [index, data] = [FileKind::Index, FileKind::Data]
                .map(|kind| fs::read(file(&old_url, &old, number, kind)).unwrap());
            let patch = fs::read(file(&new_url, &new, number, FileKind::Patch)).unwrap();
            let written =
                apply_patch(&Partition::open(index, data).unwrap(), &patch[..], Vec::new()).unwrap();
            new.check_file(number, FileKind::Data, written.info.data).unwrap();
            new.check_file(number, FileKind::Index, written.info.index).unwrap();
            travelled += patch.len();
        }
        assert!(travelled as u64 * 100 <= new.bytes() * 15, "{travelled} of {}", new.bytes());
    }
}

#[test]
fn verify_names_a_file_that_is_damaged_or_missing() {
    let scratch = Scratch::new();
    let (base, url) = (scratch.output(), scratch.output());
    build_records(&base, (0..50).map(|id| profile(id, 0)), &options()).unwrap();
    let manifest =
        build_records(&url, (0..51).map(|id| profile(id, 0)), &Options { base: Some(base), ..options() })
            .unwrap();
    for kind in [FileKind::Data, FileKind::Index, FileKind::Patch] {
        let path = file(&url, &manifest, 0, kind);
        let (whole, name) = (fs::read(&path).unwrap(), path.rsplit('/').next().unwrap());
        let refusal = || open(&url).verify(&Progress::default()).unwrap_err().to_string();
        fs::write(&path, [&whole[..70], &[!whole[70]], &whole[71..]].concat()).unwrap();
        expect_words(&refusal(), &[name, "MD5"]);
        fs::remove_file(&path).unwrap();
        expect_words(&refusal(), &[name, "does not exist"]);
        fs::write(&path, whole).unwrap();
    }
}

#[test]
fn a_diff_sees_through_partition_counts_and_compression() {
    let scratch = Scratch::new();
    let (old, new) = (scratch.output(), scratch.output());
    build_records(&old, (0..300).map(|id| profile(id, 0)), &Options { partitions: Some(3), ..options() })
        .unwrap();
    let changed = (10..320).map(|id| profile(id, if id < 40 { 1 << 40 } else { 0 }));
    build_records(&new, changed, &Options { compress: true, ..options() }).unwrap();
    let mut found = BTreeMap::new();
    let mut note =
        |change, key: &[u8]| _ = found.insert(str::from_utf8(key).unwrap().parse::<u64>().unwrap(), change);
    open(&old).diff(&open(&new), &mut note).unwrap();
    let expected = (0..320).map(|id| match id {
        ..10 => (id, Change::Removed),
        10..40 => (id, Change::Changed),
        40..300 => (id, Change::Same),
        _ => (id, Change::Added),
    });
    assert_eq!(found, expected.collect());
}

fn fixture_records(edition: u64) -> Records {
    let mut all = records((0..600).map(|id| profile(id, if id < 5 { edition } else { 0 })));
    all.extend(records([(&b""[..], &b"empty key"[..]), (b"empty value", b""), (b"\xff\x00", b"\x00\xff")]));
    all
}

/// `tests/fixtures/format-1` was written by the first release and is never regenerated.
#[test]
fn a_version_of_the_first_format_opens_and_its_patches_apply() {
    let [old_url, new_url] =
        [1, 2].map(|edition| format!("{}/tests/fixtures/format-1/{edition}", env!("CARGO_MANIFEST_DIR")));
    let (old, new) = (open(&old_url), open(&new_url));
    new.verify(&Progress::default()).unwrap();
    assert!(records_of(&old_url) == fixture_records(1) && records_of(&new_url) == fixture_records(2));
    assert_eq!(new.get(b"\xff\x00").unwrap().unwrap(), b"\x00\xff");
    for number in 0..2 {
        let read = |kind| fs::read(file(&old_url, old.manifest(), number, kind)).unwrap();
        let base = Partition::open(read(FileKind::Index), read(FileKind::Data)).unwrap();
        let patch = fs::File::open(file(&new_url, new.manifest(), number, FileKind::Patch)).unwrap();
        let written = apply_patch(&base, patch, Vec::new()).unwrap();
        new.manifest().check_file(number, FileKind::Index, written.info.index).unwrap();
    }
}

#[test]
fn a_dictionary_of_release_0_1_is_not_carried_over_and_what_was_deleted_leaves_a_later_one() {
    let scratch = Scratch::new();
    let has = |manifest: &Manifest, text: &str| {
        let Compression::Zstd { dictionary } = manifest.compression().unwrap();
        String::from_utf8_lossy(dictionary).contains(text)
    };
    let old_url = format!("{}/tests/fixtures/format-1/2", env!("CARGO_MANIFEST_DIR"));
    let tokens = |manifest: &Manifest| {
        (0..600).filter(|&id| has(manifest, profile(id, 0).1.split(' ').nth(1).unwrap())).count()
    };
    assert!(tokens(open(&old_url).manifest()) > 0);

    let orders = (0..200).map(|order| (format!("order {order}"), format!("{order} to Ingrid Halvorsen")));
    let (profiles, urls) = ((0..5_000).map(|id| profile(id, 0)), [scratch.output(), scratch.output()]);
    let on = |base: &str| Options { base: Some(base.into()), partitions: None, ..options() };
    let first = build_records(&urls[0], profiles.clone().chain(orders), &on(&old_url)).unwrap();
    assert!(tokens(&first) == 0 && has(&first, "Halvorsen"));

    let second = build_records(&urls[1], profiles.clone(), &on(&urls[0])).unwrap();
    assert!(!has(&second, "Halvorsen") && records_of(&urls[1]) == records(profiles));
    let patches: u64 = second.partitions().iter().map(|partition| partition.patch.unwrap().size).sum();
    assert!(patches * 20 < second.bytes(), "{patches} of {}", second.bytes());
}

/// Listing every pair of duplicates would take quadratic memory.
#[test]
fn one_key_repeated_on_every_row_is_reported_once_and_briefly() {
    let (scratch, key) = (Scratch::new(), "k".repeat(300));
    let rows = || (0..10_000).map(|row| (&key, row.to_string()));
    let spilling = Options { memory_bytes: 1 << 20, ..options() };
    let message = build_records(&scratch.output(), rows(), &spilling).unwrap_err().to_string();
    expect_words(&message, &["record 1 and record 2"]);
    assert!(message.len() < 350, "{message}");

    let url = scratch.output();
    build_records(&url, rows(), &Options { duplicates: Duplicates::Last, ..spilling }).unwrap();
    assert_eq!(records_of(&url), records([(&key, "9999")]));
}

/// Partitions of several pieces, so that they are measured side by side, and rows larger than a thread's share.
#[test]
fn rows_of_any_size_give_one_version_however_many_partitions_are_written_at_once() {
    let scratch = Scratch::new();
    let row = |id: usize, bytes: usize, letter: &str| (id.to_string(), letter.repeat(bytes));
    let small = (0..6_000).map(|id| row(id, id % 2_000, "a"));
    let large =
        [3 << 20, 700_000, 5 << 20, 3 << 20].into_iter().enumerate().map(|(id, bytes)| row(id, bytes, "b"));
    for rows in [small.clone().collect::<Vec<_>>(), large.clone().chain(small).chain(large.take(2)).collect()]
    {
        let input = [scratch.write("in.csv", csv(rows.iter().cloned()))];
        let digests = [(1, 512 << 20), (2, 512 << 20), (4, 1 << 20)].map(|(threads, memory_bytes)| {
            let (partitions, duplicates) = (Some(7), Duplicates::Last);
            let options = Options { partitions, duplicates, threads, memory_bytes, ..options() };
            let report = build_files(&scratch.output(), &input, &by(&["id"], &["v"]), &options).unwrap();
            open(&report.url).verify(&Progress::default()).unwrap();
            assert!(records_of(&report.url) == records(rows.iter().cloned()));
            report.manifest.digest().to_owned()
        });
        assert!(digests.iter().all(|digest| *digest == digests[0]));
    }
}
