//! Lookups, scans and verification of one partition.

use std::ops::ControlFlow::Break;
use std::ops::Range;

use crate::error::expect_equal;
use crate::index::{Block, Header};
use crate::record::DATA_MAGIC;
use crate::{Damage, Decompressor, Error, FileInfo, FileKind, KeyHash, Manifest, Probe, Record, Value};

/// A range of the data file that may hold a key, or the proof that none does.
pub type Candidate = Result<Option<Range<usize>>, Damage>;

/// A partition over any bytes: vectors, slices or mapped files.
///
/// A lookup is three stages in a row. A caller with many keys can run each stage for all of them, and prefetch or
/// read in between:
///
/// 1. [`probe`](Self::probe) touches no file, and names a line of the index.
/// 2. [`candidate`](Self::candidate) touches only the index, and names a range of the data.
/// 3. [`resolve`](Self::resolve) has that range checked.
#[derive(Debug)]
pub struct Partition<B> {
    index: B,
    data: B,
    header: Header,
}

impl<B: AsRef<[u8]>> Partition<B> {
    /// Reads the index's header and nothing else; [`verify`](Self::verify) reads everything.
    pub fn open(index: B, data: B) -> Result<Self, Damage> {
        let header = Header::parse(index.as_ref(), index.as_ref().len() as u64)?;
        let data_bytes = data.as_ref().len();
        if data_bytes as u64 != header.data_bytes || data_bytes < DATA_MAGIC.len() {
            return Err(Damage::new(FileKind::Data, data_bytes, "its size is not the one in its index"));
        }
        Ok(Self { index, data, header })
    }

    /// Like [`open`](Self::open), and checks that these are the files of the manifest's partition `number`.
    pub fn open_listed(manifest: &Manifest, number: u32, index: B, data: B) -> Result<Self, Error> {
        let partition = Self::open(index, data)?;
        let (info, header) = (manifest.partition(number)?, partition.header);
        expect_equal("the index's partition number", number, header.number)?;
        expect_equal("the index's partition count", manifest.partition_count(), header.count)?;
        expect_equal("the index's record count", info.records, header.records)?;
        expect_equal("the index's mark of its data file", info.data.md5.salt(), header.salt)?;
        Ok(partition)
    }

    #[inline]
    pub fn index(&self) -> &B {
        &self.index
    }

    #[inline]
    pub fn data(&self) -> &B {
        &self.data
    }

    pub fn records(&self) -> u64 {
        self.header.records
    }

    /// No key of this partition has a greater one.
    pub fn last_hash(&self) -> KeyHash {
        KeyHash::last_of(self.header.number, self.header.count)
    }

    pub(crate) fn header(&self) -> &Header {
        &self.header
    }

    /// The value of a key of this partition. Damage is an error, never `None`.
    ///
    /// It is checked where it lies, so this is for bytes that cannot change.
    pub fn get(&self, key: &[u8]) -> Result<Option<Value<'_>>, Damage> {
        self.get_hashed(KeyHash::of(key), key)
    }

    pub fn get_hashed(&self, hash: KeyHash, key: &[u8]) -> Result<Option<Value<'_>>, Damage> {
        self.resolve(hash, self.first_candidate(hash), |bytes, offset| {
            Record::parse(bytes, offset).map(|record| (record.key == key).then_some(record.value))
        })
    }

    /// The record that a lookup would find, from its first bytes alone. No checksum is
    /// checked, so it is good for its size and nothing else.
    pub fn peek(&self, hash: KeyHash, key: &[u8]) -> Option<Record<'_>> {
        let mut probe = self.probe(hash);
        loop {
            let record = self.peek_at(self.candidate(&mut probe).ok()??)?;
            if record.key == key {
                return Some(record);
            }
        }
    }

    #[inline]
    pub fn probe(&self, hash: KeyHash) -> Probe {
        Probe::new(hash, &self.header)
    }

    /// The next range of the data file that may hold the key; `None` proves that no further one does.
    ///
    /// The range lies within the file. About one in 4,000 absent keys gets one.
    #[inline(always)]
    pub fn candidate(&self, probe: &mut Probe) -> Candidate {
        loop {
            let block = Block::at(self.index.as_ref(), probe.block)?;
            if let Break(candidate) = probe.step(block, &self.header)? {
                return Ok(candidate);
            }
        }
    }

    #[inline(always)]
    pub fn first_candidate(&self, hash: KeyHash) -> Candidate {
        self.candidate(&mut self.probe(hash))
    }

    /// Finishes a lookup from its first candidate. `check` gets a record's bytes and offset, and gives `None` if
    /// that record is whole and has another key.
    #[inline(always)]
    pub fn resolve<'a, T>(
        &'a self,
        hash: KeyHash,
        mut candidate: Candidate,
        mut check: impl FnMut(&'a [u8], usize) -> Result<Option<T>, Damage>,
    ) -> Result<Option<T>, Damage> {
        let mut second_look = None;
        while let Some(range) = candidate? {
            match check(self.data.as_ref().get(range.clone()).unwrap_or_default(), range.start) {
                Ok(Some(found)) => return Ok(Some(found)),
                Err(damage) if second_look.is_some() => return Err(damage),
                _ => {}
            }
            // Rare. The block that pointed here may be what is damaged, so the search starts over and checks it.
            let probe = second_look.get_or_insert_with(|| self.probe(hash));
            probe.is_wary = true;
            candidate = self.candidate(probe);
        }
        Ok(None)
    }

    /// The records in stored order from `position`, which is 0 or an earlier [`Scan::position`].
    pub fn scan(&self, position: u64) -> Scan<'_> {
        Scan::new(self.data.as_ref(), position)
    }

    /// A position for [`scan`](Self::scan) that is shortly before all records of this hash and greater ones.
    pub fn position_before(&self, hash: KeyHash) -> Result<u64, Damage> {
        let block = Block::at(self.index.as_ref(), self.probe(hash).block)?;
        Ok(block.checked(self.header.salt, &mut [0; _])?.range(0).start)
    }

    /// Where the first records lie in the data file, from the index alone.
    pub fn first_ranges(&self, most: usize) -> Result<Vec<Range<usize>>, Damage> {
        let (mut ranges, copy) = (Vec::new(), &mut [0; _]);
        for number in 0..self.header.blocks as usize {
            if ranges.len() == most {
                break;
            }
            let block = Block::at(self.index.as_ref(), number)?.checked(self.header.salt, copy)?;
            for range in (0..block.slots_in_use().min(most - ranges.len())).map(|slot| block.range(slot)) {
                if range.end > self.header.data_bytes {
                    return Err(block.damage("a block points past the data file"));
                }
                ranges.push(range.start as usize..range.end as usize);
            }
        }
        Ok(ranges)
    }

    /// The record in a range, from its first bytes alone. No checksum is checked.
    pub fn peek_at(&self, range: Range<usize>) -> Option<Record<'_>> {
        Record::unchecked(self.data.as_ref().get(range.clone())?, range.start).ok()
    }

    /// Checks both files against the manifest, then that every record is whole, in its place, found through
    /// the index and, if compressed, readable.
    pub fn verify(&self, manifest: &Manifest, decompressor: &Decompressor) -> Result<(), Error> {
        let Header { number, count, records, blocks, salt, .. } = self.header;
        manifest.check_file(number, FileKind::Index, FileInfo::of(self.index.as_ref()))?;
        manifest.check_file(number, FileKind::Data, FileInfo::of(self.data.as_ref()))?;
        if !self.data.as_ref().starts_with(DATA_MAGIC) {
            return Err(Damage::new(FileKind::Data, 0, "it does not start like a data file").into());
        }
        for block in 0..blocks as usize {
            Block::at(self.index.as_ref(), block)?.checked(salt, &mut [0; _])?;
        }
        let (mut previous, mut found, mut buffer) = (None, 0, Vec::new());
        let mut scan = self.scan(0);
        while let (offset, Some(record)) = (scan.position, scan.next().transpose()?) {
            let hash = KeyHash::of(record.key);
            if hash.partition(count) != number || previous >= Some((hash, record.key)) {
                return Err(Damage::new(FileKind::Data, offset, "a record is out of place").into());
            }
            if self.get_hashed(hash, record.key)? != Some(record.value) {
                return Err(Damage::new(FileKind::Data, offset, "the index does not lead to a record").into());
            }
            decompressor.plain(record.value, &mut buffer)?;
            previous = Some((hash, record.key));
            found += 1;
        }
        expect_equal("the number of records", records, found)
    }
}

/// Walks a data file. It ends after the first error.
#[derive(Clone, Debug)]
pub struct Scan<'a> {
    data: &'a [u8],
    position: usize,
    failed: bool,
}

impl<'a> Scan<'a> {
    /// Scans a whole data file without its index.
    pub fn new(data: &'a [u8], position: u64) -> Self {
        let position = usize::try_from(position).unwrap_or(usize::MAX).max(DATA_MAGIC.len());
        Self { data, position, failed: false }
    }

    /// The offset of the next record. It is the same on every replica.
    pub fn position(&self) -> u64 {
        self.position as u64
    }

    /// The next record, unchecked. `None` at the file's end.
    pub fn peek(&self) -> Result<Option<Record<'a>>, Damage> {
        let rest = self.data.get(self.position..).unwrap_or_default();
        (self.position != self.data.len()).then(|| Record::unchecked(rest, self.position)).transpose()
    }
}

impl<'a> Iterator for Scan<'a> {
    type Item = Result<Record<'a>, Damage>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        if self.failed || self.position == self.data.len() {
            return None;
        }
        let record = Record::parse(self.data.get(self.position..).unwrap_or_default(), self.position);
        match &record {
            Ok(record) => self.position += record.encoded.len(),
            Err(_) => self.failed = true,
        }
        Some(record)
    }
}
