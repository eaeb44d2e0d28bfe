//! What `lockstep dev` refuses when it starts again without `--data`.

use std::fs;
use std::path::PathBuf;

use lockstep_nemesis::harness::{Ports, Process, build, store_version, wait_for};
use tempfile::TempDir;

use crate::dev_guards::binary;

const KEY: &str = "ingrid";
const REMEMBERED: &str = "recs version 2: Failed (CheckFailed: an earlier run refused";

struct Dev {
    run: Option<(Process, Ports)>,
    folder: TempDir,
}

impl Dev {
    /// Serves version 1, and has a ruined version 2 built.
    fn new() -> Self {
        let mut dev = Self { run: None, folder: TempDir::new().unwrap() };
        dev.build(1, "1.5");
        dev.build(2, "nan");
        dev.apply("recs.yaml", 1, "");
        dev.restart();
        dev.wait_for_log("recs version 1: Serving");
        dev
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn build(&self, version: i64, value: &str) {
        build(&self.path(&version.to_string()), 1, [(KEY, value)]);
    }

    fn apply(&self, file: &str, version: i64, more: &str) {
        fs::write(self.path(file), store_version("recs", version, &version.to_string(), more)).unwrap();
    }

    fn restart(&mut self) {
        let (ports, folder) = (Ports::lease(), self.folder.path().to_str().unwrap());
        self.run = None;
        fs::write(self.path("log"), "").unwrap();
        // A killed run would leave its temporary folder behind. A new one of ours is as empty.
        let data = format!("{folder}/data-{}", fastrand::u64(..));
        let arguments = ["dev", folder, "--nodes=1", "--port", &ports.first.to_string(), "--data", &data];
        self.run = Some((Process::start(&binary(), &arguments, &self.path("log")), ports));
    }

    #[track_caller]
    fn wait_for_log(&self, words: &str) -> String {
        let log = || fs::read_to_string(self.path("log")).unwrap();
        wait_for(words, || {
            let log = log();
            assert!(log.contains(words) || !log.contains("version 2: Serving"), "{log}");
            log.contains(words).then_some(log)
        })
    }

    fn refuse(&self, file: &str) {
        self.apply(file, 2, &format!("checks: {{probeKeys: [{KEY}]}}"));
        self.wait_for_log("CheckFailed: nulls rise");
    }
}

#[test]
fn a_refusal_outlasts_restarts_until_the_user_accepts_the_version() {
    let mut dev = Dev::new();
    dev.refuse("recs.yaml");
    for _ in 0..2 {
        dev.restart();
        dev.wait_for_log(REMEMBERED);
    }
    assert!(!fs::read_to_string(dev.path(".recs.refused")).unwrap().contains(KEY));
    dev.apply("recs.yaml", 2, "checks: {maxNullRisePercent: 100}");
    dev.wait_for_log("recs version 2: Serving");
    assert!(!dev.path(".recs.refused").exists());
}

#[test]
fn a_refused_promotion_is_remembered_although_its_version_is_on_a_channel() {
    let mut dev = Dev::new();
    dev.apply("trial.yaml", 2, "channel: b, checks: {maxNullRisePercent: 100}");
    dev.wait_for_log("OnChannel");
    dev.refuse("recs.yaml");
    dev.restart();
    dev.wait_for_log(REMEMBERED);
}

#[test]
fn an_earlier_version_serves_beside_a_refused_one_until_that_is_built_again() {
    let mut dev = Dev::new();
    dev.refuse("later.yaml");
    dev.restart();
    dev.wait_for_log(REMEMBERED);
    dev.wait_for_log("recs version 1: Serving");
    fs::remove_dir_all(dev.path("2")).unwrap();
    dev.build(2, "2.5");
    dev.restart();
    dev.wait_for_log("recs version 2: Serving");
}

#[test]
fn a_folder_that_takes_no_file_of_refusals_is_followed_all_the_same() {
    let dev = Dev::new();
    // Permissions would not stop root.
    fs::create_dir(dev.path(".recs.refused")).unwrap();
    dev.refuse("recs.yaml");
    dev.build(3, "2.5");
    dev.apply("recs.yaml", 3, "");
    assert_eq!(dev.wait_for_log("recs version 3: Serving").matches("use --data").count(), 1);
}
