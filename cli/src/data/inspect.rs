//! `lockstep inspect`.

use std::io::{self, Write};

use indicatif::{HumanBytes, HumanCount};
use lockstep_format::{Compression, Manifest, PartitionInfo};
use serde_json::json;

use crate::output::Output;

#[derive(clap::Args)]
pub struct Arguments {
    /// The version's folder
    url: String,

    #[arg(short, long, default_value = "text")]
    output: Output,
}

/// What is fetched of a version with a base, by nodes that have the base.
pub(super) fn patched_bytes(manifest: &Manifest) -> Option<u64> {
    let fetched = |partition: &PartitionInfo| partition.patch.map_or(partition.bytes(), |patch| patch.size);
    manifest.base().map(|_| manifest.partitions().iter().map(fetched).sum())
}

pub fn run(arguments: Arguments) -> anyhow::Result<()> {
    let version = super::open(&arguments.url)?;
    let (manifest, mut out) = (version.manifest(), io::stdout().lock());
    let compression = manifest.compression().map(|Compression::Zstd { .. }| "zstd");
    if arguments.output == Output::Json {
        let summary = json!({
            "url": version.url(),
            "digest": manifest.digest(),
            "records": manifest.records(),
            "bytes": manifest.bytes(),
            "partitions": manifest.partition_count(),
            "contentType": manifest.content_type(),
            "compression": compression,
            "base": manifest.base(),
            "patchedBytes": patched_bytes(manifest),
            "schema": manifest.schema_fields(),
            "columns": manifest.row().map(|row| &row.columns),
        });
        writeln!(out, "{summary:#}")?;
        return Ok(());
    }
    writeln!(out, "url           {}", version.url())?;
    writeln!(out, "digest        {}", manifest.digest())?;
    writeln!(out, "records       {}", HumanCount(manifest.records()))?;
    writeln!(out, "size          {}", HumanBytes(manifest.bytes()))?;
    writeln!(out, "partitions    {}", manifest.partition_count())?;
    writeln!(out, "content type  {}", manifest.content_type())?;
    writeln!(out, "compression   {}", compression.unwrap_or("none"))?;
    if let Some((base, bytes)) = manifest.base().zip(patched_bytes(manifest)) {
        writeln!(out, "patches       {} from {base}", HumanBytes(bytes))?;
    }
    for (number, (path, kind)) in manifest.schema_fields().iter().enumerate() {
        writeln!(out, "{:14}{}: {kind}", if number == 0 { "schema" } else { "" }, path.escape_debug())?;
    }
    for (number, column) in manifest.row().iter().flat_map(|row| &row.columns).enumerate() {
        writeln!(out, "{:14}{column}", if number == 0 { "typed columns" } else { "" })?;
    }
    Ok(())
}
