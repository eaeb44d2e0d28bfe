//! Avro container files, decoded straight into cells or typed rows.
//!
//! `arrow-avro` refuses a record that holds itself, unpacks a block of any size, and takes a cut file for a whole one.
//! `apache-avro` loses the order of a map, which the digest depends on, and ends a file at an empty block.

mod datum;
mod types;

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Cursor, Read};
use std::sync::Mutex;

use self::datum::read_long;
use self::types::Node;
pub(super) use self::types::Types;
use super::blocks::MAX_ROW_BYTES;
use super::compression::Compression;
use super::old_calendar::OldCalendar;
use super::{Context, Source, Stream, lock};
use crate::Error;
use crate::record::budget::{Claim, OWN_BYTES};
use crate::record::collect::Collector;
use crate::record::layout::{Layout, Style};
use crate::record::schema::Schema;
use crate::sort::Origin;

const DAMAGED: &str = "it is not a whole Avro file; was it cut short?";
const TOO_LARGE: &str = "an Avro block is past the limit of 96 MiB";

struct Position {
    /// `None` after the end or an error.
    stream: Option<BufReader<Stream>>,
    row: u64,
}

pub(super) struct Container {
    position: Mutex<Position>,
    context: Context,
    types: Types,
    /// The type of each column.
    columns: Vec<usize>,
    layout: Layout,
    codec: String,
    marker: Vec<u8>,
}

struct Block {
    first_row: u64,
    rows: u64,
    bytes: Vec<u8>,
}

fn exactly(stream: &mut impl Read, size: u64) -> Result<Vec<u8>, String> {
    if size > MAX_ROW_BYTES as u64 {
        return Err(TOO_LARGE.into());
    }
    let mut bytes = Vec::new();
    stream.take(size).read_to_end(&mut bytes).map_err(|error| error.to_string())?;
    if bytes.len() as u64 == size { Ok(bytes) } else { Err(DAMAGED.into()) }
}

fn long(stream: &mut impl Read) -> Result<i64, String> {
    let mut bytes = exactly(stream, 1)?;
    while bytes.len() < 10 && bytes[bytes.len() - 1] >= 0x80 {
        bytes.extend(exactly(stream, 1)?);
    }
    Ok(read_long(&mut bytes.as_slice())?)
}

fn sized(stream: &mut impl Read) -> Result<Vec<u8>, String> {
    let size = u64::try_from(long(stream)?).map_err(|_| DAMAGED)?;
    exactly(stream, size)
}

/// The schema, the codec's name and the marker that ends each block.
fn read_header(stream: &mut impl Read) -> Result<(Types, String, Vec<u8>), String> {
    if exactly(stream, 4)? != b"Obj\x01" {
        return Err("it does not start like an Avro file".into());
    }
    let mut metadata = HashMap::new();
    while let count = long(stream)?
        && count != 0
    {
        if count < 0 {
            long(stream)?;
        }
        for _ in 0..count.unsigned_abs() {
            metadata.insert(sized(stream)?, sized(stream)?);
        }
    }
    let text = |name: &str| str::from_utf8(metadata.get(name.as_bytes())?).ok();
    let mut types = Types::parse(text("avro.schema").unwrap_or_default().as_bytes())?;
    types.calendar = OldCalendar::of(text);
    Ok((types, text("avro.codec").unwrap_or("null").into(), exactly(stream, 16)?))
}

fn decompress(codec: &str, bytes: Vec<u8>, claim: &mut Claim) -> Result<Vec<u8>, String> {
    let damaged = |error: &dyn std::error::Error| format!("a block is damaged: {error}");
    let compression = match codec {
        "null" => return Ok(bytes),
        "deflate" => Compression::Deflate,
        "bzip2" => Compression::Bzip2,
        "xz" => Compression::Xz,
        "zstandard" => Compression::Zstd,
        "snappy" => {
            let (block, checksum) = bytes.split_last_chunk().ok_or(DAMAGED)?;
            let plain_bytes = snap::raw::decompress_len(block).map_err(|error| damaged(&error))?;
            if plain_bytes > MAX_ROW_BYTES {
                return Err(TOO_LARGE.into());
            }
            claim.cover(plain_bytes);
            let plain = snap::raw::Decoder::new().decompress_vec(block).map_err(|error| damaged(&error))?;
            let is_whole = crc32fast::hash(&plain) == u32::from_be_bytes(*checksum);
            return if is_whole { Ok(plain) } else { Err("a block fails its checksum".into()) };
        }
        _ => {
            return Err(format!(
                "the Avro codec {codec:?} is not supported; use deflate, snappy or zstandard"
            ));
        }
    };
    let mut decoder = compression.decoder(Box::new(Cursor::new(bytes))).map_err(|error| damaged(&error))?;
    let mut plain = Vec::new();
    while plain.len() <= MAX_ROW_BYTES {
        claim.cover(plain.len() + OWN_BYTES);
        let step = decoder.by_ref().take(OWN_BYTES as u64).read_to_end(&mut plain);
        if step.map_err(|error| damaged(&error))? < OWN_BYTES {
            break;
        }
    }
    if plain.len() > MAX_ROW_BYTES { Err(TOO_LARGE.into()) } else { Ok(plain) }
}

impl Container {
    pub fn open(stream: Stream, context: Context, schema: &mut Schema) -> Result<Self, Error> {
        let mut stream = BufReader::new(stream);
        let (types, codec, marker) = read_header(&mut stream).map_err(|cause| context.error(cause))?;
        let Node::Record(fields) = &types.nodes[types.root] else {
            return Err(context.error("its rows are not Avro records, so it has no columns"));
        };
        let (names, columns): (Vec<_>, Vec<_>) = fields.iter().cloned().unzip();
        let layout = Layout::new(&context.columns, &names, &context.constants, Style::Usual)
            .and_then(|layout| layout.with_types(&context.columns, |column| types.type_of(columns[column])))
            .map_err(|cause| context.error(cause))?;
        layout.describe(schema, |column, path, schema| types.describe(columns[column], path, schema, &[]));
        let position = Mutex::new(Position { stream: Some(stream), row: 1 });
        Ok(Self { position, context, types, columns, layout, codec, marker })
    }

    fn next(&self, claim: &mut Claim) -> Result<Option<Block>, String> {
        let position = &mut *lock(&self.position);
        let Some(mut stream) = position.stream.take() else { return Ok(None) };
        if stream.fill_buf().map_err(|error| error.to_string())?.is_empty() {
            return Ok(None);
        }
        let rows = u32::try_from(long(&mut stream)?).map_err(|_| DAMAGED)?.into();
        let size = u64::try_from(long(&mut stream)?).map_err(|_| DAMAGED)?;
        claim.cover(MAX_ROW_BYTES.min(size as usize));
        let block = Block { first_row: position.row, rows, bytes: exactly(&mut stream, size)? };
        if exactly(&mut stream, 16)? != self.marker {
            return Err(DAMAGED.into());
        }
        *position = Position { stream: Some(stream), row: position.row + rows };
        Ok(Some(block))
    }
}

impl Source for Container {
    fn layout(&mut self) -> Option<&mut Layout> {
        Some(&mut self.layout)
    }

    fn work(&self, collector: &mut Collector<'_>) -> Result<bool, Error> {
        let mut claim = collector.claim();
        let Some(block) = self.next(&mut claim).map_err(|cause| self.context.error(cause))? else {
            return Ok(false);
        };
        let plain =
            decompress(&self.codec, block.bytes, &mut claim).map_err(|cause| self.context.error(cause))?;
        let (mut rest, mut cells) = (plain.as_slice(), Vec::new());
        for row in block.first_row..block.first_row + block.rows {
            let origin = Origin::new(self.context.number, row);
            cells.clear();
            for &node in &self.columns {
                // Rows have no length, so the next one cannot be found after a damaged one.
                cells.push(self.types.take(node, &mut rest).map_err(|cause| collector.fatal(origin, cause))?);
            }
            collector.record(origin, false, |key, value| {
                self.layout.assemble(
                    key,
                    value,
                    |column, out| self.types.write(self.columns[column], &mut { cells[column] }, out, 0),
                    |column, kind, out| Some(self.types.pack(self.columns[column], cells[column], kind, out)),
                )
            })?;
        }
        if rest.is_empty() { Ok(true) } else { Err(self.context.error("a block holds more than its rows")) }
    }
}
