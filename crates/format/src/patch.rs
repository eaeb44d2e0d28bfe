//! A patch turns a partition of one version into the same partition of another.
//!
//! It holds steps over the base's records and the new records themselves. The index is not in it, since the
//! records determine the index.

use std::cmp::Ordering;
use std::io::{self, BufReader, Read, Write};

use crate::record::MAX_RECORD_BYTES;
use crate::{
    Damage, Error, FileInfo, FileKind, KeyHash, Md5Hasher, Partition, PartitionWriter, Record, RecordStream,
    Value, Written, varint,
};

const MAGIC: &[u8; 8] = b"LSTPPAT1";
const FLUSH_BYTES: usize = 64 << 10;

// A step is one varint: its argument, then two bits for its kind.
const KEEP: u64 = 0;
const SKIP: u64 = 1;
const INSERT: u64 = 2;
const END: u64 = 3;

/// Compares the records of a new partition, as they come, with the base's data file.
pub struct PatchWriter<R, W> {
    base: RecordStream<R>,
    /// The kind and length of the run of `KEEP` or `SKIP` that is not written yet.
    run: (u64, u64),
    record: Vec<u8>,
    buffer: Vec<u8>,
    hasher: Md5Hasher,
    out: W,
}

impl<R: Read, W: Write> PatchWriter<R, W> {
    pub fn new(base: RecordStream<R>, out: W) -> Self {
        let (record, buffer, hasher) = (Vec::new(), MAGIC.to_vec(), Md5Hasher::default());
        Self { base, run: (KEEP, 0), record, buffer, hasher, out }
    }

    /// The first of the base's records that is neither kept nor passed over yet.
    #[inline]
    pub fn next_base(&self) -> Option<(KeyHash, Record<'_>)> {
        self.base.current()
    }

    /// The same as pushing that record.
    #[inline]
    pub fn keep(&mut self) -> Result<(), Error> {
        self.pass(KEEP)
    }

    /// Passes over that record, as pushing a later one would.
    pub fn skip(&mut self) -> Result<(), Error> {
        self.pass(SKIP)
    }

    /// Takes the same calls as [`PartitionWriter::push`].
    pub fn push(&mut self, hash: KeyHash, key: &[u8], value: Value<'_>) -> Result<(), Error> {
        while let Some((base_hash, base)) = self.base.current() {
            match (base_hash, base.key).cmp(&(hash, key)) {
                Ordering::Greater => break,
                Ordering::Equal if base.value == value => return self.pass(KEEP),
                _ => self.pass(SKIP)?,
            }
        }
        self.end_run();
        self.record.clear();
        Record::encode(&mut self.record, key, value)?;
        varint::write(&mut self.buffer, (self.record.len() as u64) << 2 | INSERT);
        self.buffer.extend_from_slice(&self.record);
        if self.buffer.len() >= FLUSH_BYTES {
            self.flush()?;
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<FileInfo, Error> {
        // The end passes over the rest.
        if self.run.0 == KEEP {
            self.end_run();
        }
        varint::write(&mut self.buffer, END);
        self.flush()?;
        self.out.flush()?;
        Ok(self.hasher.finish())
    }

    #[inline]
    fn pass(&mut self, kind: u64) -> Result<(), Error> {
        if self.run.0 != kind {
            self.end_run();
        }
        self.run = (kind, self.run.1 + 1);
        self.base.advance()
    }

    fn end_run(&mut self) {
        if self.run.1 > 0 {
            varint::write(&mut self.buffer, self.run.1 << 2 | self.run.0);
            self.run.1 = 0;
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.hasher.update(&self.buffer);
        self.out.write_all(&self.buffer)?;
        self.buffer.clear();
        Ok(())
    }
}

/// Streams the new data file to `data`, and returns the new index with both files' sizes and MD5s.
///
/// A patch applied to the wrong base can succeed: compare the result with [`Manifest::check_file`].
///
/// [`Manifest::check_file`]: crate::Manifest::check_file
pub fn apply_patch<B: AsRef<[u8]>>(
    base: &Partition<B>,
    patch: impl Read,
    data: impl Write,
) -> Result<Written, Error> {
    let mut writer = PartitionWriter::new(base.header().number, base.header().count, data)?;
    let mut patch = PatchReader { bytes: BufReader::new(patch), offset: 0, buffer: Vec::new() };
    let mut base = base.scan(0);
    if patch.take(MAGIC.len() as u64)? != MAGIC {
        return Err(patch.damage("it does not start like a patch"));
    }
    loop {
        let step = patch.step()?;
        match (step & 3, step >> 2) {
            (kind @ (KEEP | SKIP), records) => {
                for _ in 0..records {
                    let record = base.next().ok_or_else(|| patch.damage("it runs past its base"))??;
                    if kind == KEEP {
                        writer.push(KeyHash::of(record.key), record.key, record.value)?;
                    }
                }
            }
            (INSERT, length) if length <= MAX_RECORD_BYTES as u64 => {
                let offset = patch.offset;
                let record = Record::parse(patch.take(length)?, offset)
                    .map_err(|damage| Damage { file: FileKind::Patch, ..damage })?;
                writer.push(KeyHash::of(record.key), record.key, record.value)?;
            }
            (END, 0) => return writer.finish(),
            _ => return Err(patch.damage("a step is not valid")),
        }
    }
}

struct PatchReader<R> {
    bytes: BufReader<R>,
    offset: usize,
    buffer: Vec<u8>,
}

impl<R: Read> PatchReader<R> {
    /// The buffer grows with the bytes that arrive, not with the length that the patch claims.
    fn take(&mut self, length: u64) -> Result<&[u8], Error> {
        self.buffer.clear();
        self.offset += self.bytes.by_ref().take(length).read_to_end(&mut self.buffer)?;
        if (self.buffer.len() as u64) < length {
            return Err(self.damage("it is cut short"));
        }
        Ok(&self.buffer)
    }

    fn step(&mut self) -> Result<u64, Error> {
        let mut bytes = [0; 10];
        for byte in &mut bytes {
            *byte = self.take(1)?[0];
            if *byte < 0x80 {
                break;
            }
        }
        varint::read(&mut bytes.as_slice()).ok_or_else(|| self.damage("a step is not valid"))
    }

    fn damage(&self, cause: &'static str) -> Error {
        Damage::new(FileKind::Patch, self.offset, cause).into()
    }
}
