//! Arrow's extension types, which give a column's storage another meaning.

use arrow_schema::{DataType, Field};

const BOOL8: &str = "arrow.bool8";
pub(in crate::input) const UUID: &str = "arrow.uuid";
/// Our own names for Parquet's types. Intervals are unsigned in Parquet, but not as Arrow writes them.
pub(super) const INT96: &str = "lockstep.int96";
pub(super) const INTERVAL: &str = "lockstep.interval";
pub(super) const SIGNED_INTERVAL: &str = "lockstep.signed_interval";
/// Geometries, whose bytes are a standard that readers know.
const WELL_KNOWN_BINARY: [&str; 2] = ["geoarrow.wkb", "ogc.wkb"];

#[inline]
pub(super) fn is_bool8(field: &Field, storage: &DataType) -> bool {
    *storage == DataType::Int8 && field.extension_type_name() == Some(BOOL8)
}

/// Refuses a column that has numbers or bytes of unknown meaning, at any level.
pub(super) fn check(field: &Field) -> Result<(), String> {
    check_storage(field, field.data_type())
}

fn check_storage(field: &Field, storage: &DataType) -> Result<(), String> {
    use DataType as T;
    match (storage, field.extension_type_name()) {
        (T::Dictionary(_, values), _) => check_storage(field, values),
        (T::RunEndEncoded(_, values), _) => check_storage(field, values.data_type()).and(check(values)),
        (T::List(item) | T::LargeList(item) | T::ListView(item) | T::LargeListView(item), _)
        | (T::FixedSizeList(item, _) | T::Map(item, _), _) => check(item),
        (T::Struct(fields), _) => fields.iter().try_for_each(|field| check(field)),
        (T::Union(fields, _), _) => fields.iter().try_for_each(|(_, field)| check(field)),
        (T::Null | T::Utf8 | T::LargeUtf8 | T::Utf8View, _)
        | (_, None)
        | (T::Int8, Some(BOOL8))
        | (T::FixedSizeBinary(16), Some(UUID))
        | (T::FixedSizeBinary(12), Some(INT96 | INTERVAL | SIGNED_INTERVAL)) => Ok(()),
        // BigQuery marks its dates so. These mean the same whatever they are called.
        _ if storage.is_temporal() || *storage == T::Boolean => Ok(()),
        (_, Some(name)) if WELL_KNOWN_BINARY.contains(&name) => Ok(()),
        (_, Some(name)) => {
            let described = format!("{name} {}", field.extension_type_metadata().unwrap_or_default());
            Err(format!(
                "it has the extension type {:.200}, and what that stores would mean nothing to a reader; \
                 cast it to a plain type such as text, or choose other columns with --value",
                described.trim_end()
            ))
        }
    }
}
