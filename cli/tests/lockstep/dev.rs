use std::fs;
use std::net::TcpListener;
use std::process::{Command, Output};

use lockstep_nemesis::harness::{Ports, Process, save_manifest, store_version_of_tables, wait_for};
use lockstep_nemesis::wire::Redis;
use tempfile::TempDir;

use crate::processes::{BINARY, apply, build_version};

fn lockstep(arguments: &[&str]) -> Output {
    Command::new(BINARY).args(arguments).output().unwrap()
}

struct Dev {
    process: Option<Process>,
    ports: Ports,
    folder: TempDir,
}

impl Dev {
    /// Serves version 1, and has version 2 built.
    fn new() -> Self {
        let mut dev = Self { process: None, ports: Ports::lease(), folder: TempDir::new().unwrap() };
        (1..=2).for_each(|version| build_version(dev.folder.path(), version));
        apply(dev.folder.path(), "numbers", 1, "");
        dev.start();
        dev.wait_for_log("numbers version 1: Serving");
        dev
    }

    fn start(&mut self) {
        let folder = self.folder.path().to_str().unwrap();
        let (port, data) = (self.ports.first.to_string(), format!("{folder}/data"));
        let arguments = ["dev", folder, "--port", &port, "--data", &data, "--default-store", "numbers"];
        self.process = Some(Process::start(BINARY.as_ref(), &arguments, &self.folder.path().join("log")));
    }

    #[track_caller]
    fn wait_for_log(&self, words: &str) {
        wait_for(words, || {
            fs::read_to_string(self.folder.path().join("log")).unwrap().contains(words).then_some(())
        });
    }

    fn get(&self) -> Output {
        lockstep(&["get", "numbers", "7", "--endpoint", &format!("127.0.0.1:{}", self.ports.first + 10)])
    }

    fn wait_until_ports_are_free(&self) {
        let is_free = |node: u16| TcpListener::bind(("127.0.0.1", self.ports.first + 10 * node)).is_ok();
        wait_for("the nodes to end", || (0..3).all(is_free).then_some(()));
    }
}

#[test]
fn dev_follows_edits_and_ignores_a_file_that_it_cannot_understand() {
    let dev = Dev::new();
    assert_eq!(dev.get().stdout, b"1:7\n");

    apply(dev.folder.path(), "numbers", 2, "hodl: true");
    dev.wait_for_log("numbers.yaml: a StoreVersion has no field spec.hodl");
    assert_eq!(dev.get().stdout, b"1:7\n");

    fs::write(dev.folder.path().join("numbers.yaml"), "{apiVersion: lockstep.dev/v1alpha1, kind: Version}")
        .unwrap();
    dev.wait_for_log("numbers.yaml: there is no kind \"Version\"");
    assert_eq!(dev.get().stdout, b"1:7\n");

    apply(dev.folder.path(), "numbers", 2, "deletionPolicy: Delete");
    dev.wait_for_log("numbers version 2: Serving (epoch 2");
    assert_eq!(dev.get().stdout, b"2:7\n");

    fs::remove_file(dev.folder.path().join("numbers.yaml")).unwrap();
    dev.wait_for_log("numbers: removed");
    wait_for("the store to go", || (dev.get().status.code() == Some(2)).then_some(()));
}

#[test]
fn a_rollback_while_the_stores_file_is_unclear_leaves_no_object_that_could_serve_later() {
    for (text, warning) in [("", "numbers.yaml: it is empty"), ("a: [", "its change is ignored")] {
        let dev = Dev::new();
        let folder = dev.folder.path();
        let spec = "{cluster: main, version: 2, source: {url: '2'}}";
        save_manifest(
            folder,
            "numbers",
            &format!(
                "{{kind: StoreVersion, apiVersion: lockstep.dev/v1alpha1, metadata: {{name: numbers}}, spec: {spec}}}"
            ),
        );
        dev.wait_for_log("numbers version 2: Serving");
        fs::write(folder.join("numbers.yaml"), text).unwrap();
        dev.wait_for_log(warning);
        let ended = lockstep(&["rollback", "numbers", "--dev-folder", folder.to_str().unwrap()]);
        assert!(ended.status.success(), "{ended:?}");
        assert_eq!(dev.get().stdout, b"1:7\n");
        assert!(!folder.join("numbers-1.json").exists());

        let (name, built) = (folder.to_str().unwrap(), folder.join("3"));
        let records = [("7", "3:7")];
        lockstep_builder::build_records(built.to_str().unwrap(), records, &Default::default()).unwrap();
        let pushed = lockstep(&["push", built.to_str().unwrap(), "--store", "numbers", "--dev-folder", name]);
        assert!(String::from_utf8_lossy(&pushed.stderr).contains("now empty or broken"), "{pushed:?}");
    }
}

#[test]
fn dev_outlasts_its_folder_and_is_found_in_a_new_one() {
    let (root, ports) = (TempDir::new().unwrap(), Ports::lease());
    let (folder, log) = (root.path().join("stores"), root.path().join("log"));
    let fill = |version| {
        fs::create_dir(&folder).unwrap();
        build_version(&folder, version);
        apply(&folder, "numbers", version, "");
    };
    let logs = |words| wait_for(words, || fs::read_to_string(&log).unwrap().contains(words).then_some(()));
    fill(1);
    let (name, port) = (folder.to_str().unwrap(), ports.first.to_string());
    let _dev = Process::start(
        BINARY.as_ref(),
        &["dev", name, "--nodes", "1", "--port", &port, "--data", &format!("{name}.data")],
        &log,
    );
    logs("numbers version 1: Serving");
    fs::rename(&folder, root.path().join("old")).unwrap();
    logs("what it last had still holds");
    fill(2);
    logs("numbers version 2: Serving");
    wait_for("both pushes in the history", || {
        let history = lockstep(&["history", "numbers", "--dev-folder", name]);
        (String::from_utf8_lossy(&history.stdout).matches("Push").count() == 2).then_some(())
    });
}

#[test]
fn dev_takes_default_checks_from_a_store_cluster_and_a_version_overrides_them() {
    let dev = Dev::new();
    let cluster = |checks: &str| {
        let text = format!(
            "{{kind: StoreCluster, metadata: {{name: main}}, spec: {{defaultChecks: {{{checks}}}}}}}"
        );
        fs::write(dev.folder.path().join("cluster.yaml"), text).unwrap();
    };
    cluster("maxLostKeys: 5");
    dev.wait_for_log("a StoreCluster has no field spec.defaultChecks.maxLostKeys");
    cluster("maxLostKeysPercent: 5");
    apply(dev.folder.path(), "numbers", 2, "");
    dev.wait_for_log(
        "CheckFailed: the version lacks 16.83% of the serving version's keys (in a sample of 428)",
    );
    assert_eq!(dev.get().stdout, b"1:7\n");

    apply(dev.folder.path(), "numbers", 2, "checks: {maxLostKeysPercent: 17}");
    dev.wait_for_log("numbers version 2: Serving");
}

#[tokio::test]
async fn a_redis_key_that_names_no_store_goes_to_the_default_store() {
    let dev = Dev::new();
    let mut redis = Redis::open(dev.ports.first).await.unwrap();
    assert_eq!(redis.call("GET 7").await.unwrap().value().unwrap().as_deref(), Some("1:7"));
}

#[test]
fn get_says_which_port_it_needs_when_it_is_given_another() {
    let dev = Dev::new();
    for offset in [1, 2] {
        let ended = lockstep(&[
            "get",
            "numbers",
            "7",
            "--endpoint",
            &format!("127.0.0.1:{}", dev.ports.first + offset),
        ]);
        let error = String::from_utf8_lossy(&ended.stderr);
        assert!(error.contains("gRPC") && error.contains("7400") && !error.contains("h2"), "{error}");
    }
}

#[test]
fn nodes_end_with_a_killed_dev_and_serve_again_without_their_source() {
    let mut dev = Dev::new();
    dev.process = None;
    dev.wait_until_ports_are_free();
    fs::remove_dir_all(dev.folder.path().join("1")).unwrap();
    dev.start();
    wait_for("version 1", || (dev.get().stdout == b"1:7\n").then_some(()));
}

#[test]
fn output_that_nobody_reads_any_more_is_no_error() {
    let dev = Dev::new();
    let (endpoint, version) = (format!("127.0.0.1:{}", dev.ports.first), dev.folder.path().join("1"));
    let commands: [&[&str]; 4] = [
        &["dump", version.to_str().unwrap()],
        &["dump", "numbers", "--endpoint", &endpoint],
        &["get", "numbers", "7", "--endpoint", &endpoint],
        &["completions", "bash"],
    ];
    for arguments in commands {
        let (_, closed) = std::io::pipe().unwrap();
        let ended = Command::new(BINARY).args(arguments).stdout(closed).output().unwrap();
        assert!(ended.status.success() && ended.stderr.is_empty(), "{arguments:?}: {ended:?}");
    }
}

#[test]
fn dev_names_a_port_that_is_taken() {
    let (ports, folder) = (Ports::lease(), TempDir::new().unwrap());
    let port = ports.first;
    let _taken = TcpListener::bind(("127.0.0.1", port + 11)).unwrap();
    let output = lockstep(&["dev", folder.path().to_str().unwrap(), "--port", &port.to_string()]);
    assert_eq!(output.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&output.stderr).contains(&format!("port {} is in use", port + 11)));
}

#[test]
fn the_demo_passes_and_leaves_nothing_behind() {
    let temporary = TempDir::new().unwrap();
    let output = Command::new(BINARY).arg("demo").env("TMPDIR", temporary.path()).output();
    let Output { status, stdout, stderr } = output.unwrap();
    let stdout = String::from_utf8(stdout).unwrap();
    assert!(status.success(), "{stdout}{}", String::from_utf8_lossy(&stderr));
    assert!(stdout.contains("Version 3: refused") && stdout.contains("rolled back"), "{stdout}");
    assert!(
        stdout.contains("Version 4: refused, since the version lacks")
            && stdout.contains("readers find")
            && stdout.contains("maxLostKeysPercent is 50"),
        "{stdout}"
    );
    assert_eq!(fs::read_dir(temporary.path()).unwrap().count(), 0);
}

#[test]
fn dev_takes_relative_tables_names_a_channel_and_ignores_what_kubernetes_would_refuse() {
    let dev = Dev::new();
    apply(dev.folder.path(), "both", 2, "tables: {a: {source: {url: '2'}}}");
    dev.wait_for_log("both.yaml: spec: ");
    apply(dev.folder.path(), "capital", 2, "channel: B");
    dev.wait_for_log("capital.yaml: spec.channel: ");
    let more = "channel: b, checks: {allowSchemaChange: true}";
    save_manifest(dev.folder.path(), "b", &store_version_of_tables("numbers", 2, &[("a", "2", "")], more));
    dev.wait_for_log("numbers version 2 for channel b: OnChannel (epoch 2");
    assert_eq!(dev.get().stdout, b"1:7\n");
}
