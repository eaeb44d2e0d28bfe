//! What a file says of itself, beside its columns' storage.

use std::sync::Arc;

use arrow_array::*;
use arrow_ipc::MetadataVersion;
use arrow_ipc::writer::{IpcWriteOptions, StreamWriter};
use arrow_schema::extension::EXTENSION_TYPE_NAME_KEY;
use arrow_schema::{Field, Schema};

use crate::typed::{table, typed};
use crate::*;

fn batch(field: Field, column: ArrayRef, metadata: &[(&str, &str)]) -> RecordBatch {
    let ids: ArrayRef = Arc::new(Int32Array::from(vec![1]));
    let metadata = metadata.iter().map(|(name, text)| (name.to_string(), text.to_string()));
    let schema = Schema::new(vec![Field::new("id", ids.data_type().clone(), true), field])
        .with_metadata(metadata.collect::<std::collections::HashMap<_, _>>());
    RecordBatch::try_new(schema.into(), vec![ids, column]).unwrap()
}

/// A column of this extension type, and one of lists of it.
fn extended(name: &str, storage: impl Array + 'static) -> [RecordBatch; 2] {
    let field = Field::new("v", storage.data_type().clone(), true)
        .with_metadata([(EXTENSION_TYPE_NAME_KEY.to_owned(), name.to_owned())]);
    let storage: ArrayRef = Arc::new(storage);
    let list = FixedSizeListArray::new(field.clone().into(), 1, storage.clone(), None);
    [batch(field, storage, &[]), batch(Field::new("v", list.data_type().clone(), true), Arc::new(list), &[])]
}

#[test]
fn a_boolean_of_eight_bits_is_a_boolean() {
    let scratch = Scratch::new();
    for (batch, expected) in extended("arrow.bool8", Int8Array::from(vec![7])).iter().zip(["true", "[true]"])
    {
        for bytes in [arrow_stream_of(batch), parquet_of(batch)] {
            scratch.write("in", bytes);
            for reading in [by(&["id"], &["v"]), typed(&["v"], &[])] {
                let report = scratch.build("in", &reading).unwrap();
                assert_eq!(records_of(&report.url), records([("1", expected)]));
                assert!(!schema_of(&report).contains("number"));
            }
        }
    }
}

#[test]
fn an_unknown_extension_type_is_never_stored_as_its_bytes_or_numbers() {
    let scratch = Scratch::new();
    let opaque = extended("arrow.opaque", BinaryArray::from_vec(vec![&[5, 0]]));
    for batch in opaque.iter().chain(&extended("acme.money", Int64Array::from(vec![5]))) {
        for bytes in [arrow_stream_of(batch), parquet_of(batch)] {
            expect_words(
                &scratch.refusal("in", &bytes, &by(&["id"], &[])),
                &["column \"v\"", "extension type a"],
            );
            assert_eq!(scratch.read("in", bytes, &by(&["id"], &["id"])), records([("1", "1")]));
        }
    }
    let [clock, _] = extended("google:sqlType:datetime", TimestampSecondArray::from(vec![0]));
    assert_eq!(
        scratch.read("in", arrow_stream_of(&clock), &by(&["id"], &["v"])),
        records([("1", "1970-01-01T00:00:00")])
    );
    let [text, _] = extended("arrow.json", StringArray::from(vec!["[]"]));
    assert_eq!(scratch.read("in", arrow_stream_of(&text), &by(&["id"], &["v"])), records([("1", "[]")]));
}

#[test]
fn a_date_that_is_another_day_in_its_writers_calendar_is_refused() {
    let spark = |version| ("org.apache.spark.version", version);
    let (legacy, in_utc) = (("org.apache.spark.legacyDateTime", ""), ("org.apache.spark.timeZone", "UTC"));
    let day = |days| Arc::new(Date32Array::from(vec![days])) as ArrayRef;
    let year_1800 = || {
        Arc::new(TimestampMillisecondArray::from(vec![-5_364_662_400_000]).with_timezone("UTC")) as ArrayRef
    };
    let cases: [(ArrayRef, &[_], Option<&str>); 9] = [
        (day(-141_428), &[spark("3.5.1"), legacy], None),
        (day(-141_428), &[spark("2.4.8")], None),
        (day(-141_428), &[("org.apache.spark.sql.parquet.row.metadata", "{}")], None),
        (day(-141_428), &[("writer.date.proleptic", "false")], None),
        (year_1800(), &[spark("3.5.1"), legacy], None),
        (year_1800(), &[spark("3.5.1"), legacy, in_utc], Some("1800-01-01T00:00:00Z")),
        (day(-141_427), &[spark("3.5.1"), legacy], Some("1582-10-15")),
        (day(-141_428), &[spark("3.0.0")], Some("1582-10-14")),
        (day(-141_428), &[spark("10.0.0")], Some("1582-10-14")),
    ];
    let (scratch, reading) = (Scratch::new(), by(&["id"], &["v"]));
    for (column, metadata, expected) in cases {
        let batch = batch(Field::new("v", column.data_type().clone(), true), column, metadata);
        for bytes in [parquet_of(&batch), arrow_stream_of(&batch)] {
            match expected {
                Some(text) => assert_eq!(scratch.read("in", bytes, &reading), records([("1", text)])),
                None => {
                    expect_words(&scratch.refusal("in", bytes, &reading), &["column \"v\"", "old calendar"])
                }
            }
        }
    }

    let schema = r#"{"type":"record","name":"R","fields":[{"name":"id","type":"int"},
        {"name":"v","type":{"type":"int","logicalType":"date"}}]}"#;
    let header = ["avro.schema", schema, "org.apache.spark.version", "2.4.8"].map(avro_bytes).concat();
    let row = avro_bytes([zigzag(1), zigzag(-719_164)].concat());
    let avro = [b"Obj\x01\x04", &header[..], &[0], &[9; 16], &[2], &row, &[9; 16]].concat();
    for reading in [reading, typed(&[], &[])] {
        expect_words(&scratch.refusal("in", &avro, &reading), &["column \"v\"", "old calendar"]);
    }
    assert_eq!(scratch.read("in", avro, &by(&["id"], &["id"])).len(), 1);
}

#[test]
fn a_stream_is_read_only_if_it_ends_with_its_mark() {
    let (scratch, whole, reading) = (Scratch::new(), table(Int8Array::from(vec![1])), by(&["id"], &[]));
    for missing in 1..=9 {
        expect_words(&scratch.refusal("in", &whole[..whole.len() - missing], &reading), &["cut short"]);
    }
    expect_words(&scratch.refusal("in", whole.repeat(2), &reading), &["more follows"]);
}

#[test]
fn a_stream_in_the_first_framing_is_known_by_its_content() {
    let [batch, _] = extended("arrow.json", StringArray::from(vec!["1"]));
    let options = IpcWriteOptions::try_new(8, true, MetadataVersion::V4).unwrap();
    let mut writer = StreamWriter::try_new_with_options(Vec::new(), &batch.schema(), options).unwrap();
    writer.write(&batch).unwrap();
    let found = Scratch::new().read("old.stream", writer.into_inner().unwrap(), &by(&["id"], &["v"]));
    assert_eq!(found, records([("1", "1")]));
}

#[test]
fn an_empty_part_is_passed_over_only_if_its_format_can_be_empty() {
    let scratch = Scratch::new();
    scratch.write("in/a.csv", "id\n1\n");
    scratch.write("in/b.csv", "");
    assert_eq!(scratch.build("in", &by(&["id"], &[])).unwrap().manifest.records(), 1);
    scratch.write("in/c.parquet", "");
    expect_words(
        &scratch.build("in", &by(&["id"], &[])).unwrap_err().to_string(),
        &["c.parquet", "cut short"],
    );
}
