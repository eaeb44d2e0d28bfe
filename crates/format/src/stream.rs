//! Walks a data file as it arrives, without holding it.

use std::io::Read;
use std::ops::Range;

use crate::record::{DATA_MAGIC, MAX_RECORD_BYTES};
use crate::{Damage, Error, FileKind, KeyHash, Record, Value};

const READ_BYTES: usize = 128 << 10;

/// Stands on one record at a time, whose checksum has held.
pub struct RecordStream<R> {
    file: R,
    /// What the file should still have.
    unread_bytes: u64,
    buffer: Vec<u8>,
    /// Of the buffer's first byte, in the file.
    offset: usize,
    /// Where the current record starts in the buffer.
    start: usize,
    current: Option<Current>,
}

struct Current {
    hash: KeyHash,
    /// The value follows it, up to `end`.
    key: Range<usize>,
    end: usize,
    compressed: bool,
}

impl<R: Read> RecordStream<R> {
    /// A file that ends before `size` is damaged, even between two records.
    pub fn new(file: R, size: u64) -> Result<Self, Error> {
        let mut stream =
            Self { file, unread_bytes: size, buffer: Vec::new(), offset: 0, start: 0, current: None };
        stream.read_more()?;
        if !stream.buffer.starts_with(DATA_MAGIC) {
            return Err(Damage::new(FileKind::Data, 0, "it does not start like a data file").into());
        }
        stream.start = DATA_MAGIC.len();
        stream.advance()?;
        Ok(stream)
    }

    /// `None` at the end.
    #[inline]
    pub fn current(&self) -> Option<(KeyHash, Record<'_>)> {
        let Current { hash, key, end, compressed } = self.current.as_ref()?;
        let value = Value { stored: &self.buffer[key.end..*end], compressed: *compressed };
        Some((
            *hash,
            Record { key: &self.buffer[key.clone()], value, encoded: &self.buffer[self.start..*end] },
        ))
    }

    #[inline]
    pub fn advance(&mut self) -> Result<(), Error> {
        self.start = self.current.take().map_or(self.start, |current| current.end);
        // Many streams are open at once, so none keeps the memory of a large record that it has passed.
        if self.start > 4 * READ_BYTES {
            self.forget_passed();
        }
        loop {
            let (rest, offset) = (&self.buffer[self.start..], self.offset + self.start);
            match Record::parse(rest, offset) {
                Ok(Record { key, value, encoded }) => {
                    let (end, compressed) = (self.start + encoded.len(), value.compressed);
                    let key_end = end - value.stored.len();
                    let (hash, key) = (KeyHash::of(key), key_end - key.len()..key_end);
                    self.current = Some(Current { hash, key, end, compressed });
                    return Ok(());
                }
                Err(_) if rest.is_empty() && self.unread_bytes == 0 => return Ok(()),
                Err(damage) => {
                    let may_be_partial = self.unread_bytes > 0 && rest.len() < MAX_RECORD_BYTES;
                    if !may_be_partial || Record::unchecked(rest, offset).is_ok() {
                        return Err(damage.into());
                    }
                    self.read_more()?;
                }
            }
        }
    }

    #[cold]
    fn forget_passed(&mut self) {
        self.buffer.drain(..self.start);
        self.offset += std::mem::take(&mut self.start);
        self.buffer.shrink_to(2 * READ_BYTES);
    }

    #[cold]
    fn read_more(&mut self) -> Result<(), Error> {
        if self.start > 0 {
            self.forget_passed();
        }
        let held = self.buffer.len();
        let wanted = self.unread_bytes.min(READ_BYTES as u64);
        self.buffer.resize(held + wanted as usize, 0);
        self.unread_bytes -= wanted;
        self.file.read_exact(&mut self.buffer[held..]).map_err(|error| match error.kind() {
            std::io::ErrorKind::UnexpectedEof => {
                Damage::new(FileKind::Data, self.offset + held, "it is cut short").into()
            }
            _ => error.into(),
        })
    }
}
