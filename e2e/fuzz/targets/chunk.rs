//! The input is a flag, then edits to a valid partition: two bytes of position and one of content.
#![no_main]

use lockstep_format::{Decompressor, FileKind, KeyHash, Partition, Record, Value, find_batch, get_by_ranges};
use lockstep_fuzz::{SAMPLE, reseal_index, reseal_record};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let decompressor = Decompressor::default();
    let _ = decompressor.plain(Value { stored: input, compressed: true }, &mut Vec::new());
    let _ = Record::parse(input, 0);
    let _ = Partition::open(input, input);

    let Some((flag, edits)) = input.split_first() else { return };
    let mut files = [&SAMPLE.partition.index()[..], SAMPLE.partition.data()].concat();
    for &[low, high, byte] in edits.as_chunks().0 {
        let position = usize::from(u16::from_le_bytes([low, high])) % files.len();
        files[position] = byte;
    }
    let (index, data) = files.split_at_mut(SAMPLE.partition.index().len());
    let is_forged = flag & 1 == 1;
    if is_forged {
        reseal_index(index);
        let mut offset = 8;
        while let Some(size) = reseal_record(&mut data[offset..]) {
            offset += size;
        }
    }
    let read = |kind, range: std::ops::Range<usize>| {
        let file: &[u8] = if kind == FileKind::Index { index } else { data };
        Ok(file.get(range).unwrap_or_default().to_vec())
    };
    let _ = get_by_ranges(&SAMPLE.manifest, &SAMPLE.keys[usize::from(flag >> 3)], read);
    let Ok(partition) = Partition::open(&*index, &*data) else { return };
    let lookups = SAMPLE.keys.iter().enumerate().map(|(at, key)| (at, KeyHash::of(key), &partition));
    find_batch(lookups, |at, hash, partition, candidate| {
        assert_eq!(candidate, partition.first_candidate(hash));
        let found = partition.get(&SAMPLE.keys[at]);
        assert!(is_forged || found.is_err() || found == Ok(Some(Value::plain(&SAMPLE.keys[at]))));
    });
    partition.scan(u64::from(flag >> 1)).for_each(drop);
    let _ = partition.verify(&SAMPLE.manifest, &decompressor);
});
