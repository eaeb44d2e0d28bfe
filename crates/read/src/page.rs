//! The records or keys of a partition in their stored order, a page at a time.

use bytes::Bytes;
use lockstep_format::{Damage, KeyHash, Partition, Scan};
use lockstep_proto::control::v1::{KeyRange, PageResponse};
use lockstep_proto::v1;

use crate::decoder::{Checked, Decoder, Fault};

/// A page ends once about so much has been read for it.
pub const PAGE_BYTES: usize = 256 << 10;

/// With the record's key, if that is known.
pub type PageFault = (Fault, Vec<u8>);

fn damaged(damage: Damage) -> PageFault {
    (damage.into(), Vec::new())
}

impl Decoder<'_> {
    /// The record at `position`, which is 0 at first and moves past it. `None` at the end of the data file.
    pub fn next(&mut self, data: &[u8], position: &mut u64) -> Result<Option<Checked<'_>>, Damage> {
        let scan = Scan::new(data, *position);
        let (offset, Some(unchecked)) = (scan.position() as usize, scan.peek()?) else { return Ok(None) };
        let checked = self.check(unchecked.encoded, offset)?;
        *position = (offset + checked.record.encoded.len()) as u64;
        Ok(Some(checked))
    }

    /// At least half of the memory that the next record takes on its way out.
    fn next_needs(&self, data: &[u8], position: u64) -> usize {
        let Ok(Some(record)) = Scan::new(data, position).peek() else { return 0 };
        let size = self.shaping.size_of(&record);
        let kept_bytes = record.key.len() + self.shaping.most_kept_bytes(size);
        kept_bytes.max((kept_bytes + self.shaping.most_scratch_bytes(size)) / 2)
    }

    fn is_full(&self, records: usize) -> bool {
        self.work_bytes + records * size_of::<v1::Record>() >= PAGE_BYTES
    }

    /// The page ends before a record that needs more than is allowed. If that is its first, it says how much.
    pub fn page(
        mut self,
        data: &[u8],
        mut position: u64,
        max_record_bytes: usize,
    ) -> Result<PageResponse, PageFault> {
        let (mut bytes, mut lengths) = (Vec::new(), Vec::new());
        while !self.is_full(lengths.len()) {
            match self.next_needs(data, position) {
                needed_bytes if needed_bytes <= max_record_bytes => {}
                needed_bytes if lengths.is_empty() => return Ok(needing(needed_bytes)),
                _ => break,
            }
            let Some(checked) = self.next(data, &mut position).map_err(damaged)? else { break };
            let key = checked.record.key;
            let value = checked.value().map_err(|fault| (fault, key.to_vec()))?;
            bytes.extend_from_slice(key);
            bytes.extend_from_slice(value);
            lengths.push((key.len(), value.len()));
        }
        let mut bytes = Bytes::from(bytes);
        let record = |(key, value)| v1::Record { key: bytes.split_to(key), value: bytes.split_to(value) };
        let next_position =
            Some(Scan::new(data, position).position()).filter(|&next| next < data.len() as u64);
        Ok(PageResponse {
            records: lengths.into_iter().map(record).collect(),
            next_position,
            ..PageResponse::default()
        })
    }

    /// Keys without values. It never parts keys that have one hash.
    pub fn page_of_keys<B: AsRef<[u8]>>(
        mut self,
        partition: &Partition<B>,
        range: KeyRange,
        max_record_bytes: usize,
    ) -> Result<PageResponse, Damage> {
        let (data, first) = (partition.data().as_ref(), KeyHash(range.first_hash));
        let (mut position, mut previous, mut records) =
            (partition.position_before(first)?, first, Vec::new());
        let last_hash = loop {
            let is_full = records.len() >= range.most_keys as usize || self.is_full(records.len());
            // Only the record's copy takes memory.
            match Scan::new(data, position).peek()?.filter(|next| next.encoded.len() / 2 > max_record_bytes) {
                Some(next) if !records.is_empty() && KeyHash::of(next.key) != previous => break previous.0,
                Some(next) => return Ok(needing(next.encoded.len().div_ceil(2))),
                None => {}
            }
            let Some(Checked { record, .. }) = self.next(data, &mut position)? else {
                break partition.last_hash().0;
            };
            match KeyHash::of(record.key) {
                hash if hash > previous && is_full => break hash.0 - 1,
                hash if hash < first => self.work_bytes = 0,
                hash => {
                    records.push(v1::Record { key: Bytes::copy_from_slice(record.key), value: Bytes::new() });
                    previous = hash;
                }
            }
        };
        Ok(PageResponse { records, last_hash, ..PageResponse::default() })
    }
}

fn needing(bytes: usize) -> PageResponse {
    PageResponse { needed_bytes: Some(bytes as u64), ..PageResponse::default() }
}
