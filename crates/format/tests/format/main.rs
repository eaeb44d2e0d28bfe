mod damage;
mod dictionaries;
mod lookups;
mod manifests;
mod md5s;
mod patches;

use std::collections::BTreeMap;

use lockstep_format::{
    Compression, Contents, KeyHash, Manifest, Partition, PartitionInfo, PartitionWriter, Value,
};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

type Records = BTreeMap<Vec<u8>, Vec<u8>>;

fn seeded() -> ProptestConfig {
    ProptestConfig { cases: 48, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() }
}

/// Short keys, so that two maps often share some.
fn any_records() -> impl Strategy<Value = Records> {
    let bytes = |most| prop::collection::vec(0..4u8, 0..most);
    prop::collection::btree_map(bytes(6), bytes(20), 0..200)
}

fn numbered(count: usize, value_bytes: impl Fn(usize) -> usize) -> Records {
    (0..count)
        .map(|number| (number.to_string().into_bytes(), vec![number as u8; value_bytes(number)]))
        .collect()
}

fn sorted(records: &Records, hash: impl Fn(&[u8]) -> KeyHash) -> Vec<(KeyHash, &[u8], &[u8])> {
    let mut sorted: Vec<_> = records.iter().map(|(key, value)| (hash(key), &key[..], &value[..])).collect();
    sorted.sort();
    sorted
}

fn write(
    records: &Records,
    (number, count): (u32, u32),
    hash: impl Fn(&[u8]) -> KeyHash,
) -> (Partition<Vec<u8>>, PartitionInfo) {
    let mut data = Vec::new();
    let mut writer = PartitionWriter::new(number, count, &mut data).unwrap();
    for (hash, key, value) in sorted(records, hash) {
        if hash.partition(count) == number {
            writer.push(hash, key, Value::plain(value)).unwrap();
        }
    }
    let written = writer.finish().unwrap();
    (Partition::open(written.index, data).unwrap(), written.info)
}

fn whole(records: &Records) -> (Partition<Vec<u8>>, PartitionInfo) {
    write(records, (0, 1), KeyHash::of)
}

fn manifest_of(partitions: Vec<PartitionInfo>, compression: Option<Compression>) -> Manifest {
    let content_type = "text/plain".into();
    Manifest::new(&Contents {
        content_type,
        schema: BTreeMap::new(),
        row: None,
        compression,
        base: None,
        partitions,
    })
    .unwrap()
}
