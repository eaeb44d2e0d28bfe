use lockstep_format::*;

use crate::*;

/// Whatever was damaged: each read is right or an error, and `verify` notices.
fn expect_no_lie(records: &Records, manifest: &Manifest, index: &[u8], data: &[u8]) {
    let Ok(partition) = Partition::open(index, data) else { return };
    for (key, value) in records {
        if let Ok(found) = partition.get(key) {
            assert_eq!(found, Some(Value::plain(value)));
        }
    }
    assert!(!matches!(partition.get(b"absent"), Ok(Some(_))));
    let scanned: Result<Vec<_>, _> = partition.scan(0).collect();
    if let Ok(scanned) = scanned {
        assert_eq!(scanned.len(), records.len());
        assert!(scanned.iter().all(|record| records[record.key] == record.value.stored));
    }
    assert!(partition.verify(manifest, &Decompressor::default()).is_err());
}

fn flips(bytes: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    (0..bytes.len() * 8).map(|bit| {
        let mut flipped = bytes.to_vec();
        flipped[bit / 8] ^= 1 << (bit % 8);
        flipped
    })
}

#[test]
fn no_flipped_bit_gives_a_wrong_value_or_hides_a_record() {
    let records = numbered(30, |number| number % 4);
    let (partition, info) = whole(&records);
    let manifest = manifest_of(vec![info], None);
    flips(partition.index()).for_each(|index| expect_no_lie(&records, &manifest, &index, partition.data()));
    flips(partition.data()).for_each(|data| expect_no_lie(&records, &manifest, partition.index(), &data));
}

#[test]
fn a_zeroed_misplaced_or_foreign_block_is_an_error() {
    let records = numbered(100, |_| 2);
    let (partition, info) = whole(&records);
    let manifest = manifest_of(vec![info], None);
    let (foreign, _) = whole(&numbered(99, |_| 2));
    for replacement in [&[0; 64], &partition.index()[64..128], &foreign.index()[192..256]] {
        let mut index = partition.index().clone();
        index[192..256].copy_from_slice(replacement);
        expect_no_lie(&records, &manifest, &index, partition.data());
    }
}

#[test]
fn a_file_that_was_cut_short_does_not_open() {
    let (partition, _) = whole(&numbered(30, |_| 2));
    let (index, data) = (&partition.index()[..], &partition.data()[..]);
    assert!((0..index.len()).all(|size| Partition::open(&index[..size], data).is_err()));
    assert!((0..data.len()).all(|size| Partition::open(index, &data[..size]).is_err()));
}

#[test]
fn the_files_of_another_partition_do_not_open_as_this_one() {
    let records = numbered(30, |_| 2);
    let [(first, first_info), (_, second_info)] =
        [0, 1].map(|number| write(&records, (number, 2), KeyHash::of));
    let manifest = manifest_of(vec![first_info, second_info], None);
    assert!(Partition::open_listed(&manifest, 0, first.index(), first.data()).is_ok());
    assert!(Partition::open_listed(&manifest, 1, first.index(), first.data()).is_err());
}

#[test]
fn a_compressed_value_that_claims_a_huge_size_is_refused_before_any_allocation() {
    let stored = [&[0xe0][..], &(1u64 << 40).to_le_bytes(), &[1, 0, 0]].concat();
    let mut buffer = Vec::new();
    assert!(Decompressor::default().plain(Value { stored: &stored, compressed: true }, &mut buffer).is_err());
    assert_eq!(buffer.capacity(), 0);
}
