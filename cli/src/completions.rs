//! `lockstep completions`

use std::io::{Write, stdout};

#[derive(clap::Args)]
pub struct Arguments {
    shell: clap_complete::Shell,
}

pub fn run(arguments: &Arguments, mut command: clap::Command) -> anyhow::Result<()> {
    // The generator panics on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(arguments.shell, &mut command, "lockstep", &mut script);
    stdout().write_all(&script)?;
    Ok(())
}
