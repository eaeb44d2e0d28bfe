//! The `lockstep` command: arguments, terminal output and exit codes.

mod addresses;
mod completions;
mod data;
mod demo;
mod dev;
mod kube;
mod logging;
mod names;
mod node;
mod output;
mod read;
mod signals;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use tokio::runtime::Builder;

use self::data::blocking;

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
    Prune(data::prune::Arguments),
    /// Build, serve, swap and roll back a store on this machine, checking every read
    Demo,
    /// Run a cluster on this machine, without Kubernetes, following a folder of StoreVersions
    Dev(dev::Arguments),
    /// Show the clusters, stores and versions of a Kubernetes namespace
    Status(kube::status::Arguments),
    /// List what a store has served, the latest first
    History(kube::history::Arguments),
    /// Send a store back to an earlier version, and bar the data that it leaves
    Rollback(kube::rollback::Arguments),
    /// Run the Kubernetes operator
    Operator(kube::operator::Arguments),
    /// Run one node of a cluster
    Node(node::Arguments),
    /// Print a shell's completion script
    Completions(completions::Arguments),
}

async fn run(command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::Build(arguments) => blocking(|| data::build::run(*arguments)).await,
        Command::Inspect(arguments) => blocking(|| data::inspect::run(arguments)).await,
        Command::Verify(arguments) => blocking(|| data::verify::run(arguments)).await,
        Command::Dump(arguments) => read::dump(arguments).await,
        Command::Get(arguments) => return read::get(arguments).await,
        Command::Diff(arguments) => blocking(|| data::diff::run(arguments)).await,
        Command::Prune(arguments) => data::prune::run(arguments).await,
        Command::Demo => demo::run().await,
        Command::Dev(arguments) => dev::run(arguments).await,
        Command::Status(arguments) => kube::status::run(arguments).await,
        Command::History(arguments) => kube::history::run(arguments).await,
        Command::Rollback(arguments) => kube::rollback::run(arguments).await,
        Command::Operator(arguments) => kube::operator::run(arguments).await,
        Command::Node(arguments) => node::run(arguments).await,
        Command::Completions(arguments) => completions::run(&arguments, Arguments::command()),
    }
    .map(|()| ExitCode::SUCCESS)
}

fn main() -> ExitCode {
    for (name, list) in kube::proxy::tidied_exemptions() {
        #[expect(unsafe_code)]
        // SAFETY: no other thread has been started yet.
        unsafe {
            std::env::set_var(name, list)
        };
    }
    let arguments = Arguments::parse();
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
    match runtime.and_then(|runtime| runtime.block_on(run(arguments.command))) {
        Ok(code) => code,
        Err(error) if output::is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::from(2)
        }
    }
}
