//! Processes, folders and counters of the machine that runs the benchmark.

use std::fs::{self, File};
use std::net::{TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

/// Servers get one core and their load the other.
pub const SERVER_CORE: &str = "0";
pub const LOAD_CORE: &str = "1";

pub fn lockstep() -> Result<PathBuf> {
    Ok(std::env::var_os("LOCKSTEP").context("set LOCKSTEP to the binary, or use bench/run")?.into())
}

/// One of the Python scripts beside the sources.
pub fn script(name: &str) -> Result<Command> {
    let mut command = Command::new(std::env::var_os("PYTHON").context("set PYTHON, or use bench/run")?);
    command.arg(Path::new(env!("CARGO_MANIFEST_DIR")).join(name));
    Ok(command)
}

pub fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}

/// Data sets stay here between runs.
pub fn work_folder() -> Result<PathBuf> {
    let folder =
        std::env::var_os("BENCH_DATA").map_or_else(|| "/var/tmp/lockstep-bench".into(), PathBuf::from);
    fs::create_dir_all(&folder)?;
    Ok(folder)
}

/// Makes a file or folder unless an earlier run did.
pub fn cached(name: &str, make: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
    let path = work_folder()?.join(name);
    if !path.exists() {
        let draft = Scratch::new(&format!("draft-{name}"))?;
        make(&draft.0.join(name))?;
        fs::rename(draft.0.join(name), &path)?;
    }
    Ok(path)
}

/// An empty folder, removed when dropped.
pub struct Scratch(pub PathBuf);

impl Scratch {
    pub fn new(name: &str) -> Result<Self> {
        let path = work_folder()?.join(name);
        fs::remove_dir_all(&path).ok();
        fs::create_dir(&path)?;
        Ok(Self(path))
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        fs::remove_dir_all(&self.0).ok();
    }
}

/// Gives the command's output.
pub fn run(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| format!("cannot run {command:?}"))?;
    ensure!(output.status.success(), "{command:?} failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}

pub fn seconds(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let started = Instant::now();
    work().map(|()| started.elapsed().as_secs_f64())
}

pub fn wait_for(what: &str, mut is_done: impl FnMut() -> bool) -> Result<()> {
    let started = Instant::now();
    while !is_done() {
        ensure!(started.elapsed() < Duration::from_secs(300), "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
    Ok(())
}

/// The first of 50 free ports.
pub fn free_ports() -> u16 {
    let is_free = |&base: &u16| (base..base + 50).all(|port| TcpListener::bind(("127.0.0.1", port)).is_ok());
    std::iter::repeat_with(|| fastrand::u16(100..300) * 100).find(is_free).expect("the search is endless")
}

/// Keeps this process, and those that it starts, to some cores.
pub fn keep_to(cores: &str) -> Result<()> {
    run(Command::new("taskset").args(["-a", "-p", "-c", cores, &std::process::id().to_string()])).map(drop)
}

/// Reads a file into the page cache.
pub fn cache(file: &Path) -> Result<()> {
    Ok(std::io::copy(&mut File::open(file)?, &mut std::io::sink()).map(drop)?)
}

/// Takes a folder's files out of the page cache.
pub fn evict(folder: &Path) -> Result<()> {
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.is_dir() {
            evict(&path)?;
        } else if let Ok(file) = File::open(path) {
            file.sync_all()?;
            // SAFETY: advice on an open descriptor touches no memory.
            unsafe { libc::posix_fadvise(file.as_raw_fd(), 0, 0, libc::POSIX_FADV_DONTNEED) };
        }
    }
    Ok(())
}

/// How many reads the disk under the work folder has completed, by anyone.
pub fn disk_reads() -> Result<f64> {
    let device = run(Command::new("findmnt").args(["-no", "MAJ:MIN", "-T"]).arg(work_folder()?))?;
    let counters = fs::read_to_string(format!("/sys/dev/block/{}/stat", device.trim()))?;
    Ok(counters.split_whitespace().next().context("no disk counters")?.parse()?)
}

/// Where a server runs.
#[derive(Clone, Copy)]
pub struct Confinement<'a> {
    pub cores: &'a str,
    pub memory: Option<&'a MemoryLimit>,
}

pub const ONE_CORE: Confinement<'_> = Confinement { cores: SERVER_CORE, memory: None };
pub const BOTH_CORES: Confinement<'_> = Confinement { cores: "0,1", memory: None };

impl Confinement<'_> {
    pub fn command(self, program: impl AsRef<Path>) -> Command {
        let members = self.memory.map_or("/dev/null".into(), |limit| limit.0.join("cgroup.procs"));
        let mut command = Command::new("sh");
        command.args(["-c", r#"echo $$ >"$0" && exec taskset -c "$@""#]).arg(members);
        command.arg(self.cores);
        if self.memory.is_some() {
            // A pod's rights: no capabilities, and the least locked memory that a runtime gives.
            command.args(["prlimit", "--memlock=65536", "setpriv", "--bounding-set=-all", "--inh-caps=-all"]);
        }
        command.arg(program.as_ref());
        command
    }
}

/// A child of this process's memory cgroup, removed when dropped.
pub struct MemoryLimit(PathBuf);

impl MemoryLimit {
    pub fn new(bytes: u64) -> Result<Self> {
        let groups = fs::read_to_string("/proc/self/cgroup")?;
        let own = |marker: &str| groups.lines().find_map(|line| Some(line.split_once(marker)?.1));
        let (parent, setting) = match own(":memory:") {
            Some(own) => (format!("/sys/fs/cgroup/memory{own}"), "memory.limit_in_bytes"),
            None => (format!("/sys/fs/cgroup{}", own("0::").context("no memory cgroup")?), "memory.max"),
        };
        let limit = Self(Path::new(&parent).join(format!("lockstep-bench-{}", std::process::id())));
        fs::create_dir(&limit.0)?;
        fs::write(limit.0.join(setting), bytes.to_string())
            .context("this cgroup's children cannot limit memory")?;
        Ok(limit)
    }
}

impl Drop for MemoryLimit {
    fn drop(&mut self) {
        fs::remove_dir(&self.0).ok();
    }
}

/// Killed when dropped.
pub struct Process(Child);

impl Process {
    pub fn start(command: &mut Command) -> Result<Self> {
        let child = command.env("RUST_LOG", "error").stdin(Stdio::piped()).stdout(Stdio::null()).spawn();
        Ok(Self(child.with_context(|| format!("cannot start {command:?}"))?))
    }

    pub fn listening(command: &mut Command, port: u16) -> Result<Self> {
        let process = Self::start(command)?;
        wait_for(&format!("{command:?}"), || TcpStream::connect(("127.0.0.1", port)).is_ok())?;
        Ok(process)
    }

    pub fn has_ended(&mut self) -> Result<bool> {
        Ok(self.0.try_wait()?.is_some())
    }

    /// User and system time of all threads, ended ones included.
    pub fn cpu_seconds(&self) -> Result<f64> {
        let (mut clock, mut time) = (0, libc::timespec { tv_sec: 0, tv_nsec: 0 });
        // SAFETY: both calls get a pointer to a live value of their type.
        let failed = unsafe {
            libc::clock_getcpuclockid(self.0.id() as libc::pid_t, &mut clock) != 0
                || libc::clock_gettime(clock, &mut time) != 0
        };
        ensure!(!failed, "process {} has ended", self.0.id());
        Ok(time.tv_sec as f64 + time.tv_nsec as f64 / 1e9)
    }

    /// Resident memory that no file backs.
    pub fn own_mebibytes(&self) -> Result<f64> {
        Ok(self.status("RssAnon:")? / 1024.0)
    }

    pub fn threads(&self) -> Result<f64> {
        self.status("Threads:")
    }

    fn status(&self, name: &'static str) -> Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0.id()))?;
        let line = status.lines().find_map(|line| line.strip_prefix(name)).context(name)?;
        Ok(line.trim().trim_end_matches(" kB").parse()?)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}
