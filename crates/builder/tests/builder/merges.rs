//! `--merge` and `--deletes`.

use lockstep_builder::{Deletes, Nulls, Rows, build};
use lockstep_format::FileKind;

use crate::latest::latest;
use crate::typed::typed;
use crate::*;

fn onto(base: &Report) -> Options {
    Options { base: Some(base.url.clone()), partitions: None, merge: true, ..options() }
}

impl Scratch {
    /// Each text is JSON Lines if it starts like them, and else CSV.
    fn merge(
        &self,
        changes: &str,
        deletes: &str,
        reading: &Reading,
        options: &Options,
    ) -> Result<Report, Error> {
        let file = |name: &str, text: &str| {
            let ending = if text.starts_with('{') { "jsonl" } else { "csv" };
            Vec::from_iter((!text.is_empty()).then(|| self.write(&format!("{name}.{ending}"), text)))
        };
        let deletes = (!deletes.is_empty()).then(|| Deletes::Rows(Rows::Files(file("deletes", deletes))));
        build(&self.output(), Rows::Files(file("changes", changes)), deletes, reading, options)
    }

    fn base(&self, text: &str, reading: &Reading) -> Report {
        self.merge(text, "", reading, &options()).unwrap()
    }
}

/// By key, a row's fields beside its id.
type Table = BTreeMap<u32, String>;

fn lines(table: &Table) -> String {
    table.iter().map(|(id, fields)| format!("{{\"id\":{id},{fields}}}\n")).collect()
}

fn draw_fields(random: &mut fastrand::Rng, era: u32) -> String {
    let score = match random.u8(..40) {
        0 => "null".into(),
        1 => "NaN".into(),
        _ => format!("{}.5", random.u8(..)),
    };
    let words = format!("a sentence that the rows of era {} share. ", era.pow(9)).repeat(random.usize(..4));
    format!(
        "\"score\":{score},\"text\":\"{words}{}\"",
        "x".repeat(if random.u8(..) == 0 { 200_000 } else { 0 })
    )
}

#[test]
fn any_series_of_merges_equals_the_full_build() {
    let types = [("score", "float32"), ("text", "string")];
    let readings =
        [typed(&[], &types), typed(&["score"], &types[..1]), by(&["id"], &[]), by(&["id"], &["text"])];
    for seed in 0..24 {
        let (scratch, mut random) = (Scratch::new(), fastrand::Rng::with_seed(seed));
        let (reading, ids) = (&readings[seed as usize % readings.len()], [6, 60, 1_500][random.usize(..3)]);
        let mut table: Table = (0..ids).step_by(2).map(|id| (id, draw_fields(&mut random, 2))).collect();
        let first = Options { partitions: Some(random.u32(1..4)), compress: random.bool(), ..options() };
        let mut base = scratch.merge(&lines(&table), "", reading, &first).unwrap();
        for era in 3..6 {
            let [changed, deleted] = [(); 2].map(|()| [0.0, 0.02, 0.5, 1.0][random.usize(..4)]);
            let (mut changes, mut deletes, before) = (Table::new(), String::from("id\n"), table.clone());
            for id in 0..ids {
                if random.f64() < changed {
                    changes.insert(id, draw_fields(&mut random, era));
                } else if id > 0 && random.f64() < deleted {
                    deletes += &format!("{id}\n");
                    table.remove(&id);
                }
            }
            table.extend(changes.clone());
            let memory_bytes = [64 << 10, 64 << 20][random.usize(..2)];
            let options =
                Options { memory_bytes, fingerprint: true, compress: random.u8(..6) == 0, ..onto(&base) };
            let merged = scratch.merge(&lines(&changes), &deletes, reading, &options).unwrap();
            let full =
                scratch.merge(&lines(&table), "", reading, &Options { merge: false, ..options }).unwrap();

            let case = format!("seed {seed}, era {era}");
            assert_eq!(merged.manifest.partitions(), full.manifest.partitions(), "{case}");
            assert_eq!(merged.manifest.compression(), full.manifest.compression(), "{case}");
            let [new, old] = [&full, &base].map(|it| open(&it.url).fingerprint().ok());
            assert_eq!(
                ([merged.fingerprint, full.fingerprint], new == old),
                ([new; 2], records_of(&full.url) == records_of(&base.url)),
                "{case}"
            );
            if reading.columns.types.is_some() {
                assert_eq!(merged.manifest.digest(), full.manifest.digest(), "{case}");
            }
            let (tally, lacking) = (merged.tally.unwrap(), |one: &Table, other: &Table| {
                one.keys().filter(|id| !other.contains_key(id)).count() as u64
            });
            assert_eq!(
                (tally.added, tally.removed),
                (lacking(&table, &before), lacking(&before, &table)),
                "{case}"
            );
            assert_eq!(tally.added + tally.replaced, changes.len() as u64, "{case}");
            base = merged;
        }
    }
}

#[test]
fn changes_of_another_type_are_refused() {
    let (object, text) = (by(&["id"], &[]), by(&["id"], &["a"]));
    let [narrow, wide] = ["int32", "int64"].map(|kind| typed(&[], &[("*", kind)]));
    let (csv, json) = ("id,a,b\n1,2,3\n", r#"{"id":1,"a":2,"b":3}"#);
    for ((old, built), (changes, reading), words) in [
        ((csv, &narrow), (csv, &wide), "a: int64 where the base has a: int32"),
        ((csv, &narrow), ("id,a\n1,2\n", &narrow), "no more columns where the base has b"),
        (("id,a\n1,2\n", &narrow), (csv, &typed(&["a"], &[("*", "int32")])), "a lone value where the base"),
        ((csv, &narrow), (csv, &object), "the base has typed rows"),
        ((csv, &object), (csv, &narrow), "the changes are typed"),
        ((json, &object), (csv, &object), "\"a\" is string in the changes, and number in the base"),
        ((csv, &object), ("id,a\n1,2\n", &object), "lack the base's \"b\""),
        ((csv, &object), ("id,a,b,c\n1,2,3,4\n", &object), "have \"c\", which the base has not"),
        (("id,a,u.x\n1,2,3\n", &object), ("id,a\n1,2\n", &object), "lack the base's \"u.x\""),
        ((csv, &object), (csv, &text), "the changes are text/plain"),
        ((csv, &text), (csv, &object), "have \"a\", which the base has not"),
        ((csv, &text), (r#"{"id":1,"a":null}"#, &text), "--nulls skip"),
    ] {
        let scratch = Scratch::new();
        let refusal = scratch.merge(changes, "", reading, &onto(&scratch.base(old, built))).unwrap_err();
        expect_words(&refusal.to_string(), &[words]);
    }
}

#[test]
fn json_may_leave_out_its_nulls_and_bring_new_fields() {
    let (scratch, reading) = (Scratch::new(), by(&["id"], &[]));
    let base = scratch.base(r#"{"id":1,"a":2,"b":null,"c":true}"#, &reading);
    let merged = scratch.merge(r#"{"id":2,"b":"x","d":[1]}"#, "", &reading, &onto(&base)).unwrap();
    assert_eq!(schema_of(&merged), "a=number b=string c=boolean d=array d[]=number");
    scratch.merge(r#"{"id":1}"#, "", &reading, &onto(&base)).unwrap();
}

#[test]
fn a_content_type_that_was_set_carries_over() {
    let (scratch, reading) = (Scratch::new(), by(&["id"], &["v"]));
    let stated = Options { content_type: Some("text/html".into()), ..options() };
    let base = scratch.merge("id,v\n1,<p>\n", "", &reading, &stated).unwrap();
    let merged = scratch.merge("id,v\n2,<b>\n", "", &reading, &onto(&base)).unwrap();
    assert_eq!(merged.manifest.content_type(), "text/html");
}

#[test]
fn a_value_that_became_a_skipped_null_goes() {
    let (scratch, mut reading) = (Scratch::new(), by(&["id"], &["v"]));
    reading.columns.nulls = Some(Nulls::Skip);
    let base = scratch.base("id,v\n1,a\n2,b\n", &reading);
    let merged = scratch.merge(r#"{"id":1,"v":null}"#, "", &reading, &onto(&base)).unwrap();
    assert_eq!(records_of(&merged.url), records([("2", "b")]));
}

#[test]
fn a_key_that_is_changed_and_deleted_needs_a_time_in_both() {
    let (scratch, reading) = (Scratch::new(), by(&["id"], &["v"]));
    let (options, changes) = (onto(&scratch.base("id,v\n1,a\n2,b\n", &reading)), "id,v,at\n1,c,5\n2,d,5\n");
    let timed = latest(reading.clone());
    for (deletes, reading) in [("id\n1\n", &reading), ("id\n1\n", &timed), ("id,at\n1,5\n", &timed)] {
        let refusal = scratch.merge(changes, deletes, reading, &options).unwrap_err().to_string();
        expect_words(&refusal, &["changes.csv line 2", "deletes.csv line 2", "both changed and deleted"]);
    }
    let merged = scratch.merge(changes, "id,at\n1,4\n2,6\n", &timed, &options).unwrap();
    assert_eq!(records_of(&merged.url), records([("1", "c")]));
}

#[test]
fn a_row_that_comes_late_does_not_replace_a_newer_one() {
    for reading in
        [by(&["id"], &[]), typed(&[], &[("at", "timestamp(us, UTC)"), ("v", "string")])].map(latest)
    {
        let scratch = Scratch::new();
        let old: String = (1..=6).map(|id| format!("{id},2024-02-02,old\n")).collect();
        let base = scratch.base(&format!("id,at,v\n{old}"), &reading);
        let changes = "id,at,v\n1,2024-02-01,new\n2,2024-02-02,new\n3,2024-02-03,new\n";
        let merged = scratch
            .merge(changes, "id,at\n4,2024-02-01\n5,2024-02-03\n6,\n", &reading, &onto(&base))
            .unwrap();
        let value = |json: &[u8]| serde_json::from_slice::<serde_json::Value>(json).unwrap()["v"].to_string();
        let found = records(records_of(&merged.url).into_iter().map(|(key, json)| (key, value(&json))));
        assert_eq!(found, records([("1", "\"old\""), ("2", "\"new\""), ("3", "\"new\""), ("4", "\"old\"")]));
        assert_eq!((merged.tally.unwrap().outdated, merged.duplicates_dropped), (1, 0));
    }
}

#[test]
fn deleting_every_key_needs_a_word_and_deleting_none_gets_one() {
    let (scratch, reading) = (Scratch::new(), by(&["a", "b"], &["v"]));
    let options = onto(&scratch.base("a,b,v\nx,y:z,1\n", &reading));
    let refusal = scratch.merge("", "b,a\ny:z,x\n", &reading, &options).unwrap_err();
    expect_words(&refusal.to_string(), &["--allow-empty"]);
    let merged = scratch.merge("", "a,b\nx:y,z\n", &reading, &options).unwrap();
    expect_words(&merged.notes.concat(), &["none of the keys to delete"]);
}

#[test]
fn a_base_that_is_cut_or_damaged_loses_no_key_in_silence() {
    let (scratch, reading) = (Scratch::new(), by(&["id"], &["v"]));
    let base = scratch.base("id,v\n1,a\n2,b\n", &reading);
    let name = base.manifest.partitions()[0].data.name(0, FileKind::Data);
    let path = format!("{}/{name}", base.url.trim_start_matches("file://"));
    let whole = fs::read(&path).unwrap();
    let changed = [&whole[..whole.len() - 1], b"?"].concat();
    for bytes in (0..whole.len()).map(|size| &whole[..size]).chain([&changed[..]]) {
        fs::write(&path, bytes).unwrap();
        expect_words(
            &scratch.merge("id,v\n3,c\n", "", &reading, &onto(&base)).unwrap_err().to_string(),
            &[&name],
        );
    }
}

#[test]
fn json_in_a_column_of_text_merges_with_the_flags_of_its_base() {
    let (scratch, reading) = (Scratch::new(), by(&["id"], &["v"]));
    let stated = |options| Options { content_type: Some("application/json".into()), ..options };
    let base = scratch.merge("id,v\n1,[]\n", "", &reading, &stated(options())).unwrap();
    let merged = scratch.merge("id,v\n2,[2]\n", "", &reading, &stated(onto(&base))).unwrap();
    assert_eq!(records_of(&merged.url), records([("1", "[]"), ("2", "[2]")]));
}

#[test]
fn columns_by_position_delete_no_other_key_and_let_no_late_change_through() {
    let scratch = Scratch::new();
    let with = |key, value: &[&str], latest_by: &str| {
        let columns = Columns { latest_by: Some(latest_by.into()), ..by(&[key], value).columns };
        Reading { header: Some(true), columns, ..Reading::default() }
    };
    let rows = "id,at\n1,5\n2,5\n";
    let options = onto(&scratch.base(rows, &with("id", &[], "at")));
    let refusal = scratch.merge("", "id,shop\n1,2\n", &with("2", &[], "at"), &options).unwrap_err();
    expect_words(&refusal.to_string(), &["give --key by name"]);
    for (deletes, latest_by, left) in
        [("id,at\n1,3\n", "2", 2), ("id,at\n1,3\n1,\n", "at", 1), ("id,at\n1,3\n", "att", 1)]
    {
        let merged = scratch.merge("", deletes, &with("1", &[], latest_by), &options).unwrap();
        assert_eq!((merged.manifest.records(), merged.notes.len()), (left, usize::from(latest_by == "att")));
    }
    let lone = with("id", &["2"], "at");
    let merged = scratch.merge("id,at\n1,3\n", "", &lone, &onto(&scratch.base(rows, &lone))).unwrap();
    assert_eq!(records_of(&merged.url), records([("1", "5"), ("2", "5")]));
}
