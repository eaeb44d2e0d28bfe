use std::sync::Arc;

use arrow_array::{ArrayRef, Int32Array, RecordBatch};
use parquet::data_type::{DataType, FixedLenByteArrayType, Int96, Int96Type};
use parquet::file::metadata::{ParquetMetaDataReader, ParquetMetaDataWriter};
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;

use crate::*;

/// One required column `v`, perhaps within groups.
fn file_of<T: DataType>(field: &str, values: &[T::T], has_dictionary: bool) -> Vec<u8> {
    let schema = parquet::schema::parser::parse_message_type(&format!("message m {{ {field} }}")).unwrap();
    let properties = WriterProperties::builder().set_dictionary_enabled(has_dictionary).build();
    let mut writer = SerializedFileWriter::new(Vec::new(), schema.into(), properties.into()).unwrap();
    let mut group = writer.next_row_group().unwrap();
    let mut column = group.next_column().unwrap().unwrap();
    column.typed::<T>().write_batch(values, None, None).unwrap();
    column.close().unwrap();
    group.close().unwrap();
    writer.into_inner().unwrap()
}

fn values_of(bytes: Vec<u8>) -> Vec<String> {
    let mut reading = by(&["v"], &[]);
    reading.columns.literal_keys = true;
    Scratch::new()
        .read("in", bytes, &reading)
        .into_keys()
        .map(|key| String::from_utf8(key).unwrap())
        .collect()
}

#[test]
fn int96_keeps_its_nanoseconds_in_any_year() {
    let at = |day, nanos: u64| Int96::from(vec![nanos as u32, (nanos >> 32) as u32, day]);
    let instants = [at(1_721_426, 1), at(2_460_370, 47_109_123_456_789), at(5_373_484, 0)];
    let expected =
        ["0001-01-01T00:00:00.000000001Z", "2024-02-29T13:05:09.123456789Z", "9999-12-31T00:00:00Z"];
    for has_dictionary in [false, true] {
        assert_eq!(values_of(file_of::<Int96Type>("required int96 v;", &instants, has_dictionary)), expected);
    }
    let nested = file_of::<Int96Type>("required group v { required int96 t; }", &instants[..1], false);
    assert_eq!(values_of(nested), [format!(r#"{{"t":"{}"}}"#, expected[0])]);
}

#[test]
fn int96_is_read_as_spark_reads_it_where_its_microseconds_wrapped() {
    // 290000-12-30T23:00:00Z, and the microseconds from the Julian days' start to 1970.
    let julian = 9_089_380_393_200_000_000i64.wrapping_add(210_866_803_200_000_000);
    let (day, nanos) = (julian / 86_400_000_000, julian % 86_400_000_000 * 1000);
    let instant = Int96::from(vec![nanos as u32, (nanos >> 32) as u32, day as u32]);
    assert_eq!(
        values_of(file_of::<Int96Type>("required int96 v;", &[instant], false)),
        ["+290000-12-30T23:00:00Z"]
    );
}

#[test]
fn a_file_that_the_library_cannot_read_is_refused_with_a_way_around() {
    let mut bytes = three_rows();
    bytes[5..12].fill(0xff);
    expect_words(
        &Scratch::new().refusal("in.parquet", bytes, &by(&["v"], &[])),
        &["parquet library", "PyArrow"],
    );
}

#[test]
fn an_interval_keeps_its_months() {
    let intervals =
        [[0, 0, 3_600_000_500u32], [14, 2, 0]].map(|parts| parts.map(u32::to_le_bytes).concat().into());
    let bytes =
        file_of::<FixedLenByteArrayType>("required fixed_len_byte_array(12) v (INTERVAL);", &intervals, true);
    assert_eq!(values_of(bytes), ["P14M2DT0S", "PT3600000.5S"]);
}

fn three_rows() -> Vec<u8> {
    file_of::<parquet::data_type::Int32Type>("required int32 v;", &[1, 2, 3], false)
}

#[test]
fn the_row_groups_count_and_not_the_footer() {
    let mut bytes = three_rows();
    let at = bytes.windows(4).rposition(|field| field == b"\x16\x06\x19\x1c").unwrap();
    bytes[at + 1] = 0;
    assert_eq!(values_of(bytes), ["1", "2", "3"]);
}

#[test]
fn a_dictionary_at_offset_zero_is_none() {
    let mut bytes = three_rows();
    let mut footer = ParquetMetaDataReader::new()
        .parse_and_finish(&bytes::Bytes::from(bytes.clone()))
        .unwrap()
        .into_builder();
    let mut groups = footer.take_row_groups();
    let chunk = &mut groups[0].columns_mut()[0];
    *chunk = chunk.clone().into_builder().set_dictionary_page_offset(Some(0)).build().unwrap();
    ParquetMetaDataWriter::new(&mut bytes, &footer.set_row_groups(groups).build()).finish().unwrap();
    assert_eq!(values_of(bytes), ["1", "2", "3"]);
}

#[test]
fn the_column_limit_holds_in_every_format() {
    let one: ArrayRef = Arc::new(Int32Array::from(vec![1]));
    let names = |count: usize| (0..count).map(|column| format!("c{column}"));
    let batch = |count| RecordBatch::try_from_iter(names(count).map(|name| (name, one.clone()))).unwrap();
    let scratch = Scratch::new();
    let widest = scratch.read("in", arrow_stream_of(&batch(65_536)), &by(&["c0"], &[]));
    assert!(widest[&b"1"[..]].ends_with(br#""c65535":1}"#));

    let fields: String = names(65_537).map(|name| format!("required int32 {name};")).collect();
    let schema = parquet::schema::parser::parse_message_type(&format!("message m {{ {fields} }}")).unwrap();
    let parquet =
        SerializedFileWriter::new(Vec::new(), schema.into(), Arc::default()).unwrap().into_inner().unwrap();
    for bytes in
        [parquet, arrow_stream_of(&batch(65_537)), names(65_537).collect::<Vec<_>>().join(",").into()]
    {
        expect_words(&scratch.refusal("in", bytes, &by(&["c0"], &[])), &["limit is 65,536"]);
    }
}
