//! `lockstep verify`.

use std::io::{self, Write};

use anyhow::ensure;
use lockstep_builder::Progress;

#[derive(clap::Args)]
pub struct Arguments {
    /// The version's folder
    url: String,

    /// Also require this digest, such as a StoreVersion's
    #[arg(long)]
    digest: Option<String>,
}

pub fn run(arguments: Arguments) -> anyhow::Result<()> {
    let (version, progress) = (super::open(&arguments.url)?, Progress::default());
    let (digest, records) = (version.manifest().digest(), super::count_records(version.manifest().records()));
    if let Some(expected) = arguments.digest {
        ensure!(expected == digest, "the digest should be {expected} but is {digest}");
    }
    super::progress::show_during(&progress, || version.verify(&progress))?;
    writeln!(io::stdout(), "ok: {records}, {digest}")?;
    Ok(())
}
