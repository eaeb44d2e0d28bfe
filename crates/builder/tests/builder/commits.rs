//! Folders that Databricks has written, with its commit files.

use crate::*;

/// A data file whose one key is `JOB.TASK`. Gives its name.
fn part(scratch: &Scratch, folder: &str, job: u32, task: u32) -> String {
    let name = format!("part-0000{task}-tid-{job}-2dd664f9-1-1-c000.csv");
    scratch.write(&format!("{folder}/{name}"), format!("id\nk{job}.{task}\n"));
    name
}

fn commit(scratch: &Scratch, path: &str, added: &[&str], removed: &[&str]) {
    scratch.write(path, serde_json::json!({"added": added, "removed": removed}).to_string());
}

fn keys(scratch: &Scratch, input: &str, reading: &Reading) -> String {
    let keys = records_of(&scratch.build(input, reading).unwrap().url).into_keys();
    keys.map(|key| String::from_utf8(key).unwrap()).collect::<Vec<_>>().join(" ")
}

fn refusal(scratch: &Scratch, input: &str) -> String {
    scratch.build(input, &by(&["id"], &[])).expect_err(input).to_string()
}

/// Gives the files that do not count, each with the words of its refusal.
fn history(scratch: &Scratch, folder: &str) -> [(String, &'static str); 4] {
    let [replaced, kept, of_failed_task, of_failed_job, being_committed, _vacuumed] =
        [(1, 0), (2, 0), (2, 1), (3, 0), (4, 0), (5, 0)].map(|(job, task)| part(scratch, folder, job, task));
    for empty in ["_started_1", "_started_2", "_started_3", "_started_4", "_committed_4", "_SUCCESS"] {
        scratch.write(&format!("{folder}/{empty}"), "");
    }
    scratch.write(&format!("{folder}/older.csv"), "id\nolder\n");
    commit(scratch, &format!("{folder}/_committed_1"), &[&replaced], &[]);
    commit(scratch, &format!("{folder}/_committed_2"), &[&kept], &[&replaced, "older.csv"]);
    commit(scratch, &format!("{folder}/_committed_vacuum9"), &[], &["_committed_0", "_committed_vacuum9"]);
    [
        (replaced, "replaced it"),
        (of_failed_task, "failed task"),
        (of_failed_job, "has failed"),
        (being_committed, "not finished"),
    ]
}

#[test]
fn only_committed_files_are_built_by_whatever_path_they_are_reached() {
    let scratch = Scratch::new();
    history(&scratch, "lake/t/day=1");
    std::os::unix::fs::symlink(scratch.path("lake/t/day=1"), scratch.path("linked")).unwrap();
    for input in ["lake", "lake/t/day=1", "lake/t/*/*.csv", "lake/**/part-*", "linked"] {
        assert_eq!(keys(&scratch, input, &by(&["id"], &[])), "k2.0 k5.0", "{input}");
    }
    let all = keys(&scratch, "lake", &Reading { ignore_table_log: true, ..by(&["id"], &[]) });
    assert_eq!(all, "k1.0 k2.0 k2.1 k3.0 k4.0 k5.0 older");
}

#[test]
fn an_uncommitted_file_that_is_named_or_read_by_spark_is_refused() {
    let scratch = Scratch::new();
    let for_spark =
        |path: &str| lockstep_builder::refuse_table_files(&scratch.path(path), &Access::default());
    for (name, words) in history(&scratch, "t") {
        let (path, link) = (format!("t/{name}"), format!("link-{name}"));
        std::os::unix::fs::symlink(scratch.path(&path), scratch.path(&link)).unwrap();
        for said in
            [refusal(&scratch, &path), refusal(&scratch, &link), for_spark(&path).unwrap_err().to_string()]
        {
            expect_words(&said, &[words, "--ignore-table-log"]);
        }
    }
    expect_words(&for_spark("t").unwrap_err().to_string(), &["VACUUM"]);
    assert_eq!(keys(&scratch, &format!("t/{}", part(&scratch, "t", 2, 0)), &by(&["id"], &[])), "k2.0");
    commit(&scratch, "clean/_committed_1", &[&part(&scratch, "clean", 1, 0)], &[]);
    for_spark("clean").unwrap();
}

#[test]
fn a_job_that_has_committed_nothing_or_only_some_folders_is_refused() {
    let scratch = Scratch::new();
    let names = ["t/day=1", "t/day=2"].map(|folder| {
        scratch.write(&format!("{folder}/_started_1"), "");
        part(&scratch, folder, 1, 0)
    });
    expect_words(&refusal(&scratch, "t"), &["no input files", "has not finished"]);
    commit(&scratch, "t/day=1/_committed_1", &[&names[0]], &[]);
    expect_words(&refusal(&scratch, "t"), &["day=2", "has committed other folders"]);
    scratch.write("t/day=2/_committed_1", "{\"added\": [");
    expect_words(&refusal(&scratch, "t"), &["day=2/_committed_1", "--ignore-table-log"]);
}
