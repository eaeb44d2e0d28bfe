//! One ro2 chunk: an index of 12-byte entries, and a data file of groups of records. Big-endian throughout.

use std::io::{self, BufRead, Read};

use lockstep_format::{FileInfo, MAX_KEY_BYTES, MAX_VALUE_BYTES};

use crate::record::budget::Claim;

/// Walks both files together, and checks each against the other.
pub(crate) struct Chunk<R> {
    pub index: R,
    pub data: R,
    offset: u64,
    /// The first eight bytes of the MD5 of the current group's keys.
    hash: Option<[u8; 8]>,
    left_in_group: u16,
}

fn damaged(cause: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("it is damaged: {cause}"))
}

fn read<const N: usize>(file: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    file.read_exact(&mut bytes).map_err(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof => damaged("it or its index is cut short"),
        _ => error,
    })?;
    Ok(bytes)
}

impl<R: BufRead> Chunk<R> {
    pub fn new(index: R, data: R) -> Self {
        Self { index, data, offset: 0, hash: None, left_in_group: 0 }
    }

    /// Fills `key` and `value` with the next record; `false` at the end.
    pub fn next(&mut self, key: &mut Vec<u8>, value: &mut Vec<u8>, claim: &mut Claim) -> io::Result<bool> {
        if self.left_in_group == 0 {
            if self.index.fill_buf()?.is_empty() {
                return if self.data.fill_buf()?.is_empty() {
                    Ok(false)
                } else {
                    Err(damaged("it goes on past its index"))
                };
            }
            let (hash, offset) = (Some(read(&mut self.index)?), u32::from_be_bytes(read(&mut self.index)?));
            self.left_in_group = u16::from_be_bytes(read(&mut self.data)?);
            if hash <= self.hash || u64::from(offset) != self.offset || self.left_in_group == 0 {
                return Err(damaged("it does not agree with its index"));
            }
            (self.hash, self.offset) = (hash, self.offset + 2);
        }
        let lengths = [read(&mut self.data)?, read(&mut self.data)?]
            .map(|length| u64::from(u32::from_be_bytes(length)));
        if lengths[0] > MAX_KEY_BYTES as u64 || lengths[1] > MAX_VALUE_BYTES as u64 {
            return Err(damaged("a key is longer than 64 KiB, or a value than 64 MiB"));
        }
        claim.cover(lengths[1] as usize);
        for (bytes, length) in [&mut *key, value].into_iter().zip(lengths) {
            bytes.clear();
            if self.data.by_ref().take(length).read_to_end(bytes)? as u64 != length {
                return Err(damaged("it is cut short"));
            }
        }
        if FileInfo::of(key).md5.0.first_chunk() != self.hash.as_ref() {
            return Err(damaged("a key does not have the hash in its index"));
        }
        self.offset += 8 + lengths[0] + lengths[1];
        self.left_in_group -= 1;
        Ok(true)
    }
}
