//! A table's metadata, as its writers leave it.

use std::io::{BufReader, Cursor};

use bytes::Bytes;
use iceberg::spec::TableMetadata;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::input::Stream;
use crate::input::compression::Compression;
use crate::input::lake::Fault;
use crate::input::lake::readers::unsupported;

const UNKNOWN_TYPES: [&str; 3] = ["geography", "geometry", "unknown"];

pub(super) fn of_file(bytes: Bytes) -> Result<TableMetadata, Fault> {
    let (compression, mut stream) = (Compression::of(&bytes), Box::new(Cursor::new(bytes)) as Stream);
    if let Some(compression) = compression {
        stream = compression.decoder(stream)?;
    }
    parse(serde_json::from_reader(BufReader::new(stream))?)
}

pub(super) fn parse(mut json: Value) -> Result<TableMetadata, Fault> {
    // Those of format 1 have none, also once the table is of format 3, and the library insists on one.
    let snapshots = json.get_mut("snapshots").and_then(Value::as_array_mut).into_iter().flatten();
    for snapshot in snapshots.filter_map(Value::as_object_mut) {
        snapshot.entry("sequence-number").or_insert(0.into());
    }
    // Each manifest has its own spec, and the library refuses one that names a dropped column.
    if json.is_object() {
        (json["partition-specs"], json["default-spec-id"]) =
            (json!([{"spec-id": 0, "fields": []}]), json!(0));
        json["partition-spec"] = json!([]);
    }
    // The library's error names no cause.
    TableMetadata::deserialize(&json).map_err(|error| {
        let schemas = json["schemas"].to_string();
        match UNKNOWN_TYPES.into_iter().find(|name| schemas.contains(&format!("\"type\":\"{name}"))) {
            Some(name) => unsupported(&format!("the type {name}")),
            None => format!("it is not the metadata of an Iceberg table of format 1, 2 or 3: {error}").into(),
        }
    })
}
