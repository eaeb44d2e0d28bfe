//! `nemesis`: rounds of seeded faults against a `lockstep` binary.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use clap::Parser;
use lockstep_nemesis::run::{Options, round};
use tokio::signal::unix::{SignalKind, signal};

/// Each round has a new cluster, which bounds the history that is kept and the time that a replay takes.
const LONGEST_ROUND: Duration = Duration::from_secs(60);

/// Runs real nodes under a random schedule of changes and faults, and checks the promises.
///
/// A seed fixes the schedule but not the races, so a replay may need several tries. Exits with 1 if it
/// found anything.
#[derive(Parser)]
#[command(name = "nemesis")]
struct Arguments {
    /// The `lockstep` to test
    binary: PathBuf,

    /// The first round's seed; each further round takes the next [default: random]
    #[arg(long)]
    seed: Option<u64>,

    /// Start rounds until this time is over
    #[arg(long, default_value_t = 60, value_parser = clap::value_parser!(u64).range(5..))]
    seconds: u64,

    /// How long the cluster may go without coming closer to rest, after a round's faults
    #[arg(long, default_value_t = 90, value_name = "SECONDS")]
    patience: u64,

    /// Put each volume on a small tmpfs, which can really fill up. Run it as root, under `unshare --mount`
    #[arg(long)]
    tmpfs: bool,

    /// A Python with the package `lockstep-store`, for readers that fork or pool through it
    #[arg(long, value_name = "INTERPRETER")]
    python: Option<PathBuf>,

    /// Be one of a round's embedded readers, with its folder in the place of the binary
    #[arg(long, hide = true, value_name = "ADDRESSES")]
    embed: Option<String>,
}

fn main() -> ExitCode {
    let Arguments { binary, seed, seconds, patience, tmpfs, python, embed } = Arguments::parse();
    if let Some(addresses) = embed {
        lockstep_nemesis::read_embedded(&binary, &addresses);
        return ExitCode::FAILURE;
    }
    if !binary.is_file() {
        eprintln!("{} is no file; give the path of a lockstep binary", binary.display());
        return ExitCode::from(2);
    }
    if let Some(python) = python.as_deref().filter(|python| !has_wheel(python)) {
        eprintln!("{} cannot import lockstep; give a Python that has the wheel", python.display());
        return ExitCode::from(2);
    }
    let mut flags = String::from(if tmpfs { " --tmpfs" } else { "" });
    flags.extend(python.iter().map(|python| format!(" --python {}", python.display())));
    let (started, total) = (Instant::now(), Duration::from_secs(seconds));
    let seed = seed.unwrap_or_else(|| fastrand::u64(..1_000_000_000));
    let options = Options::new(std::path::absolute(&binary).unwrap(), seed, total.min(LONGEST_ROUND));
    let mut options = Options {
        patience: Duration::from_secs(patience),
        tmpfs,
        embedder: std::env::current_exe().ok(),
        python,
        ..options
    };
    interrupt_on_signal(options.interrupt.clone());

    let mut seeds_by_kind: BTreeMap<_, Vec<u64>> = BTreeMap::new();
    while started.elapsed() < total {
        let (seed, seconds) = (options.seed, options.length.as_secs());
        println!("== nemesis {} --seed {seed} --seconds {seconds}{flags}", binary.display());
        let outcome = round(&options);
        if options.is_interrupted() {
            return ExitCode::from(130);
        }
        print!("{outcome}");
        outcome.findings.kinds().for_each(|kind| seeds_by_kind.entry(kind).or_default().push(seed));
        options.seed = seed.wrapping_add(1);
    }
    if seeds_by_kind.is_empty() {
        println!("found nothing");
        return ExitCode::SUCCESS;
    }
    seeds_by_kind.iter().for_each(|(kind, seeds)| println!("found {kind:?} with seeds {seeds:?}"));
    ExitCode::FAILURE
}

fn has_wheel(python: &Path) -> bool {
    let status = Command::new(python).args(["-I", "-c", "from lockstep import Client"]).status();
    status.is_ok_and(|status| status.success())
}

/// Dying at once would leave the coordinator, frozen nodes and mounts behind.
fn interrupt_on_signal(interrupt: Arc<AtomicBool>) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    std::thread::spawn(move || {
        runtime.block_on(async {
            let mut terminate = signal(SignalKind::terminate()).unwrap();
            tokio::select! {
                _ = terminate.recv() => {}
                _ = tokio::signal::ctrl_c() => {}
            }
        });
        interrupt.store(true, Ordering::Relaxed);
    });
}
