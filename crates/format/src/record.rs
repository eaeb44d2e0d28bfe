//! One record of a data file: checksum, two lengths, key, value.

use xxhash_rust::xxh3::xxh3_64;

use crate::{Damage, Error, FileKind, varint};

pub const MAX_KEY_BYTES: usize = 64 << 10;
pub const MAX_VALUE_BYTES: usize = 64 << 20;
pub(crate) const MAX_RECORD_BYTES: usize = MAX_KEY_BYTES + MAX_VALUE_BYTES + 16;
pub(crate) const DATA_MAGIC: &[u8; 8] = b"LSTPDAT1";
const CHECKSUM_BYTES: usize = 4;

/// A value as it is stored. [`Decompressor::plain`](crate::Decompressor::plain) gives what the user wrote.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Value<'a> {
    pub stored: &'a [u8],
    pub compressed: bool,
}

impl<'a> Value<'a> {
    #[inline]
    pub fn plain(stored: &'a [u8]) -> Self {
        Self { stored, compressed: false }
    }
}

/// A record whose checksum held.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record<'a> {
    pub key: &'a [u8],
    pub value: Value<'a>,
    /// The whole record, as it is stored.
    pub encoded: &'a [u8],
}

impl<'a> Record<'a> {
    /// Checks and reads the record at the start of `bytes`, which were taken from `offset` of a data file.
    #[inline(always)]
    pub fn parse(bytes: &'a [u8], offset: usize) -> Result<Self, Damage> {
        let record = Self::unchecked(bytes, offset)?;
        let (checksum, checked) = record.encoded.split_at(CHECKSUM_BYTES);
        if checksum != checksum_of(checked).to_le_bytes() {
            return Err(Damage::new(FileKind::Data, offset, "a record fails its checksum"));
        }
        Ok(record)
    }

    /// The record at the start of `bytes`, from its first bytes alone. No checksum is checked.
    #[inline(always)]
    pub(crate) fn unchecked(bytes: &'a [u8], offset: usize) -> Result<Self, Damage> {
        Self::split(bytes).ok_or_else(|| Damage::new(FileKind::Data, offset, "a record's lengths do not fit"))
    }

    #[inline(always)]
    fn split(bytes: &'a [u8]) -> Option<Self> {
        let mut rest = bytes.get(CHECKSUM_BYTES..)?;
        let key_and_flag = varint::read(&mut rest)?;
        let value_bytes = varint::read(&mut rest)?;
        if key_and_flag >> 1 > MAX_KEY_BYTES as u64 || value_bytes > MAX_VALUE_BYTES as u64 {
            return None;
        }
        let (key, rest) = rest.split_at_checked((key_and_flag >> 1) as usize)?;
        let (stored, rest) = rest.split_at_checked(value_bytes as usize)?;
        let value = Value { stored, compressed: key_and_flag & 1 == 1 };
        Some(Self { key, value, encoded: &bytes[..bytes.len() - rest.len()] })
    }

    /// Appends a record to `out`.
    #[inline]
    pub(crate) fn encode(out: &mut Vec<u8>, key: &[u8], value: Value<'_>) -> Result<(), Error> {
        check_sizes(key, value.stored)?;
        let start = out.len();
        out.extend_from_slice(&[0; CHECKSUM_BYTES]);
        varint::write(out, (key.len() as u64) << 1 | u64::from(value.compressed));
        varint::write(out, value.stored.len() as u64);
        out.extend_from_slice(key);
        out.extend_from_slice(value.stored);
        let (checksum, checked) = out[start..].split_at_mut(CHECKSUM_BYTES);
        checksum.copy_from_slice(&checksum_of(checked).to_le_bytes());
        Ok(())
    }
}

#[inline]
pub fn check_sizes(key: &[u8], value: &[u8]) -> Result<(), Error> {
    if key.len() > MAX_KEY_BYTES {
        return Err(Error::KeyTooLarge(key.len()));
    }
    if value.len() > MAX_VALUE_BYTES {
        return Err(Error::ValueTooLarge(value.len()));
    }
    Ok(())
}

/// Both crates give XXH3. Only one picks the processor's widest vectors at run time, and only the other inlines.
#[inline]
fn checksum_of(bytes: &[u8]) -> u32 {
    const LONGEST_WITHOUT_VECTORS: usize = 240;
    match bytes.len() {
        ..=LONGEST_WITHOUT_VECTORS => xxh3_64(bytes) as u32,
        _ => twox_hash::XxHash3_64::oneshot(bytes) as u32,
    }
}
