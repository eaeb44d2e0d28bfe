use lockstep_format::{FileInfo, Md5Hasher};
use md5::Digest;
use proptest::prelude::*;

use crate::seeded;

fn is_measure_of(found: FileInfo, bytes: &[u8]) -> bool {
    found.size == bytes.len() as u64 && found.md5.0 == *md5::Md5::digest(bytes)
}

#[test]
fn every_length_around_the_padding_has_the_md5_of_the_reference() {
    let bytes: Vec<u8> = (0..=255).collect();
    assert!((0..256).all(|length| is_measure_of(FileInfo::of(&bytes[..length]), &bytes[..length])));
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn streams_measured_together_in_ragged_pieces_have_the_md5s_of_the_reference(
        streams in prop::collection::vec(prop::array::uniform3(prop::collection::vec(any::<u8>(), 0..500)), 1..20),
    ) {
        let mut hashers = vec![Md5Hasher::default(); streams.len()];
        for turn in 0..3 {
            let pieces = hashers.iter_mut().zip(streams.iter().map(|pieces| &pieces[turn][..]));
            Md5Hasher::update_together(&mut pieces.collect::<Vec<_>>());
        }
        for (hasher, pieces) in hashers.into_iter().zip(streams) {
            prop_assert!(is_measure_of(hasher.finish(), &pieces.concat()));
        }
    }
}
