//! Avro files from another writer, and the forms that a reader easily gets wrong.

use lockstep_builder::Types;

use crate::declared::avro_file;
use crate::*;

const ID_AND_TEXT: &str = r#"{"type": "record", "name": "Row", "fields": [
    {"name": "id", "type": "int"}, {"name": "v", "type": "string"}]}"#;

/// How the digests start that earlier releases give, plain and typed.
const DIGESTS: [(&str, [&str; 2]); 5] = [
    ("logical", ["04d7bab54687a1a4", "edd5c437f9e5ee13"]),
    ("nested", ["b3a5f3b5cfe796f5", "0e3f13b7d166f139"]),
    ("primitives", ["d0014d6ae5904cf1", "ea31bc8edb418496"]),
    ("recursive", ["5666ab54138a4eec", "9e0edb8229baf6c7"]),
    ("unions", ["126ca8d9d07e33ea", "f4ff532621ddd196"]),
];

fn fixture(name: &str) -> String {
    format!("{}/tests/fixtures/avro/{name}.avro", env!("CARGO_MANIFEST_DIR"))
}

/// Another block for a file from `avro_file`.
fn block(rows: i64, bytes: &[u8]) -> Vec<u8> {
    [zigzag(rows), avro_bytes(bytes), vec![9; 16]].concat()
}

#[test]
fn every_avro_type_and_codec_keeps_its_digest() {
    let scratch = Scratch::new();
    let codecs = ["-null", "-deflate", "-snappy", "-zstandard", "-bzip2", "-xz"];
    for (name, digests) in DIGESTS {
        for codec in if name == "primitives" { &codecs[..] } else { &[""] } {
            for (types, expected) in [None, Some(Types::default())].into_iter().zip(digests) {
                let mut reading = by(&["id"], &[]);
                reading.columns.types = types;
                let report = scratch.build_from(&fixture(&format!("{name}{codec}")), &reading);
                assert_eq!(&report.manifest.digest()["sha256:".len()..][..16], expected, "{name}{codec}");
            }
        }
    }
}

#[test]
fn an_avro_decimal_keeps_more_digits_than_arrows_can() {
    let found =
        Scratch::new().read("in", fs::read(fixture("logical")).unwrap(), &by(&["id"], &["bignumeric"]));
    let least = "-578960446186580977117854925043439539266.34992332820282019728792003956564819968";
    assert_eq!(found[&b"0"[..]], least.as_bytes());
}

#[test]
fn an_avro_file_that_is_cut_within_a_block_is_refused() {
    let (scratch, first) = (Scratch::new(), avro_file(ID_AND_TEXT, "null", b"\x02\x02a"));
    let second = block(1, b"\x04\x02b");
    for kept in 1..second.len() {
        let refusal = scratch.refusal("in", [&first, &second[..kept]].concat(), &by(&["id"], &[]));
        expect_words(&refusal, &["cut short"]);
    }
}

#[test]
fn neither_an_empty_avro_block_nor_a_bad_row_ends_the_file() {
    let first = avro_file(ID_AND_TEXT, "null", b"\x02\x02a");
    let file = [first, block(0, b""), block(2, b"\x04\x02\xff\x06\x02c")].concat();
    let found = Scratch::new().read("in", file, &Reading { max_bad_rows: 1, ..by(&["id"], &["v"]) });
    assert_eq!(found, records([("1", "a"), ("3", "c")]));
}

#[test]
fn an_avro_block_is_unpacked_only_up_to_the_limit() {
    let packed = zstd::encode_all(std::io::Read::take(std::io::repeat(0), 97 << 20), 1).unwrap();
    let refusal =
        Scratch::new().refusal("in", avro_file(ID_AND_TEXT, "zstandard", &packed), &by(&["id"], &[]));
    expect_words(&refusal, &["96 MiB"]);
}
