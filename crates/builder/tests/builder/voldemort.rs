use lockstep_builder::Format;
use lockstep_format::FileInfo;

use crate::*;

fn md5(bytes: &[u8]) -> [u8; 16] {
    FileInfo::of(bytes).md5.0
}

/// An ro2 chunk's data and index.
fn chunk(records: &Records) -> [Vec<u8>; 2] {
    let mut sorted: Vec<_> = records.iter().collect();
    sorted.sort_by_key(|(key, _)| md5(key));
    let (mut data, mut index) = (Vec::new(), Vec::new());
    for (key, value) in sorted {
        index.extend([&md5(key)[..8], &(data.len() as u32).to_be_bytes()].concat());
        let lengths = [key, value].map(|bytes| (bytes.len() as u32).to_be_bytes());
        data.extend([&[0, 1], lengths.as_flattened(), key, value].concat());
    }
    [data, index]
}

/// Writes chunks, given in order of their names, and returns the folder's metadata.
fn write_folder(scratch: &Scratch, folder: &str, chunks: &[(&str, &Records)], suffix: &str) -> String {
    let mut digests = Vec::new();
    for (file, kind) in ["data", "index"].into_iter().enumerate() {
        for (stem, records) in chunks {
            let bytes = &chunk(records)[file];
            digests.extend(md5(bytes));
            scratch.write(
                &format!("{folder}/{stem}.{kind}{suffix}"),
                if suffix.is_empty() { bytes.clone() } else { gzip(bytes) },
            );
        }
    }
    format!(r#"{{"format":"ro2", "checksum-type":"md5", "checksum":"{}"}}"#, hex::encode(md5(&digests)))
}

fn halves() -> [Records; 2] {
    [records([("a", "1"), ("", "empty key")]), records([("b", ""), ("c", "3")])]
}

fn per_node_store() -> Scratch {
    let (scratch, [first, second]) = (Scratch::new(), halves());
    for (node, stems) in [("store/node-0", ["0_0_0", "1_1_2"]), ("store/node-1", ["0_1_0", "1_0_2"])] {
        let metadata = write_folder(&scratch, node, &[(stems[0], &first), (stems[1], &second)], "");
        scratch.write(&format!("{node}/.metadata"), metadata);
    }
    scratch
}

fn import(scratch: &Scratch, stores_xml: Option<&[u8]>) -> Result<Records, String> {
    let stores_xml = stores_xml.map(|xml| scratch.write("stores.xml", xml).into());
    let report = scratch.build(
        "store",
        &Reading { format: Some(Format::Voldemort), stores_xml, one_server: true, ..Reading::default() },
    );
    report.map(|report| records_of(&report.url)).map_err(|error| error.to_string())
}

#[test]
fn replicas_are_merged_and_chunks_past_a_gap_are_found() {
    assert_eq!(import(&per_node_store(), None).unwrap(), halves().into_iter().flatten().collect());
}

#[test]
fn the_32_bit_checksums_are_zlibs() {
    let (scratch, rows) = (Scratch::new(), records([("k", vec![0xff; 600_000])]));
    write_folder(&scratch, "store/node-0", &[("0_0_0", &rows)], "");
    for (kind, sum) in [("adler32", "000000000d2f01f5"), ("crc32", "00000000e92f5f7f")] {
        let metadata = format!(r#"{{"format":"ro2", "checksum-type":"{kind}", "checksum":"{sum}"}}"#);
        scratch.write("store/node-0/.metadata", &metadata);
        assert!(import(&scratch, None).unwrap() == rows);
        scratch.write("store/node-0/.metadata", metadata.replace("\"0000", "\"1000"));
        expect_words(&import(&scratch, None).unwrap_err(), &[sum, "damaged"]);
    }
}

#[test]
fn one_servers_folder_is_imported_only_on_request() {
    let (scratch, reading) =
        (per_node_store(), Reading { format: Some(Format::Voldemort), ..Reading::default() });
    expect_words(
        &scratch.build("store/node-0", &reading).unwrap_err().to_string(),
        &["a share", "--one-server"],
    );
    let report = scratch.build("store/node-0", &Reading { one_server: true, ..reading }).unwrap();
    assert_eq!(report.manifest.records(), 4);
}

#[test]
fn gzipped_partition_folders_are_read_and_a_missing_one_is_refused() {
    let (scratch, [first, second]) = (Scratch::new(), halves());
    let zero = write_folder(&scratch, "store/partition-0", &[("0_0_0", &first)], ".gz");
    let one = write_folder(&scratch, "store/partition-1", &[("1_0_0", &second)], ".gz");
    scratch.write(
        "store/full-store.metadata",
        format!(r#"{{"partition-0":{zero},"partition-1":{one},"partition-2":{{}}}}"#),
    );
    assert_eq!(import(&scratch, None).unwrap(), halves().into_iter().flatten().collect());
    fs::remove_dir_all(scratch.path("store/partition-1")).unwrap();
    expect_words(&import(&scratch, None).unwrap_err(), &["partition-1", "missing"]);
}

#[test]
fn any_flipped_byte_is_refused_with_checksums_and_by_replicas_without() {
    let scratch = per_node_store();
    for _ in ["with checksums", "without"] {
        for name in ["store/node-0/0_0_0.data", "store/node-1/1_0_2.data", "store/node-1/0_1_0.index"] {
            let whole = fs::read(scratch.path(name)).unwrap();
            for at in 0..whole.len() {
                scratch.write(name, [&whole[..at], &[whole[at] ^ 1], &whole[at + 1..]].concat());
                expect_words(&import(&scratch, None).unwrap_err(), &["damaged"]);
            }
            scratch.write(name, whole);
        }
        for node in 0..2 {
            scratch.write(&format!("store/node-{node}/.metadata"), r#"{"format":"ro2"}"#);
        }
    }
}

#[test]
fn a_store_without_records_is_imported_only_if_that_is_asked_for() {
    let scratch = Scratch::new();
    write_folder(&scratch, "store", &[("0_0_0", &Records::new())], "");
    expect_words(&import(&scratch, None).unwrap_err(), &["no rows", "--allow-empty"]);
    let reading = Reading { format: Some(Format::Voldemort), one_server: true, ..Reading::default() };
    let options = Options { allow_empty: true, ..options() };
    let report = build_files(&scratch.output(), &[scratch.path("store")], &reading, &options).unwrap();
    assert_eq!(report.manifest.records(), 0);
}

#[test]
fn formats_without_keys_are_refused_with_that_reason() {
    for (name, bytes) in
        [("node-0/.metadata", r#"{"format":"ro1"}"#), ("node-0/0.data", ""), ("3_0.index", "")]
    {
        let scratch = Scratch::new();
        scratch.write(&format!("store/{name}"), bytes);
        expect_words(&import(&scratch, None).unwrap_err(), &["no keys"]);
    }
}

fn decoded(serializer: &str, stored: &[u8]) -> Result<String, String> {
    let scratch = Scratch::new();
    write_folder(&scratch, "store", &[("0_0_0", &records([([0, 0, 0, 0, 42], stored)]))], "");
    let xml = format!(
        "<stores><store><name>other</name></store><store><name>store</name>\
         <key-serializer><type>json</type><schema-info>\"int32\"</schema-info></key-serializer>\
         <value-serializer>{serializer}</value-serializer></store></stores>"
    );
    import(&scratch, Some(xml.as_bytes())).map(|found| String::from_utf8(found[&b"42"[..]].clone()).unwrap())
}

#[test]
fn stores_xml_decodes_each_serializer() {
    let json =
        "<type>json</type><schema-info version='3'>{'b':['int8'],'Z':'date','a':'float32'}</schema-info>";
    let record = [&[3, 1][..], &1500i64.to_be_bytes(), &0.5f32.to_be_bytes(), &[0, 2, 0xff, 0x80]].concat();
    let avro = r#"<schema-info version="2"><![CDATA[{"type":"array","items":"string"}]]></schema-info>"#;
    let list = [zigzag(1), avro_bytes("x"), zigzag(0)].concat();
    for (serializer, stored, expected) in [
        (json.into(), record, r#"{"Z":"1970-01-01T00:00:01.5Z","a":0.5,"b":[-1,null]}"#),
        (
            "<type>json</type><schema-info version='none'>\"string\"</schema-info>".into(),
            b"\xc0\0\0\x02hi".to_vec(),
            "hi",
        ),
        ("<type>identity</type>".into(), b"raw".to_vec(), "raw"),
        ("<type>string</type><compression><type>gzip</type></compression>".into(), gzip("é".as_bytes()), "é"),
        ("<type>string</type><schema-info>ISO-8859-1</schema-info>".into(), vec![0xe9], "é"),
        (format!("<type>avro-generic</type>{avro}"), list.clone(), r#"["x"]"#),
        (format!("<type>avro-generic-versioned</type>{avro}"), [&[2], &list[..]].concat(), r#"["x"]"#),
    ] {
        assert_eq!(decoded(&serializer, &stored).unwrap(), expected);
    }
    expect_words(&decoded(json, &[4, 0xff]).unwrap_err(), &["record 1", "no schema of its version"]);
    expect_words(&decoded(json, &[3, 0xff, 0]).unwrap_err(), &["longer than its schema"]);
    expect_words(&decoded("<type>thrift</type>", b"").unwrap_err(), &["thrift", "leave out --stores-xml"]);
}

#[test]
fn stores_xml_is_read_in_the_encoding_that_it_marks_or_declares() {
    let import_with = |xml: &[u8]| {
        let scratch = Scratch::new();
        write_folder(&scratch, "store", &[("0_0_0", &records([(b"key", b"value")]))], "");
        import(&scratch, Some(xml))
    };
    let xml = "<!-- é --><stores><store><name>store</name>\
               <key-serializer><type>string</type></key-serializer>\
               <value-serializer><type>string</type></value-serializer></store></stores>";
    let utf16: Vec<u8> = format!("\u{feff}{xml}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let latin1: Vec<u8> = xml.chars().map(|letter| letter as u8).collect();
    let declared = [b"<?xml version='1.0' encoding='ISO-8859-1'?>".as_slice(), &latin1].concat();
    for bytes in [utf16, declared] {
        assert_eq!(import_with(&bytes).unwrap()[&b"key"[..]], b"value");
    }
    expect_words(&import_with(&latin1).unwrap_err(), &["stores.xml", "save it as UTF-8"]);
}
