use lockstep_format::*;
use proptest::prelude::*;

use crate::*;

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_version_answers_like_a_map(records in any_records(), others in any_records(), count in 1..40u32) {
        let (partitions, infos): (Vec<_>, Vec<_>) =
            (0..count).map(|number| write(&records, (number, count), KeyHash::of)).unzip();
        let manifest = manifest_of(infos, None);
        assert_eq!(manifest.records(), records.len() as u64);

        let keys: Vec<_> = records.keys().chain(others.keys()).collect();
        let expected: Vec<_> = keys.iter().map(|key| records.get(*key).map(|value| Value::plain(value))).collect();
        let single = keys.iter().map(|key| partitions[partition_of(key, count) as usize].get(key).unwrap());
        assert_eq!(single.collect::<Vec<_>>(), expected);
        let mut batch = Vec::new();
        let hashes = keys.iter().map(|key| KeyHash::of(key)).enumerate();
        let lookups = hashes.map(|(at, hash)| (at, hash, &partitions[hash.partition(count) as usize]));
        find_batch(lookups, |at, hash, partition, found| {
            assert_eq!((at, found), (batch.len(), partition.first_candidate(hash)));
            batch.push(partition.get_hashed(hash, keys[at]).unwrap());
        });
        assert_eq!(batch, expected);

        let mut scanned = Records::new();
        for partition in &partitions {
            partition.verify(&manifest, &Decompressor::default()).unwrap();
            let found = partition.scan(0).map(Result::unwrap);
            scanned.extend(found.map(|record| (record.key.to_vec(), record.value.stored.to_vec())));
        }
        assert_eq!(scanned, records);
    }

    #[test]
    fn colliding_hashes_never_give_another_keys_value(records in any_records(), others in any_records()) {
        let hash = |key: &[u8]| KeyHash([0, 1 << 63, u64::MAX][key.len() % 3]);
        let (partition, _) = write(&records, (0, 1), hash);
        for key in records.keys().chain(others.keys()) {
            let expected = records.get(key).map(|value| Value::plain(value));
            assert_eq!(partition.get_hashed(hash(key), key).unwrap(), expected);
        }
    }
}

#[test]
fn a_batch_of_any_length_finds_each_key_once_and_in_order() {
    let (partition, _) = whole(&numbered(100, |_| 1));
    for count in 0..=100 {
        let lookups = (0..count).map(|at| (at, KeyHash::of(at.to_string().as_bytes()), &partition));
        let mut answered = Vec::new();
        find_batch(lookups, |at, _, partition, found| {
            answered.push((at, partition.peek_at(found.unwrap().unwrap()).unwrap().value.stored[0]));
        });
        assert!(answered.into_iter().eq((0..count).map(|at| (at, at as u8))));
    }
}

#[test]
fn records_past_64_kib_are_found_alone_and_among_small_ones() {
    for every in [1, 3, 17] {
        let records = numbered(200, |number| if number % every == 0 { 65_500 + number } else { 3 });
        let (partition, _) = whole(&records);
        for (key, value) in &records {
            assert_eq!(partition.get(key).unwrap(), Some(Value::plain(value)));
        }
        assert_eq!(partition.get(b"absent").unwrap(), None);
    }
}

#[test]
fn a_scan_resumes_from_any_position() {
    let (partition, _) = whole(&numbered(50, |number| number));
    let all: Vec<_> = partition.scan(0).collect();
    let mut scan = partition.scan(0);
    for taken in 0..=50 {
        assert_eq!(partition.scan(scan.position()).collect::<Vec<_>>(), all[taken..]);
        scan.next();
    }
    assert!(partition.scan(9).next().unwrap().is_err());
    assert!(partition.scan(u64::MAX).next().unwrap().is_err());
}

#[test]
fn a_record_costs_at_most_14_bytes_and_a_miss_almost_never_reads_data() {
    for value_bytes in [100, 1024] {
        let records = numbered(10_000, |_| value_bytes);
        let (partition, info) = whole(&records);
        let payload: usize = records.iter().map(|(key, value)| key.len() + value.len()).sum();
        assert!(info.bytes() - payload as u64 <= 14 * info.records);

        let reads_data = |number: &u32| {
            partition.candidate(&mut partition.probe(KeyHash::of(&number.to_be_bytes()))).unwrap().is_some()
        };
        assert!((0..20_000).filter(reads_data).count() < 20);
    }
}

#[test]
fn the_writer_refuses_disorder_repeats_strangers_and_oversized_keys() {
    let mut writer = PartitionWriter::new(0, 2, Vec::new()).unwrap();
    let value = Value::plain(b"");
    writer.push(KeyHash(5), b"b", value).unwrap();
    for (hash, key) in [(4, b"c"), (5, b"a"), (5, b"b"), (u64::MAX, b"c")] {
        assert!(matches!(writer.push(KeyHash(hash), key, value), Err(Error::OutOfOrder)));
    }
    assert!(matches!(
        writer.push(KeyHash(6), &vec![0; MAX_KEY_BYTES + 1], value),
        Err(Error::KeyTooLarge(_))
    ));
}

#[test]
fn the_default_partition_count_changes_only_when_the_data_doubles() {
    assert_eq!(default_partition_count(0, 0), 16);
    assert_eq!(default_partition_count(10_000_000, 1 << 30), 16);
    assert_eq!(default_partition_count(1000, 9 << 30), 64);
    assert_eq!(default_partition_count(1000, 16 << 30), 64);
    assert_eq!(default_partition_count(50_000_000, 1 << 30), 64);
    assert_eq!(default_partition_count(u64::MAX, u64::MAX), MAX_PARTITIONS);
}

#[test]
fn compressed_values_read_back_and_those_that_do_not_shrink_stay_plain() {
    let values: Vec<_> =
        (0..4000).map(|id| format!(r#"{{"id":{id},"status":"active","country":"Chile"}}"#)).collect();
    let sizes: Vec<_> = values.iter().map(String::len).collect();
    let dictionary = train_dictionary(values.concat().as_bytes(), &sizes);
    let mut compressor = Compressor::new(&dictionary).unwrap();
    let manifest = manifest_of(vec![whole(&Records::new()).1], Some(Compression::Zstd { dictionary }));
    let decompressor = Decompressor::new(&manifest).unwrap();

    let stored = compressor.compress(values[7].as_bytes()).unwrap();
    assert!(stored.compressed && stored.stored.len() < values[7].len() / 2);
    assert_eq!(decompressor.plain(stored, &mut vec![1]).unwrap(), values[7].as_bytes());
    assert_eq!(compressor.compress(b"xyz").unwrap(), Value::plain(b"xyz"));
    assert_eq!(compressor.compress(b"").unwrap(), Value::plain(b""));
    assert_eq!(train_dictionary(b"", &[]), b"");
}

#[test]
fn the_example_in_the_docs_is_what_the_writer_writes() {
    let (partition, _) = whole(&Records::from([(b"k".to_vec(), b"hi".to_vec())]));
    let example = include_str!("../../../../docs/format.md").rsplit("```text").next().unwrap();
    let digits = example.lines().filter_map(|line| line.get(8..34)).collect::<String>();
    let digits = digits.replace(", 24 zero bytes", &"00".repeat(24)).replace(' ', "");
    assert_eq!(hex::encode([&partition.data()[..], partition.index()].concat()), digits);
}

#[test]
#[ignore = "needs 5 GiB of memory; e2e/extended large-build runs it"]
fn offsets_past_4_gib_do_not_overflow() {
    let (small, large) = (numbered(1000, |_| 9), vec![7; MAX_VALUE_BYTES]);
    let mut data = Vec::new();
    let mut writer = PartitionWriter::new(0, 1, &mut data).unwrap();
    for hash in 0..65 {
        writer.push(KeyHash(hash), b"large", Value::plain(&large)).unwrap();
    }
    for (hash, key, value) in sorted(&small, KeyHash::of) {
        writer.push(hash, key, Value::plain(value)).unwrap();
    }
    let partition = Partition::open(writer.finish().unwrap().index, data).unwrap();
    assert!(partition.get_hashed(KeyHash(64), b"large").unwrap() == Some(Value::plain(&large)));
    for (key, value) in &small {
        assert!(
            partition.candidate(&mut partition.probe(KeyHash::of(key))).unwrap().unwrap().start > 1 << 32
        );
        assert_eq!(partition.get(key).unwrap(), Some(Value::plain(value)));
    }
}

#[test]
fn a_record_of_any_length_has_the_checksum_of_plain_xxh3() {
    for length in (0..1100).chain([4096, 70_000]) {
        let (value, mut data): (Vec<u8>, _) =
            ((0..length).map(|at| (at * 31 % 251) as u8).collect(), Vec::new());
        let mut writer = lockstep_format::PartitionWriter::new(0, 1, &mut data).unwrap();
        writer.push(lockstep_format::KeyHash::of(b"k"), b"k", lockstep_format::Value::plain(&value)).unwrap();
        writer.finish().unwrap();
        assert_eq!(data[8..12], (xxhash_rust::xxh3::xxh3_64(&data[12..]) as u32).to_le_bytes(), "{length}");
    }
}
