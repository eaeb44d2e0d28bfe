//! Arrow's files and streams, with the checks that its readers leave out.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read, Seek, SeekFrom};

use arrow_array::{RecordBatch, RecordBatchIterator, RecordBatchReader};
use arrow_ipc::reader::{FileReader, StreamReader};
use arrow_schema::ArrowError;

use crate::input::Stream;
use crate::input::blocks::MAX_ROW_BYTES;

const FILE_MAGIC_BYTES: u64 = 8;

pub(super) fn file(mut file: File) -> Result<impl RecordBatchReader + Send, ArrowError> {
    file.seek(SeekFrom::Start(FILE_MAGIC_BYTES))?;
    check_schema(&mut file)?;
    FileReader::try_new_buffered(file, None)
}

pub(super) fn stream(mut stream: Stream) -> Result<impl RecordBatchReader + Send, ArrowError> {
    let head = Cursor::new(check_schema(&mut stream)?);
    let mut reader = StreamReader::try_new(Unended(BufReader::new(head.chain(stream))), None)?;
    let schema = reader.schema();
    let next = move || -> Option<Result<RecordBatch, ArrowError>> {
        reader.next().or_else(|| match reader.get_mut().0.fill_buf() {
            Ok([]) => None,
            Ok(_) => Some(Err(io::Error::other(
                "more follows the end of its stream; give each stream as a file of its own",
            )
            .into())),
            Err(error) => Some(Err(error.into())),
        })
    };
    Ok(RecordBatchIterator::new(std::iter::from_fn(next), schema))
}

/// Fails at its end. Writers close a stream with a mark, and the reader stops there; without one it stops silently.
struct Unended<R>(R);

impl<R: Read> Read for Unended<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.0.read(buffer)? {
            0 if !buffer.is_empty() => Err(io::Error::other(
                "its stream has no end mark; was it cut short, or its writer not closed?",
            )),
            read => Ok(read),
        }
    }
}

/// Reads the first message, and returns its bytes. What is no schema is left for the reader to refuse.
pub(super) fn check_schema(stream: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut head = Vec::new();
    let mut read = |bytes: usize, head: &mut Vec<u8>| stream.by_ref().take(bytes as u64).read_to_end(head);
    read(4, &mut head)?;
    if head == [0xff; 4] {
        read(4, &mut head)?;
    }
    let start = head.len();
    let length = head.last_chunk().map_or(0, |length| u32::from_le_bytes(*length) as usize);
    read(length.min(MAX_ROW_BYTES), &mut head)?;
    let schema = arrow_ipc::root_as_message(&head[start..]).ok().and_then(|it| it.header_as_schema());
    match schema.and_then(refusal) {
        Some(cause) => Err(io::Error::other(cause)),
        None => Ok(head),
    }
}

fn refusal(schema: arrow_ipc::Schema<'_>) -> Option<String> {
    if !schema.endianness().equals_to_target_endianness() {
        return Some("its byte order is not this machine's; read and save it again with PyArrow".into());
    }
    let name = schema.fields()?.iter().find(|&field| has_wide_integers(field))?.name()?;
    Some(format!(
        "column {}: it has integers of 128 bits, which only Polars reads; cast it to Decimal or String, or drop it",
        crate::show_key(name.as_bytes())
    ))
}

fn has_wide_integers(field: arrow_ipc::Field<'_>) -> bool {
    field.type_as_int().is_some_and(|integer| integer.bitWidth() > 64)
        || field.children().into_iter().flatten().any(has_wide_integers)
}
