//! The `lockstep` command: arguments, terminal output and exit codes. It is a library, since the Python package
//! carries it too.

mod addresses;
mod cluster;
mod completions;
mod data;
mod demo;
mod dev;
mod feed;
mod kube;
mod logging;
mod names;
mod node;
mod output;
mod prune;
mod read;
mod signals;
mod strict;

use std::ffi::OsString;
use std::io::Write;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use tokio::runtime::Builder;

pub use self::cluster::requests::answer;
use self::data::blocking;
pub use self::dev::nodes::Program;
pub use self::kube::proxy::tidied_exemptions;

/// For name lookups and local sources. A node has pools of its own for its disk.
const NODE_BLOCKING_THREADS: usize = 8;

/// Read-only key-value stores on Kubernetes, built offline and switched atomically.
#[derive(Parser)]
#[command(name = "lockstep", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,

    /// How log lines on stderr are written; RUST_LOG sets their level
    #[arg(long, global = true, env = "LOCKSTEP_LOG_FORMAT", default_value = "text")]
    log_format: logging::Format,
}

#[derive(Subcommand)]
enum Command {
    /// Build a version from files, and print its StoreVersion
    Build(Box<data::build::Arguments>),
    /// Build a version or take a built one, and wait until it serves
    Push(Box<cluster::push_command::Arguments>),
    /// Summarize a version
    Inspect(data::inspect::Arguments),
    /// Check every byte of a version
    Verify(data::verify::Arguments),
    /// Print all records as JSON Lines
    Dump(read::Dump),
    /// Print the values of keys; exits with 1 if one is absent
    Get(read::Get),
    /// Count and sample the keys that differ between two versions
    Diff(data::diff::Arguments),
    /// List, and with --yes delete, old versions in object storage
    Prune(prune::Arguments),
    /// Build, serve, swap and roll back a store on this machine, checking every read
    Demo,
    /// Run a cluster on this machine, without Kubernetes, following a folder of StoreVersions
    Dev(dev::Arguments),
    /// Show the clusters, stores and versions of a Kubernetes namespace, or of `lockstep dev`
    Status(cluster::status::Arguments),
    /// List what a store has served, the latest first
    History(cluster::history::Arguments),
    /// Send a store back to an earlier version, and bar the data that it leaves
    Rollback(cluster::rollback::Arguments),
    /// Send a channel's readers back to the serving version, by deleting its StoreVersions
    CloseChannel(cluster::channels::Arguments),
    /// Run the Kubernetes operator
    Operator(kube::operator::Arguments),
    /// Run one node of a cluster
    Node(node::Arguments),
    #[command(hide = true)]
    FeedRun(feed::Arguments),
    /// Print a shell's completion script
    Completions(completions::Arguments),
}

async fn run(program: Program, command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::Build(arguments) => blocking(|| data::build::run(*arguments)).await,
        Command::Push(arguments) => cluster::push_command::run(*arguments).await,
        Command::Inspect(arguments) => blocking(|| data::inspect::run(arguments)).await,
        Command::Verify(arguments) => blocking(|| data::verify::run(arguments)).await,
        Command::Dump(arguments) => read::dump(arguments).await,
        Command::Get(arguments) => return read::get(arguments).await,
        Command::Diff(arguments) => blocking(|| data::diff::run(arguments)).await,
        Command::Prune(arguments) => prune::run(arguments).await,
        Command::Demo => demo::run(program).await,
        Command::Dev(arguments) => dev::run(program, arguments).await,
        Command::Status(arguments) => cluster::status::run(arguments).await,
        Command::History(arguments) => cluster::history::run(arguments).await,
        Command::Rollback(arguments) => cluster::rollback::run(arguments).await,
        Command::CloseChannel(arguments) => cluster::channels::run(arguments).await,
        Command::Operator(arguments) => kube::operator::run(arguments).await,
        Command::Node(arguments) => node::run(arguments).await,
        Command::FeedRun(arguments) => feed::run(arguments).await,
        Command::Completions(arguments) => completions::run(&arguments, Arguments::command()),
    }
    .map(|()| ExitCode::SUCCESS)
}

/// Gives the exit code. The process must have no other thread, and must end afterwards.
pub fn main(program: Program, arguments: Vec<OsString>) -> u8 {
    for (name, list) in tidied_exemptions() {
        #[expect(unsafe_code)]
        // SAFETY: no other thread has been started yet.
        unsafe {
            std::env::set_var(name, list)
        };
    }
    let arguments = Arguments::parse_from(arguments);
    logging::start(arguments.log_format);
    let mut runtime = Builder::new_multi_thread();
    if matches!(arguments.command, Command::Node(_)) {
        // With one core there is no work to steal, and the simpler scheduler saves a fifteenth of a read.
        if std::thread::available_parallelism().is_ok_and(|cores| cores.get() == 1) {
            runtime = Builder::new_current_thread();
        }
        runtime.max_blocking_threads(NODE_BLOCKING_THREADS);
    }
    let runtime = runtime.enable_all().build().map_err(anyhow::Error::from);
    let ended = runtime.and_then(|runtime| runtime.block_on(run(program, arguments.command)));
    // Python ends its process without that.
    let flushed = std::io::stdout().flush();
    match ended.and_then(|code| Ok(flushed.map(|()| code)?)) {
        Ok(code) => (code != ExitCode::SUCCESS).into(),
        Err(error) if output::is_closed_pipe(&error) => 0,
        Err(error) => {
            eprintln!("error: {error:#}");
            2
        }
    }
}
