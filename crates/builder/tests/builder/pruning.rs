use std::collections::BTreeSet;

use lockstep_builder::{ABANDONED_MILLIS, Fate, InUse, Stored, Target, build_records, plan_prune};
use lockstep_storage::Location;

use crate::*;

const DAY_MILLIS: i64 = 24 * 3600 * 1000;

fn plan(scratch: &Scratch, in_use: &InUse, days_later: i64) -> Vec<Stored> {
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() as i64;
    let idle_since = now + days_later * DAY_MILLIS - ABANDONED_MILLIS;
    plan_prune((&scratch.path("recs"), ""), &Access::default(), 1, in_use, idle_since).unwrap().folders
}

#[test]
fn only_old_versions_that_no_cluster_needs_are_deleted_and_only_their_own_files() {
    let scratch = Scratch::new();
    let build = |name: &str| {
        build_records(&scratch.path(&format!("recs/{name}")), [("k", name)], &options()).unwrap()
    };
    let [_, _, _, by_digest, ..] = ["10", "9", "8", "7", "6", "11"].map(build);
    fs::remove_file(scratch.path("recs/11/manifest.json")).unwrap();
    std::os::unix::fs::symlink(scratch.path("recs/10"), scratch.path("recs/1")).unwrap();
    let others = ["recs/9/notes.txt", "recs/9/input.data", "recs/sources/input.csv"]
        .map(|name| scratch.write(name, "mine"));
    let urls = vec![Location::parse(&scratch.path("recs/8/")).unwrap()];
    let in_use = InUse { urls, digests: [by_digest.digest().to_owned()].into(), ..InUse::default() };

    let planned = plan(&scratch, &in_use, 0);
    let fates: Vec<_> = planned.iter().map(|version| (version.name.as_str(), version.fate)).collect();
    use Fate::{Abandoned, InUse as Needed, Old, Recent, Unfinished};
    assert_eq!(
        fates,
        [("11", Unfinished), ("10", Recent), ("9", Old), ("8", Needed), ("7", Needed), ("6", Old)]
    );
    assert_eq!(plan(&scratch, &in_use, 8)[0].fate, Abandoned);

    planned.iter().for_each(|version| version.prune().unwrap());
    assert_eq!(plan(&scratch, &in_use, 0).len(), 4);
    assert!(
        others.iter().all(|path| fs::exists(path).unwrap()) && !fs::exists(scratch.path("recs/6")).unwrap()
    );
    assert_eq!(records_of(&scratch.path("recs/10")), records([("k", "10")]));
}

#[test]
fn neither_refused_builds_nor_copies_take_the_place_of_data_that_has_served() {
    let scratch = Scratch::new();
    let data = ["oldest", "good", "barred", "serving", "serving", "refused", "refused again"];
    let build = |(number, data): (usize, &str)| {
        let built = build_records(&scratch.path(&format!("recs/{number}")), [("k", data)], &options());
        built.unwrap().digest().to_owned()
    };
    let digests: Vec<_> = data.into_iter().enumerate().map(build).collect();
    let of = |numbers: &[usize]| numbers.iter().map(|&number| digests[number].clone()).collect();
    let in_use = InUse { digests: of(&[4]), proven: of(&[0, 1, 3]), ..InUse::default() };
    let planned = plan_prune((&scratch.path("recs"), ""), &Access::default(), 2, &in_use, 0).unwrap().folders;
    let deleted: Vec<_> = planned.iter().filter(|it| it.fate.is_deleted()).map(|it| &*it.name).collect();
    assert_eq!(deleted, ["2", "0"]);
}

#[test]
fn keeping_none_leaves_what_is_in_use_and_is_refused_unless_a_cluster_names_a_version_here() {
    let scratch = Scratch::new();
    let build = |name: &str| {
        build_records(&scratch.path(&format!("recs/{name}")), [("k", name)], &options()).unwrap()
    };
    let [first, ..] = ["41", "1790000000", "43", "44"].map(build);
    fs::remove_file(scratch.path("recs/44/manifest.json")).unwrap();
    let at = |name| InUse { urls: vec![Location::parse(&scratch.path(name)).unwrap()], ..InUse::default() };
    let plan = |in_use| plan_prune((&scratch.path("recs"), ""), &Access::default(), 0, &in_use, i64::MAX);

    let a_copy = InUse { digests: [first.digest().to_owned()].into(), ..at("staging/41") };
    for in_use in [InUse::default(), at("other/43"), at("recs/44"), at("recs/45"), a_copy] {
        let error = plan(in_use).err().unwrap().to_string();
        assert!(error.contains("no cluster that was asked names a version"), "{error}");
    }
    plan(at("recs/43")).unwrap().folders.iter().for_each(|version| version.prune().unwrap());
    assert_eq!(names_in(&scratch.path("recs")), ["43".to_owned()].into());
}

#[test]
fn folders_that_are_not_numbered_are_ordered_by_time() {
    let scratch = Scratch::new();
    for (name, days) in [("monday", 1), ("friday", 5)] {
        let url = scratch.path(&format!("recs/{name}"));
        build_records(&url, [("k", name)], &options()).unwrap();
        let written = std::time::SystemTime::now() + std::time::Duration::from_hours(24 * days);
        fs::File::open(url + "/manifest.json").unwrap().set_modified(written).unwrap();
    }
    let planned = plan(&scratch, &InUse::default(), 6);
    assert_eq!((planned[0].name.as_str(), planned[1].fate), ("friday", Fate::Old));
}

fn names_in(folder: &str) -> BTreeSet<String> {
    let entries = fs::read_dir(folder).into_iter().flatten();
    entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
}

#[test]
fn what_killed_builds_left_goes_at_once_beside_a_version_and_after_a_week_elsewhere() {
    let scratch = Scratch::new();
    let (old, new) = (scratch.path("recs/1"), scratch.path("recs/2"));
    let rows = || (0..99).map(|id| (id.to_string(), "value"));
    build_records(&old, rows(), &options()).unwrap();
    build_records(&new, rows(), &Options { base: Some(old.clone()), ..options() }).unwrap();
    let mut expected = names_in(&new);
    let left = [
        (".tmpAb3xYz", "LSTPDAT1 records"),
        (".tmpQ7r8St", "{\n  \"format\": 1"),
        (".tmp0empty", ""),
        ("0000-0123456789abcdef.data", "a first attempt's"),
        (".0000-0123456789abcdef.data.tmp.1", "on HDFS"),
    ];
    for (name, bytes) in left {
        (1..=3).for_each(|folder| drop(scratch.write(&format!("recs/{folder}/{name}"), bytes)));
    }
    for name in [".tmpOthers", ".notes.tmp.1"] {
        scratch.write(&format!("recs/2/{name}"), "another program's");
        expected.insert(name.into());
    }

    let prune = |days| plan(&scratch, &InUse::default(), days).iter().for_each(|it| it.prune().unwrap());
    prune(0);
    assert_eq!((fs::exists(old).unwrap(), names_in(&new)), (false, expected));
    assert_eq!(names_in(&scratch.path("recs/3")).len(), left.len());
    prune(8);
    assert_eq!(names_in(&scratch.path("recs")), ["2".to_owned()].into());
    open(&new).verify(&Default::default()).unwrap();
}

#[test]
#[cfg(target_os = "linux")]
fn files_that_are_being_written_have_no_name_for_a_kill_to_leave() {
    let scratch = Scratch::new();
    let (base, url, temp_dir) = (scratch.output(), scratch.output(), scratch.path("temp"));
    fs::create_dir(&temp_dir).unwrap();
    build_records(&base, [("k", "v")], &options()).unwrap();
    let options = Options { base: Some(base), temp_dir: temp_dir.clone().into(), ..options() };
    // The second time the folder is finished, and files go where those for a bucket do.
    for _ in 0..2 {
        let before = names_in(&url);
        let written = Target::open(&url, &options).unwrap().write_partition((0, 1), None, |output| {
            assert_eq!((names_in(&url), names_in(&temp_dir)), (before, BTreeSet::new()));
            output.push(lockstep_format::KeyHash::of(b"k"), b"k", b"w")
        });
        written.unwrap();
        build_records(&url, [("k", "w")], &options).unwrap();
    }
    assert_eq!(records_of(&url), records([("k", "w")]));
}
