use lockstep_format::*;
use proptest::prelude::*;

use crate::*;

fn patch_between(base: &Partition<Vec<u8>>, new: &Records) -> Vec<u8> {
    let mut patch = Vec::new();
    let base = RecordStream::new(&base.data()[..], base.data().len() as u64).unwrap();
    let mut writer = PatchWriter::new(base, &mut patch);
    for (hash, key, value) in sorted(new, KeyHash::of) {
        writer.push(hash, key, Value::plain(value)).unwrap();
    }
    assert_eq!(writer.finish().unwrap(), FileInfo::of(&patch));
    patch
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_patch_rebuilds_both_files_exactly(old in any_records(), changes in any_records(), step in 1..9usize) {
        let mut new = old.clone();
        old.keys().step_by(step).for_each(|key| drop(new.remove(key)));
        new.extend(changes);
        let ((base, _), (expected, info)) = (whole(&old), whole(&new));
        let mut data = Vec::new();
        let written = apply_patch(&base, &patch_between(&base, &new)[..], &mut data).unwrap();
        assert_eq!((&data, &written.index, written.info), (expected.data(), expected.index(), info));
    }
}

#[test]
fn a_patch_that_was_cut_short_or_claims_too_much_is_an_error() {
    let (base, _) = whole(&numbered(20, |_| 2));
    let patch = patch_between(&base, &numbered(25, |number| number % 3));
    assert!((0..patch.len()).all(|size| apply_patch(&base, &patch[..size], Vec::new()).is_err()));
    for kind in 0..4 {
        let mut patch = patch[..8].to_vec();
        varint::write(&mut patch, 1 << 60 | kind);
        assert!(matches!(apply_patch(&base, &patch[..], Vec::new()), Err(Error::Damage(_))));
    }
}

fn streamed(data: &[u8], size: usize) -> Result<Records, Error> {
    let (mut stream, mut found) = (RecordStream::new(data, size as u64)?, Records::new());
    while let Some((hash, record)) = stream.current() {
        assert_eq!(hash, KeyHash::of(record.key));
        found.insert(record.key.to_vec(), record.value.stored.to_vec());
        stream.advance()?;
    }
    Ok(found)
}

#[test]
fn a_stream_gives_records_of_any_size() {
    let records = numbered(40, |number| [0, 90, 70_000, 900_000][number % 4]);
    let (partition, _) = whole(&records);
    assert!(streamed(partition.data(), partition.data().len()).unwrap() == records);
}

#[test]
fn a_stream_that_is_cut_anywhere_or_has_a_byte_changed_is_damaged() {
    let (partition, _) = whole(&numbered(20, |number| number % 5));
    let (data, size) = (partition.data(), partition.data().len());
    for at in 0..size {
        assert!(matches!(streamed(&data[..at], size), Err(Error::Damage(_))), "cut at {at}");
        let mut changed = data.clone();
        changed[at] ^= 4;
        assert!(matches!(streamed(&changed, size), Err(Error::Damage(_))), "changed at {at}");
    }
}
