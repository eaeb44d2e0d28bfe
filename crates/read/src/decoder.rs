//! From one record in a file to its value. A mapped file can change at any moment, so the checksum is
//! that of a copy, and only the copy is used.

use std::cell::Cell;

use lockstep_format::{Damage, Decompressor, FileKind, Record};
use lockstep_rows::RowType;
use tonic::Status;

use crate::cut::Refusal;
use crate::shaping::{Shaping, Wanted};

/// A thread keeps no larger buffer between reads.
const KEPT_BYTES: usize = 256 << 10;

/// Why a key has neither a value nor the proof that it is absent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Another copy of the version may answer.
    Damaged(Damage),
    /// Every copy would say the same.
    Refused(Refusal),
}

impl From<Damage> for Fault {
    fn from(damage: Damage) -> Self {
        Self::Damaged(damage)
    }
}

#[derive(Default)]
struct Buffers {
    record: Vec<u8>,
    plain: Vec<u8>,
    shaped: [Vec<u8>; 2],
}

thread_local! {
    /// So that a read of one key allocates nothing.
    static SPARE: Cell<Option<Box<Buffers>>> = const { Cell::new(None) };
}

/// Reads the values of one version in the form that one request wants.
pub struct Decoder<'a> {
    pub shaping: Shaping<'a>,
    /// What it has copied, decompressed and written as JSON so far.
    pub work_bytes: usize,
    decompressor: &'a Decompressor,
    /// Taken when the first record is there to copy, while the processor waits for that.
    buffers: Option<Box<Buffers>>,
}

impl<'a> Decoder<'a> {
    #[inline]
    pub fn new(
        decompressor: &'a Decompressor,
        row_type: Option<&'a RowType>,
        wanted: Wanted<'a>,
    ) -> Result<Self, Status> {
        Ok(Self { shaping: Shaping::new(wanted, row_type)?, work_bytes: 0, decompressor, buffers: None })
    }

    /// Copies and checks the record that `bytes` hold, which lie at `offset` of a data file.
    #[inline(always)]
    pub fn check(&mut self, bytes: &[u8], offset: usize) -> Result<Checked<'_>, Damage> {
        let Self { shaping, work_bytes, decompressor, buffers } = self;
        let spare = || SPARE.try_with(Cell::take).ok().flatten().unwrap_or_default();
        let Buffers { record, plain, shaped } = &mut **buffers.get_or_insert_with(spare);
        record.clear();
        record.extend_from_slice(bytes);
        *work_bytes += bytes.len();
        let record = Record::parse(record, offset)?;
        Ok(Checked { record, offset, shaping, work_bytes, decompressor, plain, shaped })
    }
}

impl Drop for Decoder<'_> {
    #[inline]
    fn drop(&mut self) {
        let Some(Buffers { record, plain, shaped: [converted, part] }) = self.buffers.as_deref() else {
            return;
        };
        if [record, plain, converted, part].iter().all(|buffer| buffer.capacity() <= KEPT_BYTES) {
            let _ = SPARE.try_with(|spare| spare.set(self.buffers.take()));
        }
    }
}

/// A copy of a record, whose checksum held.
pub struct Checked<'d> {
    pub record: Record<'d>,
    offset: usize,
    shaping: &'d Shaping<'d>,
    work_bytes: &'d mut usize,
    decompressor: &'d Decompressor,
    plain: &'d mut Vec<u8>,
    shaped: &'d mut [Vec<u8>; 2],
}

impl<'d> Checked<'d> {
    /// The most that the decoder's work will have come to, once it has this value.
    #[inline]
    pub(crate) fn most_work_bytes(&self) -> usize {
        *self.work_bytes + self.shaping.size_of(&self.record).most_work_bytes() - self.record.encoded.len()
    }

    #[inline(always)]
    pub fn value(self) -> Result<&'d [u8], Fault> {
        let Self { record: Record { value, .. }, offset, shaping, work_bytes, decompressor, plain, shaped } =
            self;
        let damage = |_| Damage::new(FileKind::Data, offset, "a value cannot be decompressed");
        let plain = decompressor.plain(value, plain).map_err(damage)?;
        *work_bytes += if value.compressed { plain.len() } else { 0 };
        shaping.apply(plain, shaped, work_bytes).map_err(Fault::Refused)
    }
}
