//! Whom `lockstep dev` answers, and which files it follows. `LOCKSTEP_BINARY` names another binary to test.

use std::fs;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::path::PathBuf;

use lockstep_nemesis::harness::{Ports, Process, build, store_version, wait_for};
use tempfile::TempDir;

use crate::processes::BINARY;

const VALUE: &str = "a private value";
const KEY_PATH: &str = "/v1/stores/recs/keys/7";

pub fn binary() -> PathBuf {
    std::env::var_os("LOCKSTEP_BINARY").map_or(BINARY.into(), PathBuf::from)
}

struct Dev {
    _process: Process,
    ports: Ports,
    folder: TempDir,
}

impl Dev {
    /// Two nodes that serve `recs`.
    fn start(flags: &[&str]) -> Self {
        let (ports, folder) = (Ports::lease(), TempDir::new().unwrap());
        build(&folder.path().join("1"), 1, [("7", VALUE), ("/7", VALUE)]);
        fs::write(folder.path().join("recs.yaml"), store_version("recs", 1, "1", "")).unwrap();
        let (path, port) = (folder.path().to_str().unwrap(), ports.first.to_string());
        let arguments = ["dev", path, "--nodes=2", "--port", &port, "--data", &format!("{path}/data")];
        let _process = Process::start(&binary(), &[&arguments, flags].concat(), &folder.path().join("log"));
        let dev = Self { _process, ports, folder };
        dev.wait_for_log("recs version 1: Serving");
        dev
    }

    fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join("log")).unwrap()
    }

    #[track_caller]
    fn wait_for_log(&self, words: &str) {
        wait_for(words, || self.log().contains(words).then_some(()));
    }

    /// All that the port at `offset` answers before it closes the connection.
    fn ask(&self, offset: u16, request: &str, host: &str) -> String {
        let mut socket = TcpStream::connect(("127.0.0.1", self.ports.first + offset)).unwrap();
        let head = format!("{request} HTTP/1.1\r\nHost: {host}\r\nConnection: close\r\n\r\n");
        socket.write_all(head.as_bytes()).unwrap();
        let mut answer = Vec::new();
        // A port that speaks no HTTP may reset the connection.
        let _ = socket.read_to_end(&mut answer);
        String::from_utf8_lossy(&answer).into()
    }

    fn redis(&self, command: &str) -> String {
        let mut socket = TcpStream::connect(("127.0.0.1", self.ports.first + 2)).unwrap();
        socket.write_all(format!("{command}\r\n").as_bytes()).unwrap();
        socket.shutdown(Shutdown::Write).unwrap();
        std::io::read_to_string(socket).unwrap()
    }
}

#[test]
fn a_request_for_a_web_pages_host_reads_nothing_on_any_port() {
    let dev = Dev::start(&["--default-store=recs"]);
    for node in [0, 10] {
        for host in
            ["page.example", "page.example:7401", "localhost.page.example", "127.0.0.1.page.example", "a b"]
        {
            for path in [KEY_PATH, "/v1/stores", "/page/stores", "/metrics", "/"] {
                let answer = dev.ask(node + 1, &format!("GET {path}"), host);
                assert!(answer.starts_with("HTTP/1.1 403") && answer.contains("--allow-host"), "{answer}");
            }
        }
        // A page chooses its method freely.
        for request in [&*format!("GET {KEY_PATH}"), "MGET /7", "POST /lockstep.v1.ReadService/ListStores"] {
            for offset in [0, 2, 3] {
                let answer = dev.ask(node + offset, request, "page.example");
                assert!(!answer.contains(VALUE) && !answer.contains("recs"), "{answer}");
            }
        }
    }
    let absolute = dev.ask(1, &format!("GET http://page.example{KEY_PATH}"), "localhost");
    assert!(absolute.starts_with("HTTP/1.1 403"), "{absolute}");
}

#[test]
fn localhost_an_address_and_an_allowed_name_are_answered() {
    let dev = Dev::start(&["--allow-host=host.docker.internal"]);
    for host in [
        "localhost",
        "LocalHost.:7401",
        "app.localhost",
        "127.0.0.1:80",
        "[::1]:7401",
        "Host.docker.internal:1",
    ] {
        let answer = dev.ask(1, &format!("GET {KEY_PATH}"), host);
        assert!(answer.ends_with(VALUE), "{host}: {answer}");
    }
}

#[test]
fn a_store_is_prefixed_beside_the_default_store_when_a_flag_names_it() {
    let dev = Dev::start(&["--default-store=other", "--prefixed-store=recs"]);
    assert_eq!(dev.redis("GET recs:7"), format!("$15\r\n{VALUE}\r\n"));
    assert_eq!(dev.redis("GET 7"), "-ERR the cluster serves no store \"other\"\r\n");
}

#[test]
fn a_table_may_be_the_default_store_or_prefixed() {
    let dev = Dev::start(&["--default-store=model/users", "--prefixed-store=model/items"]);
    build(&dev.folder.path().join("items"), 1, [("7", "tea")]);
    let tables = "{users: {source: {url: '1'}}, items: {source: {url: items}}}";
    let model = format!(
        "{{apiVersion: lockstep.dev/v1alpha1, kind: StoreVersion, metadata: {{name: model}}, \
         spec: {{cluster: main, version: 1, tables: {tables}}}}}"
    );
    fs::write(dev.folder.path().join("model.yaml"), model).unwrap();
    dev.wait_for_log("model version 1: Serving");
    assert_eq!(dev.redis("GET 7"), format!("$15\r\n{VALUE}\r\n"));
    assert_eq!(dev.redis("GET model/items:7"), "$3\r\ntea\r\n");
}

#[test]
fn no_manifest_is_passed_over_in_silence() {
    let dev = Dev::start(&[]);
    let save = |name: &str, text: String| fs::write(dev.folder.path().join(name), text).unwrap();
    std::os::unix::fs::symlink("gone", dev.folder.path().join("link.yaml")).unwrap();
    save("x.YAML", store_version("upper", 1, "1", ""));
    save("y.Yml", store_version("mixed", 1, "1", ""));
    let item = store_version("listed", 1, "1", "").replace("---", "");
    save("list.yaml", format!("{{apiVersion: v1, kind: List, items: [{item}]}}"));
    ["upper", "mixed", "listed"]
        .iter()
        .for_each(|store| dev.wait_for_log(&format!("{store} version 1: Serving")));
    assert_eq!(dev.log().matches("link.yaml: cannot read it").count(), 1);
}

#[test]
fn a_clusters_tokens_are_not_ignored_in_silence() {
    let dev = Dev::start(&[]);
    let cluster = "{kind: StoreCluster, spec: {clients: {tokensSecretRef: {name: tokens}}}}";
    fs::write(dev.folder.path().join("main.yaml"), cluster).unwrap();
    dev.wait_for_log("main.yaml: `lockstep dev` ignores tokensSecretRef");
}
