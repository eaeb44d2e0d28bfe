//! Real `lockstep` processes on loopback.

use std::fs::{self, File};
use std::net::TcpListener;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::{Duration, Instant};

use lockstep_builder::{Options, build_records};

/// Killed when dropped.
pub struct Process(pub Child);

impl Process {
    /// Appends its output to `log`.
    pub fn start(arguments: &[&str], log: &Path) -> Self {
        let log = File::options().create(true).append(true).open(log).unwrap();
        let mut command = Command::new(env!("CARGO_BIN_EXE_lockstep"));
        command.args(arguments).stdin(Stdio::piped()).stdout(log.try_clone().unwrap()).stderr(log);
        Self(command.spawn().unwrap())
    }

    pub fn signal(&self, name: &str) {
        let sent = Command::new("sh").args(["-c", &format!("kill -{name} {}", self.0.id())]).status();
        assert!(sent.unwrap().success());
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

/// The first of 40 free ports that no other test in this process gets, below the ephemeral range.
pub fn free_ports() -> u16 {
    static TAKEN: AtomicU16 = AtomicU16::new(0);
    let next =
        || 3_000 + (std::process::id() as u16 % 150 + TAKEN.fetch_add(1, Ordering::Relaxed)) % 150 * 40;
    let is_free = |&base: &u16| (base..base + 40).all(|port| TcpListener::bind(("127.0.0.1", port)).is_ok());
    std::iter::repeat_with(next).take(150).find(is_free).unwrap()
}

#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(started.elapsed() < Duration::from_secs(120), "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// What `version` holds under a key. Which keys are absent differs from one version to the next.
pub fn value_of(version: i64, key: u32) -> Option<String> {
    (i64::from(key) % 7 != version % 7).then(|| format!("{version}:{key}"))
}

pub const KEYS: u32 = 500;

pub fn build_version(folder: &Path, version: i64) {
    let records = (0..KEYS).filter_map(|key| Some((key.to_string(), value_of(version, key)?)));
    let options = Options { partitions: Some(6), ..Options::default() };
    build_records(folder.join(version.to_string()).to_str().unwrap(), records, &options).unwrap();
}

/// Saves the StoreVersion `NAME.yaml` of the store `numbers`, for a version built in the same folder.
pub fn apply(folder: &Path, name: &str, version: i64, more: &str) {
    let text = format!(
        "{{apiVersion: lockstep.dev/v1alpha1, kind: StoreVersion, metadata: {{name: {name}}},
          spec: {{cluster: main, store: numbers, version: {version}, source: {{url: '{version}'}}, {more}}}}}"
    );
    fs::write(folder.join(".draft"), text).unwrap();
    fs::rename(folder.join(".draft"), folder.join(format!("{name}.yaml"))).unwrap();
}
