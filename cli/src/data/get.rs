//! `lockstep get` on a version's folder, and its output.

use std::io::{self, Write};
use std::process::ExitCode;

use lockstep_builder::{Progress, Wanted, show_key};

pub fn from_version(url: &str, keys: &[Vec<u8>]) -> anyhow::Result<ExitCode> {
    let values = super::open(url)?.batch(keys, Wanted::WHOLE, &Progress::default())?;
    Ok(print_values(keys, values.iter().map(Option::as_deref))?)
}

/// A value per line. Among several keys an absent one leaves an empty line, so that lines still match keys.
pub fn print_values<'a>(
    keys: &[Vec<u8>],
    values: impl Iterator<Item = Option<&'a [u8]>>,
) -> io::Result<ExitCode> {
    let (mut out, mut code) = (io::stdout().lock(), ExitCode::SUCCESS);
    for (key, value) in keys.iter().zip(values) {
        if value.is_none() {
            eprintln!("not found: {}", show_key(key));
            code = ExitCode::from(1);
        }
        if value.is_some() || keys.len() > 1 {
            out.write_all(value.unwrap_or_default())?;
            out.write_all(b"\n")?;
        }
    }
    Ok(code)
}
