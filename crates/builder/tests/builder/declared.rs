use std::sync::Arc;

use arrow_array::builder::{Int32Builder, MapBuilder, StringBuilder};
use arrow_array::types::{Int8Type, Int32Type};
use arrow_array::*;
use arrow_schema::{DataType, Field};
use lockstep_builder::encode_batch;

use crate::*;

const JSON: &str = concat!(
    r#"{"id":7,"text":"007","big":-9223372036854775808,"price":-0.05,"ratio":0.1,"odd":"NaN","#,
    r#""at":"1969-12-31T23:59:59.5Z","day":"2024-02-29","raw":"AP8=","none":null,"list":[1,null],"#,
    r#""map":{"a":1},"user":{"ok":true}}"#
);

const AVRO_SCHEMA: &str = r#"{"type": "record", "name": "Row", "namespace": "test", "fields": [
    {"name": "id", "type": "int"},
    {"name": "text", "type": {"type": "enum", "name": "Code", "symbols": ["x", "007"]}},
    {"name": "big", "type": "long"},
    {"name": "price", "type": {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2}},
    {"name": "ratio", "type": "float"},
    {"name": "odd", "type": "double"},
    {"name": "at", "type": {"type": "long", "logicalType": "timestamp-millis"}},
    {"name": "day", "type": {"type": "int", "logicalType": "date"}},
    {"name": "raw", "type": {"type": "fixed", "name": "Two", "size": 2}},
    {"name": "none", "type": ["null", "Code"]},
    {"name": "list", "type": {"type": "array", "items": ["int", "null"]}},
    {"name": "map", "type": {"type": "map", "values": "int"}},
    {"name": "user", "type": {"type": "record", "name": "User", "fields": [{"name": "ok", "type": "boolean"}]}}
]}"#;

fn avro_row() -> Vec<u8> {
    let longs = |numbers: &[i64]| numbers.iter().flat_map(|&number| zigzag(number)).collect::<Vec<_>>();
    [
        longs(&[7, 1, i64::MIN]),
        avro_bytes([0xff, 0xfb]),
        [&0.1f32.to_le_bytes()[..], &f64::NAN.to_le_bytes()].concat(),
        longs(&[-500, 19_782]),
        vec![0, 0xff],
        longs(&[0, -2, 3, 0, 1, 1, 0, 1]),
        avro_bytes("a"),
        longs(&[1, 0]),
        vec![1],
    ]
    .concat()
}

pub fn avro_file(schema: &str, codec: &str, block: &[u8]) -> Vec<u8> {
    let header = ["avro.schema", schema, "avro.codec", codec].map(avro_bytes).concat();
    [b"Obj\x01", &zigzag(2)[..], &header, &[0], &[9; 16], &zigzag(1), &avro_bytes(block), &[9; 16]].concat()
}

fn batch() -> RecordBatch {
    let mut map = MapBuilder::new(None, StringBuilder::new(), Int32Builder::new());
    map.keys().append_value("a");
    map.values().append_value(1);
    map.append(true).unwrap();
    let ok: ArrayRef = Arc::new(BooleanArray::from(vec![true]));
    let columns: [(&str, ArrayRef); 13] = [
        ("id", Arc::new(UInt16Array::from(vec![7]))),
        ("text", Arc::new(DictionaryArray::<Int8Type>::from_iter(["007"]))),
        ("big", Arc::new(Int64Array::from(vec![i64::MIN]))),
        ("price", Arc::new(Decimal128Array::from(vec![-5]).with_precision_and_scale(9, 2).unwrap())),
        ("ratio", Arc::new(Float32Array::from(vec![0.1]))),
        ("odd", Arc::new(Float64Array::from(vec![f64::NAN]))),
        ("at", Arc::new(TimestampMicrosecondArray::from(vec![-500_000]).with_timezone("+02:00"))),
        ("day", Arc::new(Date32Array::from(vec![19_782]))),
        ("raw", Arc::new(BinaryArray::from_vec(vec![&[0, 0xff]]))),
        ("none", Arc::new(StringArray::new_null(1))),
        ("list", Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>([Some([Some(1), None])]))),
        ("map", Arc::new(map.finish())),
        (
            "user",
            Arc::new(StructArray::from(vec![(Arc::new(Field::new("ok", DataType::Boolean, true)), ok)])),
        ),
    ];
    RecordBatch::try_from_iter(columns).unwrap()
}

pub fn typed_files() -> Vec<Vec<u8>> {
    let mut file = arrow_ipc::writer::FileWriter::try_new(Vec::new(), &batch().schema()).unwrap();
    file.write(&batch()).unwrap();
    let row = avro_row();
    let snappy = snap::raw::Encoder::new().compress_vec(&row).unwrap();
    let deflate = gzip(&row);
    vec![
        parquet_of(&batch()),
        gzip(&parquet_of(&batch())),
        file.into_inner().unwrap(),
        arrow_stream_of(&batch()),
        avro_file(AVRO_SCHEMA, "bzip2", &bzip2(&row)),
        avro_file(AVRO_SCHEMA, "null", &row),
        avro_file(AVRO_SCHEMA, "deflate", &deflate[10..deflate.len() - 8]),
        avro_file(AVRO_SCHEMA, "snappy", &[&snappy[..], &crc32fast::hash(&row).to_be_bytes()].concat()),
        avro_file(AVRO_SCHEMA, "zstandard", &zstd::encode_all(&row[..], 1).unwrap()),
    ]
}

#[test]
fn every_format_spells_the_same_typed_row_alike() {
    let (scratch, expected) = (Scratch::new(), records([("7", JSON.replace(r#""id":7,"#, ""))]));
    assert_eq!(scratch.read("in", JSON, &by(&["id"], &[])), expected);
    for bytes in typed_files() {
        scratch.write("in", bytes);
        let report = scratch.build("in", &by(&["id"], &[])).unwrap();
        assert_eq!(records_of(&report.url), expected);
        assert_eq!(
            schema_of(&report),
            "at=string big=number day=string list=array list[]=number map=object map.*=number none=string \
             odd=number price=number ratio=number raw=string text=string user=object user.ok=boolean"
        );
    }
}

#[test]
fn a_lone_binary_column_is_stored_raw() {
    for bytes in typed_files() {
        let found = Scratch::new().read("in", bytes, &by(&["day", "2"], &["raw"]));
        assert_eq!(found, records([("2024-02-29:007", [0, 0xff])]));
    }
}

#[test]
fn a_typed_file_that_was_cut_short_is_refused() {
    for bytes in typed_files() {
        expect_words(&Scratch::new().refusal("cut", &bytes[..bytes.len() - 20], &by(&["id"], &[])), &["cut"]);
    }
}

#[test]
fn avro_that_holds_itself_without_end_is_refused() {
    let schema =
        r#"{"type":"record","name":"R","fields":[{"name":"id","type":"int"},{"name":"r","type":"R"}]}"#;
    let bytes = avro_file(schema, "null", &[0; 1000]);
    expect_words(&Scratch::new().refusal("in", bytes, &by(&["id"], &[])), &["row 1", "128 levels"]);
}

#[test]
fn times_and_numbers_at_their_edges_keep_their_meaning() {
    let cases: [(ArrayRef, &str); 9] = [
        (Arc::new(Date32Array::from(vec![-719_162])), "0001-01-01"),
        (Arc::new(Date32Array::from(vec![2_932_897])), "+010000-01-01"),
        (
            Arc::new(TimestampNanosecondArray::from(vec![951_782_400_000_000_001])),
            "2000-02-29T00:00:00.000000001",
        ),
        (Arc::new(Time32SecondArray::from(vec![86_399])), "23:59:59"),
        (Arc::new(DurationMillisecondArray::from(vec![-500])), "PT-0.5S"),
        (Arc::new(UInt64Array::from(vec![u64::MAX])), "18446744073709551615"),
        (Arc::new(Decimal128Array::from(vec![12]).with_precision_and_scale(9, -2).unwrap()), "1200"),
        (Arc::new(Float64Array::from(vec![f64::NEG_INFINITY])), "-Infinity"),
        (Arc::new(StringViewArray::from(vec!["\u{0}\""])), "\u{0}\""),
    ];
    for (array, expected) in cases {
        let (batch, mut found) = (RecordBatch::try_from_iter([("v", array)]).unwrap(), Vec::new());
        let columns = Columns { literal_keys: true, ..by(&["v"], &["v"]).columns };
        encode_batch(&batch, &columns, |key, _| found = key.to_vec()).unwrap();
        assert_eq!(String::from_utf8(found).unwrap(), expected);
    }
}

#[test]
fn xz_is_read_around_a_file_and_within_avro() {
    // `id\n7\n`, and Avro's 7.
    let text = hex::decode("fd377a585a0000016922de36020021010c0000008f98419c01000469640a370a00000000894e019b00011905bce8eccb9042990d010000000001595a").unwrap();
    let block = hex::decode("fd377a585a0000016922de36020021010c0000008f98419c0100000e000000008ac2ba3500011501a96334609042990d010000000001595a").unwrap();
    let schema = r#"{"type":"record","name":"R","fields":[{"name":"id","type":"int"}]}"#;
    let files =
        [("in.csv.xz", text), ("in.csv.bz2", bzip2(b"id\n7\n")), ("in", avro_file(schema, "xz", &block))];
    for (name, bytes) in files {
        assert_eq!(Scratch::new().read(name, bytes, &by(&["id"], &[])), records([("7", "{}")]));
    }
}

#[test]
fn an_arrow_stream_of_the_other_byte_order_is_refused() {
    // A schema message with the fields `endianness: Big` and an empty list of columns.
    let mut builder = flatbuffers::FlatBufferBuilder::new();
    let fields = Some(builder.create_vector::<flatbuffers::WIPOffset<arrow_ipc::Field>>(&[]));
    let arguments =
        arrow_ipc::SchemaArgs { endianness: arrow_ipc::Endianness::Big, fields, ..Default::default() };
    let header = Some(arrow_ipc::Schema::create(&mut builder, &arguments).as_union_value());
    let arguments = arrow_ipc::MessageArgs {
        header_type: arrow_ipc::MessageHeader::Schema,
        header,
        ..Default::default()
    };
    let message = arrow_ipc::Message::create(&mut builder, &arguments);
    builder.finish(message, None);
    let message = builder.finished_data();
    for marker in [&[0xff; 4][..], &[]] {
        let bytes = [marker, &(message.len() as u32).to_le_bytes(), message].concat();
        expect_words(&Scratch::new().refusal("in.arrows", bytes, &by(&["id"], &[])), &["byte order"]);
    }
}

#[test]
fn a_variant_is_refused_and_a_struct_of_the_same_shape_is_not() {
    let with_names = |names: &[u8]| {
        let part = |name, bytes: &[u8]| {
            (
                Arc::new(Field::new(name, DataType::Binary, true)),
                Arc::new(BinaryArray::from_vec(vec![bytes])) as ArrayRef,
            )
        };
        let parts = StructArray::from(vec![part("value", &[2, 1, 0, 0, 2, 12, 1]), part("metadata", names)]);
        RecordBatch::try_from_iter([
            ("id", Arc::new(Int32Array::from(vec![1])) as ArrayRef),
            ("v", Arc::new(parts)),
        ])
        .unwrap()
    };
    let (scratch, variant) = (Scratch::new(), with_names(&[1, 1, 0, 1, b'a']));
    for bytes in [parquet_of(&variant), arrow_stream_of(&variant)] {
        expect_words(&scratch.refusal("in", &bytes, &by(&["id"], &[])), &["\"v\"", "VARIANT", "to_json"]);
        assert_eq!(scratch.read("in", bytes, &by(&["id"], &["id"])).len(), 1);
    }
    assert_eq!(scratch.read("in", parquet_of(&with_names(b"\x01 own")), &by(&["id"], &[])).len(), 1);
}

#[test]
fn a_variant_whose_names_are_dictionary_encoded_is_refused() {
    let bytes = |bytes: &[u8]| Arc::new(BinaryArray::from_vec(vec![bytes])) as ArrayRef;
    let names = DictionaryArray::<Int8Type>::new(vec![0].into(), bytes(&[1, 1, 0, 1, b'a']));
    let parts = vec![("metadata", Arc::new(names) as ArrayRef), ("value", bytes(&[2, 1, 0, 0, 2, 12, 1]))];
    let batch = RecordBatch::try_from_iter([
        ("id", Arc::new(Int32Array::from(vec![1])) as ArrayRef),
        ("v", Arc::new(StructArray::try_from(parts).unwrap())),
    ])
    .unwrap();
    for bytes in [parquet_of(&batch), arrow_stream_of(&batch)] {
        expect_words(&Scratch::new().refusal("in", &bytes, &by(&["id"], &[])), &["VARIANT"]);
    }
}

fn from_pandas(metadata: &str, rows: usize) -> [Vec<u8>; 2] {
    let batch =
        RecordBatch::try_from_iter([("v", Arc::new(Int64Array::from(vec![649; rows])) as ArrayRef)]).unwrap();
    let schema = batch.schema().as_ref().clone().with_metadata([("pandas".to_owned(), metadata.to_owned())]);
    let batch = batch.with_schema(schema.into()).unwrap();
    [parquet_of(&batch), arrow_stream_of(&batch)]
}

#[test]
fn a_range_index_is_a_column_when_it_is_named_and_fits_the_rows() {
    let metadata =
        r#"{"index_columns": [{"kind": "range", "name": "id", "start": 10, "stop": 5, "step": -2}]}"#;
    let scratch = Scratch::new();
    for bytes in from_pandas(metadata, 3) {
        assert_eq!(
            scratch.read("in", bytes, &by(&["id"], &["v"])),
            records([("10", "649"), ("8", "649"), ("6", "649")])
        );
    }
    for bytes in from_pandas(metadata, 1) {
        expect_words(&scratch.refusal("in", &bytes, &by(&["id"], &[])), &["for 3 rows", "reset_index"]);
        assert_eq!(scratch.read("in", bytes, &by(&["v"], &["v"])), records([("649", "649")]));
    }
    for bytes in from_pandas(&metadata.replace("5", "9"), 1) {
        assert_eq!(scratch.read("in", bytes, &by(&["v"], &[])), records([("649", r#"{"id":10}"#)]));
    }
}

#[test]
fn pandas_periods_are_refused() {
    for bytes in from_pandas(r#"{"columns": [{"field_name": "v", "numpy_type": "period[M]"}]}"#, 1) {
        expect_words(&Scratch::new().refusal("in", bytes, &by(&["v"], &[])), &["\"v\"", "astype(str)"]);
    }
}

#[test]
fn the_row_numbers_of_a_filtered_pandas_frame_stay_out_of_the_value() {
    let column = |name| (name, Arc::new(Int64Array::from(vec![649])) as ArrayRef);
    let batch = RecordBatch::try_from_iter(["id", "named", "__index_level_1__"].map(column)).unwrap();
    let metadata = [("pandas".to_owned(), r#"{"index_columns": ["named", "__index_level_1__"]}"#.to_owned())];
    let bytes = parquet_of(
        &batch.clone().with_schema(batch.schema().as_ref().clone().with_metadata(metadata).into()).unwrap(),
    );
    assert_eq!(Scratch::new().read("in", &bytes, &by(&["id"], &[])), records([("649", r#"{"named":649}"#)]));
    assert_eq!(
        Scratch::new().read("in", &bytes, &by(&["id"], &["__index_level_1__"])),
        records([("649", "649")])
    );
}
