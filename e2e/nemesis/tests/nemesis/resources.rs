use std::collections::BTreeMap;

use lockstep_nemesis::findings::{Finding, Kind};
use lockstep_nemesis::harness::Usage;
use lockstep_nemesis::rules::resources::{
    judge_files, judge_record, judge_usage, judge_usage_at_rest, must_answer,
};
use lockstep_rollout::{Follower, Instruction, Kept, Placed, Placement, Progress, Record, Release, Table};

fn kinds(findings: impl IntoIterator<Item = Finding>) -> Vec<Kind> {
    findings.into_iter().map(|(kind, _)| kind).collect()
}

/// On three nodes, with two replicas.
pub fn placed(name: &str, digest: &str) -> Placed {
    let table = Table {
        name: name.into(),
        url: String::new(),
        digest: digest.into(),
        partitions: 3,
        records: 1,
        bytes: 1,
    };
    Placed { staged: true, ..Placed::new(table, Placement::plan("s", 3, 2, &vec![String::new(); 3], None)) }
}

/// Serves version 1.
fn record() -> Record {
    let mut record = Record::default();
    record.plan.epoch = 1;
    record.plan.serving = Some(Kept::new(1, vec![placed("", "d")]));
    record
}

#[test]
fn too_much_memory_and_too_many_threads_or_descriptors_are_found() {
    let fine = Usage { anonymous_bytes: 130 << 20, threads: 64, descriptors: 300, ..Usage::default() };
    assert_eq!(kinds(judge_usage(fine, 2)), []);
    assert_eq!(kinds(judge_usage(Usage { anonymous_bytes: 150 << 20, ..fine }, 2)), [Kind::Memory]);
    assert_eq!(kinds(judge_usage(Usage { threads: 65, ..fine }, 2)), [Kind::Threads]);
    assert_eq!(kinds(judge_usage(Usage { descriptors: 2_000, ..fine }, 2)), [Kind::Descriptors]);
}

#[test]
fn what_is_still_held_at_rest_is_found() {
    let fine = Usage { descriptors: 40, ..Usage::default() };
    assert_eq!(kinds(judge_usage_at_rest(fine, 0.0)), []);
    assert_eq!(kinds(judge_usage_at_rest(fine, 3e6)), [Kind::Memory]);
    assert_eq!(kinds(judge_usage_at_rest(Usage { descriptors: 300, ..fine }, 0.0)), [Kind::Descriptors]);
    assert_eq!(kinds(judge_usage_at_rest(Usage { deleted_mappings: 1, ..fine }, 0.0)), [Kind::Disk]);
}

#[test]
fn a_file_that_is_left_over_missing_or_cut_is_found() {
    let files = |files: &[(&str, u64)]| -> BTreeMap<String, u64> {
        files.iter().map(|&(name, size)| (name.into(), size)).collect()
    };
    let needed = files(&[("a", 5)]);
    assert_eq!(judge_files(&needed, &needed), None);
    for present in [files(&[("a", 5), ("b", 1)]), files(&[]), files(&[("a", 4)])] {
        assert_eq!(kinds(judge_files(&present, &needed)), [Kind::Disk]);
    }
}

#[test]
fn a_node_must_answer_while_each_partition_has_a_live_replica() {
    let record = record();
    let report = |progress: Progress| {
        let instruction = Instruction::new("s", record.plan.clone(), Release::Confirmed);
        Some(Follower::restore(0, instruction, 0).report(0, |_, _| progress.clone(), |_, _| true))
    };
    let live = || report(Progress::Staged);
    let empty = || report(Progress::Fetching { done_bytes: 0, total_bytes: 1, trouble: None });
    assert!(must_answer(&record, &[live(), live(), None], 0, "", ""));
    assert!(must_answer(&record, &[empty(), live(), live()], 0, "", ""));
    assert!(!must_answer(&record, &[live(), empty(), None], 0, "", ""));
    assert!(!must_answer(&record, &[live(), live(), None], 2, "", ""));
}

#[test]
fn a_record_is_at_rest_only_with_the_wanted_version_on_the_wanted_nodes() {
    let mut record = record();
    assert_eq!(judge_record(&record, Some(1), &BTreeMap::new(), 3), None);
    assert_eq!(judge_record(&Record::default(), None, &BTreeMap::new(), 3), None);
    for (wanted, nodes) in [(Some(3), 3), (None, 3), (Some(1), 4)] {
        assert_eq!(kinds(judge_record(&record, wanted, &BTreeMap::new(), nodes)), [Kind::NotConverged]);
    }
    record.plan.target = record.plan.serving.clone();
    assert_eq!(kinds(judge_record(&record, Some(1), &BTreeMap::new(), 3)), [Kind::NotConverged]);
}

#[test]
fn a_record_is_at_rest_only_with_the_wanted_version_on_each_channel() {
    let mut record = record();
    let verdict = |record: &Record, wanted: &[(&str, i64)]| {
        kinds(judge_record(record, Some(1), &wanted.iter().copied().collect(), 3))
    };
    assert_eq!(verdict(&record, &[("beta", 3)]), [Kind::NotConverged]);
    record.plan.channels.insert("beta".into(), Kept::new(3, vec![placed("", "e")]));
    assert_eq!(verdict(&record, &[("beta", 3)]), []);
    assert_eq!(verdict(&record, &[("beta", 5)]), [Kind::NotConverged]);
    assert_eq!(verdict(&record, &[]), [Kind::NotConverged]);
}

#[test]
fn a_dead_table_excuses_no_read_of_another_table_or_channel() {
    let mut record = record();
    record.plan.serving = Some(Kept::new(1, vec![placed("users", "live"), placed("items", "dead")]));
    record.plan.channels.insert("beta".into(), Kept::new(3, vec![placed("items", "live")]));
    let progress = |table: &Table, _: &Placement| match &*table.digest {
        "live" => Progress::Staged,
        _ => Progress::Fetching { done_bytes: 0, total_bytes: 1, trouble: None },
    };
    let follower = Follower::restore(0, Instruction::new("s", record.plan.clone(), Release::Confirmed), 0);
    let reports = vec![Some(follower.report(0, progress, |_, _| true)); 3];
    let must = |table, channel| must_answer(&record, &reports, 0, table, channel);
    assert!(must("users", "") && must("users", "vacant") && must("items", "beta"));
    assert!(!must("items", "") && !must("items", "vacant") && !must("users", "beta"));
}
