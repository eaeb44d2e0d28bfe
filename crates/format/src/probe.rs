//! One key's search through the index, wherever the index lies.

use std::io;
use std::ops::{ControlFlow, Range};

use crate::error::expect_equal;
use crate::index::{BLOCK_BYTES, Block, Header};
use crate::{Damage, Error, FileKind, KeyHash, Manifest, Record};

/// The state of one key's search in one partition.
#[derive(Clone, Copy, Debug, Default)]
pub struct Probe {
    pub(crate) block: usize,
    fingerprint: u16,
    /// One bit for each slot of `block` that was offered already.
    offered: u16,
    /// Checks every block, and not only those that give no candidate.
    pub(crate) is_wary: bool,
}

impl Probe {
    #[inline]
    pub(crate) fn new(hash: KeyHash, header: &Header) -> Self {
        let block = hash.home_block(header.count, header.home_blocks) as usize;
        Self { block, fingerprint: hash.fingerprint(), offered: 0, is_wary: false }
    }

    /// The bytes of the index that the next [`Partition::candidate`](crate::Partition::candidate) reads first.
    #[inline]
    pub fn index_range(&self) -> Range<usize> {
        let start = Block::position(self.block);
        start..start + BLOCK_BYTES
    }

    /// Breaks with a candidate or with the proof that there is none, or moves on to the next block.
    #[inline(always)]
    pub(crate) fn step(
        &mut self,
        block: Block<'_>,
        header: &Header,
    ) -> Result<ControlFlow<Option<Range<usize>>>, Damage> {
        let (mut block, mut copy) = (block, None);
        let mut matches = block.matches(self.fingerprint) & !self.offered;
        // A hit is vouched for by the record's own key and checksum. A miss has only the block's word, and a
        // damaged wide length could make the caller read gigabytes.
        if matches == 0 || block.is_wide() || self.is_wary {
            block = block.checked(header.salt, copy.insert([0; _]))?;
            matches = block.matches(self.fingerprint) & !self.offered;
        }
        if matches != 0 {
            let slot = matches.trailing_zeros();
            self.offered |= 1 << slot;
            let range = block.range(slot as usize);
            if range.end > header.data_bytes {
                return Err(block.damage("a block points past the data file"));
            }
            return Ok(ControlFlow::Break(Some(range.start as usize..range.end as usize)));
        }
        if !block.spills() {
            return Ok(ControlFlow::Break(None));
        }
        (self.block, self.offered) = (self.block + 1, 0);
        Ok(ControlFlow::Continue(()))
    }
}

/// A lookup in files that are too far away to map. `read` fetches a range of a file of the key's partition,
/// and is called about three times. Gives the key's whole record.
pub fn get_by_ranges(
    manifest: &Manifest,
    key: &[u8],
    mut read: impl FnMut(FileKind, Range<usize>) -> io::Result<Vec<u8>>,
) -> Result<Option<Vec<u8>>, Error> {
    let hash = KeyHash::of(key);
    let info = manifest.partition(hash.partition(manifest.partition_count()))?;
    let header = Header::parse(&read(FileKind::Index, 0..BLOCK_BYTES)?, info.index.size)?;
    expect_equal("the index's mark of its data file", info.data.md5.salt(), header.salt)?;
    let mut probe = Probe::new(hash, &header);
    loop {
        let line = read(FileKind::Index, probe.index_range())?;
        match probe.step(Block::of(&line, probe.block)?, &header)? {
            ControlFlow::Continue(()) => {}
            ControlFlow::Break(None) => return Ok(None),
            ControlFlow::Break(Some(range)) => {
                let bytes = read(FileKind::Data, range.clone())?;
                if Record::parse(&bytes, range.start)?.key == key {
                    return Ok(Some(bytes));
                }
            }
        }
    }
}
