#![no_main]

use lockstep_format::{Decompressor, FileKind, Manifest};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Ok(manifest) = Manifest::parse(input) else { return };
    assert!(manifest.records() <= manifest.bytes());
    let _ = Decompressor::new(&manifest);
    for (number, partition) in (0..).zip(manifest.partitions()) {
        let name = partition.data.name(number, FileKind::Data);
        assert!(name.len() == 26 && !name.contains('/'));
    }
});
