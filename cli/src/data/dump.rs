//! `lockstep dump` on a version's folder, and its output.

use std::io::{self, BufWriter, Write};

use base64::prelude::{BASE64_STANDARD, Engine};

pub fn from_version(url: &str) -> anyhow::Result<()> {
    let version = super::open(url)?;
    let (mut records, mut out) = (version.records(), BufWriter::with_capacity(64 << 10, io::stdout().lock()));
    while let Some((key, value)) = records.advance()? {
        write_record(&mut out, key, value)?;
    }
    out.flush()?;
    Ok(())
}

/// One line of a dump.
pub fn write_record(out: &mut impl Write, key: &[u8], value: &[u8]) -> io::Result<()> {
    for (start, bytes) in [("{\"key", key), (",\"value", value)] {
        out.write_all(start.as_bytes())?;
        match str::from_utf8(bytes) {
            Ok(text) => out.write_all(b"\":").and_then(|()| Ok(serde_json::to_writer(&mut *out, text)?))?,
            Err(_) => write!(out, "_base64\":\"{}\"", BASE64_STANDARD.encode(bytes))?,
        }
    }
    out.write_all(b"}\n")
}
