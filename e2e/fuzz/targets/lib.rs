//! A valid partition to damage, and ways to make damage pass its checksums so that it reaches the code behind.

use std::sync::LazyLock;

use lockstep_format::{Contents, KeyHash, Manifest, Partition, PartitionWriter, Value, varint};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

pub struct Sample {
    /// Each key is its own value.
    pub keys: Vec<Vec<u8>>,
    pub partition: Partition<Vec<u8>>,
    pub manifest: Manifest,
}

pub static SAMPLE: LazyLock<Sample> = LazyLock::new(|| {
    let mut keys: Vec<_> = (0..32).map(|number| vec![number; usize::from(number % 5) + 1]).collect();
    keys.sort_by_key(|key| KeyHash::of(key));
    let mut data = Vec::new();
    let mut writer = PartitionWriter::new(0, 1, &mut data).unwrap();
    keys.iter().for_each(|key| writer.push(KeyHash::of(key), key, Value::plain(key)).unwrap());
    let written = writer.finish().unwrap();
    let contents = Contents {
        row: None,
        content_type: "text/plain".into(),
        schema: Default::default(),
        compression: None,
        base: None,
        partitions: vec![written.info],
    };
    Sample {
        keys,
        partition: Partition::open(written.index, data).unwrap(),
        manifest: Manifest::new(&contents).unwrap(),
    }
});

/// Returns the record's size, if it fits.
pub fn reseal_record(bytes: &mut [u8]) -> Option<usize> {
    let mut rest = bytes.get(4..)?;
    let payload = (varint::read(&mut rest)? >> 1).checked_add(varint::read(&mut rest)?)?;
    let size = (bytes.len() - rest.len()).checked_add(payload as usize)?;
    let checksum = xxh3_64(bytes.get(4..size)?) as u32;
    bytes[..4].copy_from_slice(&checksum.to_le_bytes());
    Some(size)
}

pub fn reseal_index(index: &mut [u8]) {
    let salt = u64::from_le_bytes(index[48..56].try_into().unwrap());
    for (line, bytes) in (0u64..).zip(index.chunks_exact_mut(64)) {
        let seed = line.checked_sub(1).map_or(0, |block| salt.wrapping_add(block));
        let checksum = xxh3_64_with_seed(&bytes[..60], seed) as u32;
        bytes[60..].copy_from_slice(&checksum.to_le_bytes());
    }
}
