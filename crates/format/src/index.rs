//! The index file: a header, then blocks of one cache line each.
//!
//! A key's hash names its home block, so there is no directory to read first. Records fill blocks in hash
//! order, and those that do not fit spill into the next block.

use std::ops::Range;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::record::DATA_MAGIC;
use crate::{Damage, FileKind, KeyHash, MAX_PARTITIONS};

pub(crate) const BLOCK_BYTES: usize = 64;
const MAGIC: &[u8; 8] = b"LSTPIDX1";

const NARROW_SLOTS: usize = 13;
const NARROW_LENGTHS_AT: usize = 26;
const WIDE_SLOTS: usize = 8;
const WIDE_LENGTHS_AT: usize = 20;
const OFFSET_AT: usize = 52;
const COUNT_AT: usize = 58;
const FLAGS_AT: usize = 59;
const CHECKSUM_AT: usize = 60;

/// Records whose home is this block or an earlier one go on in the next block.
const SPILLS: u8 = 1;
/// Lengths take four bytes instead of two.
const WIDE: u8 = 2;

type Line = [u8; BLOCK_BYTES];

#[inline]
fn field<const N: usize>(line: &Line, at: usize) -> [u8; N] {
    let mut bytes = [0; N];
    bytes.copy_from_slice(&line[at..at + N]);
    bytes
}

fn put(line: &mut Line, at: usize, bytes: &[u8]) {
    line[at..at + bytes.len()].copy_from_slice(bytes);
}

#[inline]
fn checksum(line: &Line, seed: u64) -> [u8; 4] {
    (xxh3_64_with_seed(&line[..CHECKSUM_AT], seed) as u32).to_le_bytes()
}

fn seal(mut line: Line, seed: u64) -> Line {
    let checksum = checksum(&line, seed);
    put(&mut line, CHECKSUM_AT, &checksum);
    line
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Header {
    pub number: u32,
    pub count: u32,
    pub records: u64,
    pub data_bytes: u64,
    pub home_blocks: u64,
    pub blocks: u64,
    /// From the data file's MD5. It seeds the blocks' checksums, so a block of another file never passes.
    pub salt: u64,
}

impl Header {
    /// Reads the start of an index of `index_bytes`.
    pub fn parse(index: &[u8], index_bytes: u64) -> Result<Self, Damage> {
        let damage = |cause| Err(Damage::new(FileKind::Index, 0, cause));
        let Some(line) = index.first_chunk().filter(|line| line.starts_with(MAGIC)) else {
            return damage("it does not start like an index");
        };
        if field(line, CHECKSUM_AT) != checksum(line, 0) {
            return damage("the header fails its checksum");
        }
        let long = |at| u64::from_le_bytes(field(line, at));
        let header = Self {
            number: u32::from_le_bytes(field(line, 8)),
            count: u32::from_le_bytes(field(line, 12)),
            records: long(16),
            data_bytes: long(24),
            home_blocks: long(32),
            blocks: long(40),
            salt: long(48),
        };
        if header.number >= header.count
            || header.count > MAX_PARTITIONS
            || !(1..=header.blocks).contains(&header.home_blocks)
        {
            return damage("the header's counts contradict each other");
        }
        if header.blocks.saturating_add(1).checked_mul(BLOCK_BYTES as u64) != Some(index_bytes) {
            return damage("its size is not the one in its header");
        }
        Ok(header)
    }

    fn encode(&self) -> Line {
        let mut line = [0; BLOCK_BYTES];
        put(&mut line, 0, MAGIC);
        put(&mut line, 8, &self.number.to_le_bytes());
        put(&mut line, 12, &self.count.to_le_bytes());
        let longs = [self.records, self.data_bytes, self.home_blocks, self.blocks, self.salt];
        for (position, long) in longs.iter().enumerate() {
            put(&mut line, 16 + 8 * position, &long.to_le_bytes());
        }
        seal(line, 0)
    }
}

/// A block as read from disk: nothing in it is trusted unless [`Block::checked`] gave it.
#[derive(Clone, Copy)]
pub(crate) struct Block<'a> {
    line: &'a Line,
    number: usize,
}

impl<'a> Block<'a> {
    #[inline]
    pub fn position(number: usize) -> usize {
        (number + 1) * BLOCK_BYTES
    }

    #[inline]
    pub fn at(index: &'a [u8], number: usize) -> Result<Self, Damage> {
        Self::of(index.get(Self::position(number)..).unwrap_or_default(), number)
    }

    #[inline]
    pub fn of(bytes: &'a [u8], number: usize) -> Result<Self, Damage> {
        match bytes.first_chunk() {
            Some(line) => Ok(Self { line, number }),
            None => Err(Damage::new(FileKind::Index, Self::position(number), "a block is missing")),
        }
    }

    #[inline]
    pub fn checked(self, salt: u64, copy: &mut Line) -> Result<Block<'_>, Damage> {
        *copy = *self.line;
        // The compiler would otherwise read the file again, which may have changed by then.
        let line = std::hint::black_box(&*copy);
        if field(line, CHECKSUM_AT) == checksum(line, salt.wrapping_add(self.number as u64)) {
            return Ok(Block { line, number: self.number });
        }
        Err(self.damage("a block fails its checksum"))
    }

    pub fn damage(self, cause: &'static str) -> Damage {
        Damage::new(FileKind::Index, Self::position(self.number), cause)
    }

    #[inline]
    pub fn spills(self) -> bool {
        self.line[FLAGS_AT] & SPILLS != 0
    }

    #[inline]
    pub fn is_wide(self) -> bool {
        self.line[FLAGS_AT] & WIDE != 0
    }

    /// One bit for each slot in use that holds `fingerprint`. Free of branches, so that it vectorizes.
    #[inline]
    pub fn matches(self, fingerprint: u16) -> u16 {
        let mut found = 0;
        for slot in 0..16 {
            found |= u16::from(u16::from_le_bytes(field(self.line, 2 * slot)) == fingerprint) << slot;
        }
        found & ((1 << self.slots_in_use()) - 1)
    }

    #[inline]
    pub fn slots_in_use(self) -> usize {
        usize::from(self.line[COUNT_AT]).min(if self.is_wide() { WIDE_SLOTS } else { NARROW_SLOTS })
    }

    /// Where the record of a slot that [`Block::matches`] named lies in the data file.
    #[inline]
    pub fn range(self, slot: usize) -> Range<u64> {
        let first = u64::from_le_bytes(field(self.line, OFFSET_AT)) & ((1 << 48) - 1);
        if self.is_wide() {
            let length = |slot| u64::from(u32::from_le_bytes(field(self.line, WIDE_LENGTHS_AT + 4 * slot)));
            let start = first + (0..slot).map(length).sum::<u64>();
            return start..start + length(slot);
        }
        let length = |slot| u32::from(u16::from_le_bytes(field(self.line, NARROW_LENGTHS_AT + 2 * slot)));
        // A fixed number of steps: a loop up to `slot` would be mispredicted on most lookups.
        let before: u32 = (0..NARROW_SLOTS).map(|other| length(other) * u32::from(other < slot)).sum();
        let start = first + u64::from(before);
        start..start + u64::from(length(slot))
    }
}

/// What the index needs to know of a record.
#[derive(Clone, Copy)]
#[repr(C, packed(4))]
pub(crate) struct Entry {
    pub hash: KeyHash,
    pub length: u32,
}

impl Entry {
    fn is_narrow(&self) -> bool {
        self.length <= u16::MAX.into()
    }
}

/// Six bytes a record, which leaves about one record in nine outside its home block. Records that need wide
/// blocks get more room.
fn home_blocks_for(entries: &[Entry]) -> u64 {
    let records = entries.len() as u64;
    let wide = entries.iter().filter(|entry| !entry.is_narrow()).count() as u64;
    ((records + 8 * wide) * 3).div_ceil(32).min(records.div_ceil(6)).max(1)
}

/// The index of partition `number` of `count`, whose records are `entries`.
pub(crate) fn encode(number: u32, count: u32, salt: u64, entries: &[Entry]) -> Vec<u8> {
    let home_blocks = home_blocks_for(entries);
    let mut index = Vec::with_capacity((home_blocks as usize + 8) * BLOCK_BYTES);
    index.resize(BLOCK_BYTES, 0);
    let mut rest = entries;
    let mut offset = DATA_MAGIC.len() as u64;
    let mut blocks = 0;
    while blocks < home_blocks || !rest.is_empty() {
        let is_due = |entry: &&Entry| { entry.hash }.home_block(count, home_blocks) <= blocks;
        let due = rest.iter().take(NARROW_SLOTS + 1).take_while(is_due).count();
        let narrow = rest[..due.min(NARROW_SLOTS)].iter().take_while(|entry| entry.is_narrow()).count();
        let wide = narrow < due.min(WIDE_SLOTS);
        let held;
        (held, rest) = rest.split_at(if wide { due.min(WIDE_SLOTS) } else { narrow });

        let mut line = [0; BLOCK_BYTES];
        put(&mut line, OFFSET_AT, &offset.to_le_bytes()[..6]);
        line[COUNT_AT] = held.len() as u8;
        line[FLAGS_AT] = if wide { WIDE } else { 0 } | if held.len() < due { SPILLS } else { 0 };
        for (slot, &Entry { hash, length }) in held.iter().enumerate() {
            put(&mut line, 2 * slot, &hash.fingerprint().to_le_bytes());
            if wide {
                put(&mut line, WIDE_LENGTHS_AT + 4 * slot, &length.to_le_bytes());
            } else {
                put(&mut line, NARROW_LENGTHS_AT + 2 * slot, &(length as u16).to_le_bytes());
            }
            offset += u64::from(length);
        }
        index.extend_from_slice(&seal(line, salt.wrapping_add(blocks)));
        blocks += 1;
    }
    let records = entries.len() as u64;
    let header = Header { number, count, records, data_bytes: offset, home_blocks, blocks, salt };
    index[..BLOCK_BYTES].copy_from_slice(&header.encode());
    index
}
