//! Opens a file: undoes its compression and its encoding, and finds its format.

use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::sync::Arc;

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::blocks::Blocks;
use super::compression::Compression;
use super::discover::InputFile;
use super::signatures::{self, HEAD_BYTES, format_by_magic, format_by_name};
use super::{Context, Format, Source, Stream, arrow, avro, csv, json};
use crate::record::collect::Collector;
use crate::{Error, Progress, blocking};

const DECODE_BYTES: usize = 64 << 10;

/// `None` for a file without rows.
pub(super) fn open(
    file: &InputFile,
    number: usize,
    collector: &mut Collector<'_>,
) -> Result<Option<Box<dyn Source>>, Error> {
    let (reading, options) = (collector.shared.reading, collector.shared.options);
    let (columns, constants) = (reading.columns.clone(), file.constants.clone());
    let context = Context { number, url: file.shown.clone(), columns, constants };
    if let Some(part) = &file.part {
        let source = arrow::Batches::part(part, &options.temp_dir, context, &mut collector.schema)?;
        options.progress.advance(file.size);
        return Ok(Some(Box::new(source)));
    }
    let failed = |error| Error::file(&file.shown, error);
    let stream = match &file.stored {
        Some((folder, name)) => blocking::open(folder, name)?,
        None => Box::new(io::stdin()),
    };
    let (head, stream) = peek(Box::new(Counted(stream, options.progress.clone()))).map_err(failed)?;
    let compression = Compression::of(&head);
    let (head, stream) = match compression {
        Some(compression) => compression.decoder(stream).and_then(peek).map_err(failed)?,
        None => (head, stream),
    };
    let name = &*signatures::plain_name(&file.shown);
    let format = reading.format.or_else(|| format_by_magic(&head)).or_else(|| format_by_name(name));
    if head.is_empty() {
        // An empty pipe more likely means that the command before it failed.
        let is_usual = file.found_in.is_some() || (format == Some(Format::Json) && file.stored.is_some());
        return match format_by_name(name).is_some_and(Format::declares_types) {
            true => {
                Err(context.error("it is empty, which no whole file of its format is; was it cut short?"))
            }
            false if is_usual => Ok(None),
            false => Err(context.error("it is empty")),
        };
    }
    if let Some(cause) = signatures::refusal(&head, name, format) {
        return Err(context.error(cause));
    }

    let seekable = |stream: Stream| {
        if let Some((folder, name)) = file.stored.as_ref().filter(|_| compression.is_none() && file.size > 0)
            && let Some(local) = blocking::open_local(folder, name)?
        {
            options.progress.advance(file.size.saturating_sub(HEAD_BYTES));
            return Ok(local);
        }
        blocking::spool(stream, &file.shown, &options.temp_dir)
    };
    let is_typed = format.is_some_and(Format::declares_types);
    file.unit.get_or_init(|| if is_typed { "row" } else { "line" });
    let schema = &mut collector.schema;
    Ok(Some(match format {
        Some(Format::Parquet) => Box::new(arrow::Batches::parquet(seekable(stream)?, context, schema)?),
        Some(Format::Arrow) if head.starts_with(b"ARROW1") => {
            Box::new(arrow::Batches::ipc_file(seekable(stream)?, context, schema)?)
        }
        Some(Format::Arrow) => Box::new(arrow::Batches::ipc_stream(stream, context, schema)?),
        Some(Format::Avro) => Box::new(avro::Container::open(stream, context, schema)?),
        _ => {
            let text =
                decode(&head, stream, reading.encoding.as_deref()).map_err(|cause| context.error(cause))?;
            let mut blocks = Blocks::new(text);
            let start = blocks.peek().map_err(failed)?.trim_ascii_start();
            if start.is_empty() {
                let is_usual = file.found_in.is_some() || format == Some(Format::Json);
                return if is_usual { Ok(None) } else { Err(context.error("it is empty")) };
            }
            if format == Some(Format::Json) || (format.is_none() && matches!(start[0], b'{' | b'[')) {
                Box::new(json::Documents::open(blocks, context, schema)?)
            } else {
                Box::new(csv::Table::open(blocks, context, (name, format), collector)?)
            }
        }
    }))
}

/// The first bytes of a stream, and the whole stream.
fn peek(mut stream: Stream) -> io::Result<(Vec<u8>, Stream)> {
    let mut head = Vec::new();
    stream.by_ref().take(HEAD_BYTES).read_to_end(&mut head)?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(stream))))
}

struct Counted(Stream, Arc<Progress>);

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&read| self.1.advance(read as u64))
    }
}

/// Text as UTF-8 without a byte-order mark. UTF-8 itself is checked later, where the line is known.
fn decode(head: &[u8], mut stream: Stream, label: Option<&str>) -> Result<Stream, String> {
    let unknown = |label| format!("{label:?} is not an encoding; try windows-1252, shift_jis or utf-16le");
    let named = label.map(|label| Encoding::for_label(label.as_bytes()).ok_or_else(|| unknown(label)));
    let (encoding, mark_bytes) = match (Encoding::for_bom(head), named.transpose()?, head) {
        (Some(marked), _, _) => marked,
        (None, Some(named), _) => (named, 0),
        (None, None, [1..=255, 0, 1..=255, 0, ..]) => (UTF_16LE, 0),
        (None, None, [0, 1..=255, 0, 1..=255, ..]) => (UTF_16BE, 0),
        (None, None, _) => (UTF_8, 0),
    };
    stream.read_exact(&mut [0; 3][..mark_bytes]).map_err(|error| error.to_string())?;
    if encoding == UTF_8 {
        return Ok(stream);
    }
    let (bytes, decoder) =
        (BufReader::with_capacity(DECODE_BYTES, stream), encoding.new_decoder_without_bom_handling());
    Ok(Box::new(Transcoded { bytes, decoder: Some(decoder), text: Cursor::default(), line: 1 }))
}

/// Fails on bytes that the encoding does not have, where the usual readers put a replacement character.
struct Transcoded {
    bytes: BufReader<Stream>,
    /// `None` after the end.
    decoder: Option<Decoder>,
    text: Cursor<Vec<u8>>,
    line: usize,
}

impl Read for Transcoded {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.text.fill_buf()?.is_empty()
            && let Some(decoder) = &mut self.decoder
        {
            let (bytes, text) = (self.bytes.fill_buf()?, self.text.get_mut());
            let is_last = bytes.is_empty();
            text.resize(DECODE_BYTES, 0);
            let (result, read, written) = decoder.decode_to_utf8_without_replacement(bytes, text, is_last);
            text.truncate(written);
            self.line += memchr::memchr_iter(b'\n', text).count();
            if let DecoderResult::Malformed(..) = result {
                let (line, name) = (self.line, decoder.encoding().name());
                return Err(io::Error::other(format!("line {line} is not {name}; --encoding names another")));
            }
            self.bytes.consume(read);
            self.text.set_position(0);
            if is_last {
                self.decoder = None;
            }
        }
        self.text.read(buffer)
    }
}
