//! A Parquet file's footer, mended where the reader would lose rows or meaning.

use std::fs::File;
use std::sync::Arc;

use arrow_schema::extension::EXTENSION_TYPE_NAME_KEY;
use arrow_schema::{DataType, Field, FieldRef, Fields, Schema};
use base64::prelude::{BASE64_STANDARD, Engine};
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use parquet::basic::{ConvertedType, LogicalType, Type as PhysicalType};
use parquet::errors::Result;
use parquet::file::metadata::{
    ColumnChunkMetaData, FileMetaData, ParquetMetaData, ParquetMetaDataOptions, ParquetMetaDataReader,
    ParquetStatisticsPolicy, RowGroupMetaData,
};
use parquet::schema::types::{ColumnDescriptor, SchemaDescPtr, SchemaDescriptor, Type, TypePtr};

use super::extensions::{INT96, INTERVAL, SIGNED_INTERVAL, UUID};
use super::{BATCH_ROWS, ipc};

const BATCH_BYTES: usize = 1 << 20;

/// Words for an error of the `parquet` crate, which does not read every file that other libraries do.
pub(in crate::input) fn damaged(cause: impl ToString) -> String {
    let cause = cause.to_string();
    format!(
        "{}; it is damaged, or has a form that Rust's parquet library cannot read",
        cause.trim_end_matches('.')
    )
}

/// With the remedy for a file that is no table's.
pub(super) fn unreadable(cause: impl ToString) -> String {
    format!(
        "{}: if PyArrow reads it, write it again with that, or give its table to lockstep.build",
        damaged(cause)
    )
}

pub(super) fn metadata(file: &File) -> std::result::Result<ArrowReaderMetadata, String> {
    let footer = read_footer(file, None).map_err(unreadable)?;
    let mut pairs = footer.file_metadata().key_value_metadata().into_iter().flatten();
    let arrows = pairs.find(|pair| pair.key == parquet::arrow::ARROW_SCHEMA_META_KEY);
    if let Some(schema) = arrows.and_then(|pair| BASE64_STANDARD.decode(pair.value.as_ref()?).ok()) {
        ipc::check_schema(&mut &schema[..]).map_err(|error| error.to_string())?;
    }
    let is_arrows = arrows.is_some();
    with_meanings(file, footer, is_arrows).map_err(unreadable)
}

fn with_meanings(file: &File, mut footer: ParquetMetaData, is_arrows: bool) -> Result<ArrowReaderMetadata> {
    let leaves = footer.file_metadata().schema_descr_ptr();
    if leaves.columns().iter().any(|leaf| is_lossy(leaf.self_type())) {
        footer =
            read_footer(file, Some(Arc::new(SchemaDescriptor::new(as_bytes(&leaves.root_schema_ptr())?))))?;
    }
    let metadata = ArrowReaderMetadata::try_new(Arc::new(mended(footer)?), ArrowReaderOptions::new())?;

    let mut meanings = leaves.columns().iter().map(|leaf| meaning(leaf, is_arrows));
    let found = metadata.schema();
    let mut change = |leaf| with_meaning(leaf, meanings.next().flatten());
    let fields: Fields = found.fields().iter().map(|field| with_leaves(field, &mut change)).collect();
    if fields == *found.fields() {
        return Ok(metadata);
    }
    let schema = Schema::new_with_metadata(fields, found.metadata().clone());
    ArrowReaderMetadata::try_new(
        metadata.metadata().clone(),
        ArrowReaderOptions::new().with_schema(Arc::new(schema)),
    )
}

pub(in crate::input) fn batch_rows(footer: &ParquetMetaData) -> usize {
    (BATCH_BYTES / row_bytes(footer)).clamp(1, BATCH_ROWS)
}

/// What a row takes once it is decoded, on average in the group with the largest rows. At least 1.
fn row_bytes(footer: &ParquetMetaData) -> usize {
    let chunk_bytes = |chunk: &ColumnChunkMetaData| {
        let width = i64::from(chunk.column_descr().type_length()).max(4);
        let decoded = chunk
            .unencoded_byte_array_data_bytes()
            .unwrap_or(0)
            .max(chunk.num_values().saturating_mul(width));
        decoded.max(chunk.uncompressed_size())
    };
    let of_group = |group: &RowGroupMetaData| {
        group.columns().iter().map(chunk_bytes).fold(0, i64::saturating_add) / group.num_rows().max(1)
    };
    footer.row_groups().iter().map(of_group).fold(1, i64::max) as usize
}

pub(in crate::input) fn read_footer(file: &File, schema: Option<SchemaDescPtr>) -> Result<ParquetMetaData> {
    let mut options =
        ParquetMetaDataOptions::new().with_column_stats_policy(ParquetStatisticsPolicy::SkipAll);
    schema.into_iter().for_each(|schema| options.set_schema(schema));
    ParquetMetaDataReader::new().with_metadata_options(Some(options)).parse_and_finish(file)
}

/// Some writers leave the footer's row count at 0, or give 0 as the place of a dictionary that they lack.
pub(in crate::input) fn mended(footer: ParquetMetaData) -> Result<ParquetMetaData> {
    let (old, rows) =
        (footer.file_metadata(), footer.row_groups().iter().map(RowGroupMetaData::num_rows).sum());
    let (writer, pairs) = (old.created_by().map(String::from), old.key_value_metadata().cloned());
    let file = FileMetaData::new(old.version(), rows, writer, pairs, old.schema_descr_ptr(), None);
    let mut groups = footer.into_builder().take_row_groups();
    for chunk in groups.iter_mut().flat_map(RowGroupMetaData::columns_mut) {
        if chunk.dictionary_page_offset() == Some(0) {
            *chunk = chunk.clone().into_builder().set_dictionary_page_offset(None).build()?;
        }
    }
    Ok(ParquetMetaData::new(file, groups))
}

/// Arrow's timestamps hold either INT96's years or its nanoseconds, and the reader drops an interval's months.
fn is_lossy(leaf: &Type) -> bool {
    leaf.get_physical_type() == PhysicalType::INT96
        || leaf.get_basic_info().converted_type() == ConvertedType::INTERVAL
}

/// Declares those as the twelve bytes that they are.
fn as_bytes(node: &TypePtr) -> Result<TypePtr> {
    let info = node.get_basic_info();
    if node.is_primitive() && is_lossy(node) {
        let bytes = Type::primitive_type_builder(info.name(), PhysicalType::FIXED_LEN_BYTE_ARRAY);
        return bytes.with_length(12).with_repetition(info.repetition()).build().map(Arc::new);
    } else if node.is_primitive() {
        return Ok(node.clone());
    }
    let group = Type::group_type_builder(info.name())
        .with_converted_type(info.converted_type())
        .with_logical_type(info.logical_type_ref().cloned())
        .with_fields(node.get_fields().iter().map(as_bytes).collect::<Result<_>>()?);
    if info.has_repetition() { group.with_repetition(info.repetition()) } else { group }.build().map(Arc::new)
}

/// The extension name that says what a column of bytes holds.
fn meaning(leaf: &ColumnDescriptor, is_arrows: bool) -> Option<&'static str> {
    match (leaf.physical_type(), leaf.converted_type(), leaf.logical_type_ref()) {
        (PhysicalType::INT96, ..) => Some(INT96),
        (_, ConvertedType::INTERVAL, _) => Some(if is_arrows { SIGNED_INTERVAL } else { INTERVAL }),
        (.., Some(LogicalType::Uuid)) => Some(UUID),
        _ => None,
    }
}

fn with_meaning(mut leaf: Field, meaning: Option<&str>) -> Field {
    if let Some(name) = meaning {
        leaf.metadata_mut().insert(EXTENSION_TYPE_NAME_KEY.to_owned(), name.to_owned());
    }
    as_view(leaf)
}

/// Rows that share a dictionary's value then share its bytes.
pub(in crate::input) fn as_view(leaf: Field) -> Field {
    match leaf.data_type() {
        DataType::Utf8 | DataType::LargeUtf8 => leaf.with_data_type(DataType::Utf8View),
        DataType::Binary | DataType::LargeBinary => leaf.with_data_type(DataType::BinaryView),
        _ => leaf,
    }
}

/// Changes its leaves, in the order of the file's columns.
pub(in crate::input) fn with_leaves(field: &FieldRef, change: &mut impl FnMut(Field) -> Field) -> FieldRef {
    let mut inner = |field| with_leaves(field, change);
    let data_type = match field.data_type() {
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(inner).collect()),
        DataType::List(item) => DataType::List(inner(item)),
        DataType::LargeList(item) => DataType::LargeList(inner(item)),
        DataType::ListView(item) => DataType::ListView(inner(item)),
        DataType::LargeListView(item) => DataType::LargeListView(inner(item)),
        DataType::FixedSizeList(item, size) => DataType::FixedSizeList(inner(item), *size),
        DataType::Map(entries, sorted) => DataType::Map(inner(entries), *sorted),
        _ => return Arc::new(change(field.as_ref().clone())),
    };
    Arc::new(field.as_ref().clone().with_data_type(data_type))
}
