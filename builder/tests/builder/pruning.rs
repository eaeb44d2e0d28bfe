use lockstep_builder::{Fate, InUse, Stored, build_records, plan_prune};
use lockstep_storage::Location;

use crate::*;

const DAY_MILLIS: i64 = 24 * 3600 * 1000;

fn plan(scratch: &Scratch, in_use: &InUse, days_later: i64) -> Vec<Stored> {
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() as i64;
    plan_prune(&scratch.path("recs"), &Access::default(), 1, in_use, now + days_later * DAY_MILLIS).unwrap()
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
    let in_use = InUse { urls, digests: [by_digest.digest().to_owned()].into() };

    let planned = plan(&scratch, &in_use, 0);
    let fates: Vec<_> = planned.iter().map(|version| (version.name.as_str(), version.fate)).collect();
    use Fate::{Abandoned, InUse as Needed, Old, Recent, Unfinished};
    assert_eq!(
        fates,
        [("11", Unfinished), ("10", Recent), ("9", Old), ("8", Needed), ("7", Needed), ("6", Old)]
    );
    assert_eq!(plan(&scratch, &in_use, 8)[0].fate, Abandoned);

    planned.iter().filter(|version| version.fate.is_deleted()).for_each(|version| version.delete().unwrap());
    assert_eq!(plan(&scratch, &in_use, 0).len(), 4);
    assert!(
        others.iter().all(|path| fs::exists(path).unwrap()) && !fs::exists(scratch.path("recs/6")).unwrap()
    );
    assert_eq!(records_of(&scratch.path("recs/10")), records([("k", "10")]));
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
