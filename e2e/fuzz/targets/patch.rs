//! The input is a patch after its magic number. Whatever applies must give a sound partition.
#![no_main]

use lockstep_format::{Partition, apply_patch, varint};
use lockstep_fuzz::{SAMPLE, reseal_record};

const INSERT: u64 = 2;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let _ = apply_patch(&SAMPLE.partition, input, Vec::new());

    let (mut patch, mut offset) = ([b"LSTPPAT1", input].concat(), 8);
    while let Some(mut rest) = patch.get(offset..)
        && let Some(step) = varint::read(&mut rest)
    {
        offset = patch.len() - rest.len();
        if step & 3 == INSERT {
            reseal_record(&mut patch[offset..]);
            offset = offset.saturating_add((step >> 2) as usize);
        }
    }
    let mut data = Vec::new();
    let Ok(written) = apply_patch(&SAMPLE.partition, patch.as_slice(), &mut data) else { return };
    let partition = Partition::open(written.index, data).unwrap();
    for record in partition.scan(0).map(Result::unwrap) {
        assert_eq!(partition.get(record.key), Ok(Some(record.value)));
    }
});
