//! One page of a partition's records or keys, from the node's own files.

use bytes::Bytes;
use lockstep_format::{KeyHash, Partition};
use lockstep_proto::control::v1::{KeyRange, PageResponse};
use lockstep_proto::v1::Record;
use lockstep_read::{Buffers, Shaping, Wanted};
use lockstep_shelf::{LocalVersion, Mapped, index_range};

pub const PAGE_BYTES: usize = 256 << 10;
/// A page of tiny records is limited by their number.
const RECORD_OVERHEAD_BYTES: usize = 32;

/// The memory that a page takes on its way out, if no record is larger than `room_bytes`.
pub fn memory_bytes(room_bytes: usize) -> usize {
    2 * (PAGE_BYTES + room_bytes)
}

/// Waits for the disk. The page ends before a record that exceeds the room; if that is its first, it says
/// how much is needed instead. `None` if the file is damaged.
pub fn read(
    partition: &Partition<Mapped>,
    local: &LocalVersion,
    position: u64,
    room_bytes: usize,
) -> Option<PageResponse> {
    load(partition, position)?;
    let (shaping, mut buffers) =
        (Shaping::new(Wanted::WHOLE, local.row_type.as_deref()).ok()?, Buffers::default());
    let (mut scan, mut plain) = (partition.scan(position), Vec::new());
    let (mut bytes, mut lengths, mut next) = (Vec::new(), Vec::new(), scan.position());
    while bytes.len() + lengths.len() * RECORD_OVERHEAD_BYTES < PAGE_BYTES
        && let Some(record) = scan.next().transpose().ok()?
    {
        let value_bytes = record.value.plain_bytes();
        let record_bytes = record.key.len() + value_bytes.max(shaping.most_shown_bytes(value_bytes));
        if record_bytes > room_bytes && lengths.is_empty() {
            return Some(PageResponse { needed_bytes: Some(record_bytes as u64), ..PageResponse::default() });
        } else if record_bytes > room_bytes {
            break;
        }
        let value = local.decompressor.plain(record.value, &mut plain).ok()?;
        let (value, _) = shaping.apply(record.key, value, &mut buffers).ok()?;
        bytes.extend_from_slice(record.key);
        bytes.extend_from_slice(value);
        lengths.push((record.key.len(), value.len()));
        next = scan.position();
    }
    let mut bytes = Bytes::from(bytes);
    let record = |(key, value)| Record { key: bytes.split_to(key), value: bytes.split_to(value) };
    (!partition.data().is_torn()).then(|| PageResponse {
        records: lengths.into_iter().map(record).collect(),
        next_position: (next < partition.data().as_ref().len() as u64).then_some(next),
        ..PageResponse::default()
    })
}

/// Waits for the disk. It reads about a page, and never parts keys that have one hash. `None` if a file is damaged.
pub fn read_keys(
    partition: &Partition<Mapped>,
    partition_count: u32,
    range: KeyRange,
) -> Option<PageResponse> {
    let first = KeyHash(range.first_hash);
    partition.index().load(index_range(partition, first)).ok()?;
    let start = partition.position_before(first).ok()?;
    load(partition, start)?;
    let (mut records, mut bytes, mut previous) = (Vec::new(), 0, first);
    let mut last_hash = first.last_of_partition(partition_count).0;
    for record in partition.scan(start) {
        let record = record.ok()?;
        let hash = KeyHash::of(record.key);
        if hash > previous && (records.len() >= range.most_keys as usize || bytes >= PAGE_BYTES) {
            last_hash = hash.0 - 1;
            break;
        } else if hash >= first {
            records.push(Record { key: Bytes::copy_from_slice(record.key), value: Bytes::new() });
            (bytes, previous) =
                (bytes + record.key.len() + record.value.stored.len() + size_of::<Record>(), hash);
        }
    }
    let page = PageResponse { records, last_hash: Some(last_hash), ..PageResponse::default() };
    (!partition.data().is_torn()).then_some(page)
}

fn load(partition: &Partition<Mapped>, position: u64) -> Option<()> {
    let range = position as usize..(position as usize).saturating_add(PAGE_BYTES);
    partition.data().request(range.clone());
    partition.data().load(range).ok()
}
