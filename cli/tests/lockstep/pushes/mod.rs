//! `lockstep push`, `rollback`, `status` and `history`, under `lockstep dev`.

mod channels;
mod feeds;
mod tables;

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};

use lockstep_nemesis::harness::{Process, build, wait_for};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::processes::BINARY;

struct Dev {
    process: Option<Process>,
    folder: TempDir,
}

impl Dev {
    fn new() -> Self {
        let folder = TempDir::new().unwrap();
        let (path, log) = (folder.path().to_str().unwrap(), folder.path().join("log"));
        let arguments = ["dev", path, "--nodes=2", "--port=0", "--data", &format!("{path}/data")];
        let process = Some(Process::start(BINARY.as_ref(), &arguments, &log));
        wait_for("the nodes", || fs::read_to_string(&log).ok()?.contains("nodes run").then_some(()));
        Self { process, folder }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(BINARY);
        command.args(line.split(' ')).current_dir(self.folder.path()).env("LOCKSTEP_DEV_FOLDER", ".");
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    #[track_caller]
    fn succeed(&self, line: &str) -> String {
        let output = self.command(line).output().unwrap();
        assert!(output.status.success(), "{line}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    /// The warnings of a command that succeeds.
    #[track_caller]
    fn warnings(&self, line: &str) -> Vec<String> {
        let output = self.command(line).output().unwrap();
        assert!(output.status.success(), "{line}: {output:?}");
        let said = String::from_utf8(output.stderr).unwrap();
        said.lines().filter_map(|it| it.strip_prefix("warning: ")).map(String::from).collect()
    }

    #[track_caller]
    fn fail(&self, line: &str, words: &str) {
        expect_failure(self.command(line).output().unwrap(), words);
    }

    fn build(&self, folder: &str, value: &str) {
        build(&self.path(folder), 1, [("a", value)]);
    }

    #[track_caller]
    fn serves(&self, value: &str) {
        assert_eq!(self.succeed("get recs a -n shop"), format!("{value}\n"));
    }

    /// Builds `TABLE/NUMBER` for each, with that name as its value.
    fn build_all(&self, folders: &str) {
        folders.split(' ').for_each(|folder| self.build(folder, folder));
    }

    /// What the readers of a store or table get, with any further flags.
    #[track_caller]
    fn value(&self, name: &str) -> String {
        self.succeed(&format!("get {name} a")).trim().into()
    }

    /// Of a StoreVersion that a push made.
    #[track_caller]
    fn spec(&self, name: &str) -> Value {
        let text = fs::read_to_string(self.path(&format!("{name}.json"))).unwrap();
        serde_json::from_str::<Value>(&text).unwrap()["spec"].take()
    }

    /// As `kubectl patch` would.
    fn patch(&self, name: &str, spec: Value) {
        let (path, draft) = (self.path(&format!("{name}.json")), self.path("draft"));
        let mut object = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
        json_patch::merge(&mut object, &json!({"spec": spec}));
        fs::write(&draft, object.to_string()).unwrap();
        fs::rename(draft, path).unwrap();
    }

    /// Version 1, in a file of the user's own.
    fn apply(&self, more: &str) -> String {
        let text = format!(
            "# Ours.\nkind: ConfigMap\n---\napiVersion: lockstep.dev/v1alpha1\nkind: StoreVersion\nmetadata: {{name: recs}}\n\
             spec: {{cluster: main, version: 1, source: {{url: recs/1}}, {more}}}\n"
        );
        fs::write(self.path("ours.yaml"), &text).unwrap();
        text
    }
}

/// The command that pushes folders named `TABLE/NUMBER` to the store `recs`.
fn push_of(folders: &str) -> String {
    let flag = |folder: &str| format!(" --table {}={folder}", folder.split_once('/').unwrap().0);
    format!("push --store recs{}", folders.split(' ').map(flag).collect::<String>())
}

#[track_caller]
fn expect_failure(output: Output, words: &str) {
    let is_said = String::from_utf8_lossy(&output.stderr).contains(words);
    assert!(output.status.code() == Some(2) && is_said, "no {words:?} in {output:?}");
}

#[test]
fn a_push_builds_serves_and_is_rolled_back_for_good() {
    let dev = Dev::new();
    for (number, value) in [(1, "good"), (2, "bad")] {
        fs::write(dev.path("in.csv"), format!("k,v\na,{value}\n")).unwrap();
        let said =
            dev.succeed(&format!("push in.csv -k k --value v -o recs/{number} -n shop --cluster prod"));
        assert!(said.starts_with(&format!("store recs serves version {number} ")), "{said}");
        dev.serves(value);
    }
    dev.fail("push recs/1", "version 1 comes before that");
    assert!(dev.succeed("rollback recs --dry-run").contains("goes to version 1"));
    dev.serves("bad");
    assert!(dev.succeed("rollback recs").contains("serves version 1"));
    dev.serves("good");
    dev.fail("push in.csv -k k --value v -o recs/3", "RolledBack");
    dev.serves("good");
    dev.fail("push recs/1 --version 0", "is at version 1");
    assert!(dev.succeed("status").contains("Stalled, RolledBack"));
    let history: Vec<Value> = serde_json::from_str(&dev.succeed("history recs -o json")).unwrap();
    let history: Vec<_> = history.iter().map(|it| format!("{} {}", it["version"], it["barred"])).collect();
    assert_eq!(history, ["1 false", "2 true", "1 false"]);

    fs::write(dev.path("in.csv"), "k,v\na,mended\n").unwrap();
    dev.succeed("push in.csv -k k --value v -o recs/4");
    dev.serves("mended");
}

#[test]
fn a_check_that_a_push_loosens_holds_again_at_the_next() {
    let dev = Dev::new();
    ["1", "2", "3"].iter().for_each(|number| dev.build(&format!("recs/{number}"), number));
    dev.apply("checks: {minRecords: 5}, retain: 3");
    fs::set_permissions(dev.path("ours.yaml"), Permissions::from_mode(0o660)).unwrap();
    dev.fail("push recs/1", "minRecords is 5");
    dev.succeed("push recs/2 --check minRecords=1");
    dev.fail("push recs/3", "minRecords is 5");
    dev.serves("2");
    let file = fs::read_to_string(dev.path("ours.yaml")).unwrap();
    assert!(file.contains("ConfigMap") && file.contains("retain: 3"), "{file}");
    assert_eq!(fs::metadata(dev.path("ours.yaml")).unwrap().permissions().mode() & 0o777, 0o660);
}

#[test]
fn a_push_that_is_run_again_after_its_stall_was_mended_ends_well() {
    let dev = Dev::new();
    dev.build("recs/1", "1");
    let is_data = |path: &PathBuf| path.extension().is_some_and(|ending| ending == "data");
    let data =
        fs::read_dir(dev.path("recs/1")).unwrap().map(|entry| entry.unwrap().path()).find(is_data).unwrap();
    fs::rename(&data, dev.path("away")).unwrap();
    dev.fail("push recs/1", "serves if this is mended: FileMissing");
    fs::rename(dev.path("away"), &data).unwrap();
    dev.succeed("push recs/1");
    dev.serves("1");
}

#[test]
fn a_push_that_is_held_or_superseded_fails() {
    let dev = Dev::new();
    ["1", "2"].iter().for_each(|number| dev.build(&format!("recs/{number}"), number));
    dev.apply("hold: true");
    dev.fail("push recs/1", "Held");
    fs::write(dev.path("later.yaml"), lockstep_nemesis::harness::store_version("recs", 9, "recs/1", ""))
        .unwrap();
    dev.apply("");
    dev.fail("push recs/2", "Superseded");
}

#[test]
fn a_rollback_rewrites_no_file_of_the_users() {
    let dev = Dev::new();
    ["1", "2"].iter().for_each(|number| dev.build(&format!("recs/{number}"), number));
    dev.succeed("push recs/1");
    fs::remove_file(dev.path("recs.json")).unwrap();
    let text = dev.apply("").replace("version: 1", "version: 2").replace("recs/1", "recs/2");
    fs::write(dev.path("ours.yaml"), &text).unwrap();
    wait_for("version 2", || dev.succeed("history recs").contains("recs/2").then_some(()));
    dev.succeed("rollback recs");
    dev.serves("1");
    assert_eq!(fs::read_to_string(dev.path("ours.yaml")).unwrap(), text);
}

#[test]
fn folders_without_numbers_get_rising_ones_and_a_repeated_push_keeps_its_own() {
    let dev = Dev::new();
    let push = |folder: &str| dev.succeed(&format!("push {folder} --store recs"));
    ["x", "y", "z"].iter().for_each(|folder| dev.build(folder, folder));
    push("x --version 99999999999");
    assert!(push("y").contains("version 100000000000 "));
    assert!(push("y").contains("version 100000000000 "));
    assert!(push("z").contains("version 100000000001 "));
    dev.serves("z");
}

#[test]
fn a_push_that_cannot_end_well_says_why() {
    let mut dev = Dev::new();
    ["1", "2"].iter().for_each(|number| dev.build(&format!("recs/{number}"), number));
    fs::write(dev.path("in.csv"), "k,v\na,1\n").unwrap();
    dev.apply("chekcs: {minRecords: 5}");
    dev.fail("push recs/1", "ours.yaml may hold StoreVersion recs");
    fs::remove_file(dev.path("ours.yaml")).unwrap();
    dev.fail("push in.csv", "give --output");
    dev.fail("push recs/1 --compress zstd", "--output");

    dev.succeed("push recs/1");
    dev.process.as_mut().unwrap().signal("STOP");
    dev.fail("push recs/2 --timeout 1", "does not serve after 1s");
    let waiting = dev.command("push recs/2 --version 3").spawn().unwrap();
    wait_for("its object", || {
        fs::read_to_string(dev.path("recs.json")).unwrap().contains("\"version\": 3").then_some(())
    });
    dev.fail("push recs/1 --version 4 --timeout 1", "not looked at");
    expect_failure(waiting.wait_with_output().unwrap(), "replaced by version 4");

    dev.process = None;
    dev.fail("push in.csv -k k -o recs/5", "run `lockstep dev");
    assert!(!dev.path("recs/5").exists());
}

#[test]
fn a_folder_with_an_earlier_date_is_refused_unless_it_gets_a_number() {
    let dev = Dev::new();
    ["01", "02", "03"].iter().for_each(|day| dev.build(&format!("recs/2030-01-{day}"), day));
    dev.succeed("push recs/2030-01-02");
    dev.fail("push recs/2030-01-01", "date comes before that");
    dev.succeed("push recs/2030-01-03");
    dev.succeed("push recs/2030-01-01 --version 99999999999");
    dev.serves("01");
    let listing = dev.succeed("prune recs --keep 1 --no-cluster");
    assert!(listing.lines().any(|it| it.starts_with("2030-01-01") && it.ends_with("in use")), "{listing}");
}

#[test]
fn two_rollbacks_at_once_both_end_well_beside_a_second_dev() {
    let mut dev = Dev::new();
    for number in ["1", "2"] {
        dev.build(&format!("recs/{number}"), number);
        dev.succeed(&format!("push recs/{number}"));
    }
    let (path, log) = (dev.folder.path().to_str().unwrap(), dev.path("second.log"));
    let arguments = ["dev", path, "--nodes=1", "--port=0", "--data", &format!("{path}/second")];
    let second = Process::start(BINARY.as_ref(), &arguments, &log);
    wait_for("its warning", || {
        fs::read_to_string(&log).ok()?.contains("follows this folder too").then_some(())
    });
    drop(second);

    // The later one's bars are written over.
    dev.process.as_mut().unwrap().signal("STOP");
    let waiting = dev.command("rollback recs --timeout 60").spawn().unwrap();
    let bars = dev.path(".recs.rollback");
    let mut earlier: Value = wait_for("its bars", || serde_json::from_slice(&fs::read(&bars).ok()?).ok());
    earlier["atMs"] = 1.into();
    fs::write(&bars, earlier.to_string()).unwrap();
    dev.process.as_mut().unwrap().signal("CONT");
    assert!(waiting.wait_with_output().unwrap().status.success());
    dev.serves("1");
}

#[test]
fn a_push_merges_into_the_version_that_serves_and_into_no_other() {
    let dev = Dev::new();
    let push = |number: u8, key: &str, more: &str| {
        fs::write(dev.path("in.csv"), format!("k,v\n{key},{number}\n")).unwrap();
        format!("push in.csv -k k --value v --partitions 1 -o recs/{number}{more}")
    };
    dev.fail(&push(1, "a", " --merge"), "serves nothing to merge into");
    dev.succeed(&push(1, "a", ""));
    for _ in 0..2 {
        dev.succeed(&push(2, "b", " --merge --base recs/1"));
    }
    dev.fail(&push(3, "c", " --merge --base recs/1"), "serves version 2");
    dev.succeed(&push(3, "c", " --merge"));
    dev.succeed("rollback recs");
    dev.fail(&push(4, "d", " --merge --base recs/3"), "serves version 2");
    dev.succeed(&push(4, "d", " --merge"));
    assert_eq!(dev.succeed("get recs a b d"), "1\n2\n4\n");
    assert_eq!(dev.command("get recs c").output().unwrap().status.code(), Some(1));
}
