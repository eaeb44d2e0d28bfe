//! One child process, and the ports that it may use.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

const LONGEST_STOP: Duration = Duration::from_secs(5);

/// Killed when dropped.
pub struct Process(Child);

impl Process {
    /// Appends its output to `log`, each line with the time.
    pub fn start(binary: &Path, arguments: &[&str], log: &Path) -> Self {
        let mut log = File::options().create(true).append(true).open(log).unwrap();
        // Through a pipe, and with SIGXFSZ ignored, so that `set_writable` only makes writes to files fail.
        let (output, input) = std::io::pipe().unwrap();
        let mut command = Command::new("sh");
        command.args(["-c", r#"trap '' XFSZ; exec "$0" "$@""#]).arg(binary).args(arguments);
        command.stdin(Stdio::piped()).stdout(input.try_clone().unwrap()).stderr(input);
        let child = command.spawn().unwrap();
        std::thread::spawn(move || {
            for line in BufReader::new(output).split(b'\n').map_while(Result::ok) {
                let line = format!("{:.3} {}\n", jiff::Timestamp::now(), String::from_utf8_lossy(&line));
                log.write_all(line.as_bytes()).ok();
            }
        });
        Self(child)
    }

    pub fn id(&self) -> u32 {
        self.0.id()
    }

    /// How it ended, if it has.
    pub fn ended(&mut self) -> Option<ExitStatus> {
        self.0.try_wait().unwrap()
    }

    /// Takes a name such as `STOP`.
    pub fn signal(&mut self, name: &str) {
        self.tell("sh", &["-c", &format!("kill -{name} {}", self.id())]);
        // A thread that has yet to stop could still answer.
        let started = Instant::now();
        while name == "STOP" && self.has_running_thread() && started.elapsed() < LONGEST_STOP {
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    fn has_running_thread(&mut self) -> bool {
        let threads = std::fs::read_dir(format!("/proc/{}/task", self.id())).into_iter().flatten().flatten();
        let mut states =
            threads.filter_map(|thread| std::fs::read_to_string(thread.path().join("stat")).ok());
        self.ended().is_none()
            && states.any(|stat| stat.rsplit_once(") ").is_some_and(|(_, rest)| rest.starts_with(['R', 'S'])))
    }

    /// Makes every write to a file fail, or work again. Unlike permission bits, the limit binds root too.
    pub fn set_writable(&mut self, is_writable: bool) {
        let limit = if is_writable { "--fsize=unlimited:" } else { "--fsize=0:" };
        self.tell("prlimit", &["--pid", &self.id().to_string(), limit]);
    }

    fn tell(&mut self, program: &str, arguments: &[&str]) {
        // Once it is reaped, the number may be another process's.
        if self.ended().is_none() {
            let status = Command::new(program).args(arguments).status();
            let status = status.unwrap_or_else(|error| panic!("cannot run {program}: {error}"));
            assert!(status.success() || self.ended().is_some(), "{program} {arguments:?}: {status}");
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

/// Free ports for six nodes, below the ephemeral range.
pub struct Ports {
    pub first: u16,
    /// The block's last port. It keeps other tests out, also those of other processes, while nodes are down.
    _lease: TcpListener,
}

impl Ports {
    pub fn lease() -> Self {
        const BLOCKS: u32 = 100;
        const LENGTH: u16 = 60;
        static TAKEN: AtomicU32 = AtomicU32::new(0);
        let bind = |port| TcpListener::bind(("127.0.0.1", port)).ok();
        let attempt = |_| {
            let block = (std::process::id() + TAKEN.fetch_add(1, Ordering::Relaxed)) % BLOCKS;
            let first = 3_000 + block as u16 * LENGTH;
            let last = first + LENGTH - 1;
            let _lease = bind(last)?;
            (first..last).all(|port| bind(port).is_some()).then_some(Self { first, _lease })
        };
        (0..BLOCKS).find_map(attempt).expect("no free ports on 127.0.0.1")
    }
}

/// Panics after two minutes.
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
