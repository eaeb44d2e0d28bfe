//! The `lockstep` command: arguments, terminal output and exit codes.

mod logging;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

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
enum Command {}

async fn run(command: Command) -> anyhow::Result<ExitCode> {
    match command {}
}

#[tokio::main]
async fn main() -> ExitCode {
    let arguments = Arguments::parse();
    logging::start(arguments.log_format);
    run(arguments.command).await.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::from(2)
    })
}
