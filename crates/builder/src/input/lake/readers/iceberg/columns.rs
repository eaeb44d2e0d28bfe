//! A file's columns as the table has them now: matched by field id at every level, promoted, or filled in.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{
    Array, ArrayRef, BinaryArray, BooleanArray, Decimal128Array, Float32Array, Float64Array, Int32Array,
    Int64Array, ListArray, MapArray, RecordBatch, StringArray, StructArray, UInt32Array, new_null_array,
};
use arrow_cast::{CastOptions, cast_with_options};
use arrow_schema::extension::EXTENSION_TYPE_NAME_KEY;
use arrow_schema::{DataType, Field, Fields, TimeUnit};
use arrow_select::take::take;
use iceberg::spec::{
    DataFileFormat, Literal, MappedField, NameMapping, NestedField, NestedFieldRef, PrimitiveLiteral,
    PrimitiveType, Type,
};
use lockstep_storage::Location;
use parquet::arrow::{PARQUET_FIELD_ID_META_KEY, ProjectionMask};

use super::unsupported;
use crate::input::arrow::extensions::UUID;
use crate::input::arrow::variant;
use crate::input::lake::Fault;
use crate::input::lake::readers::files::Files;
use crate::input::lake::readers::parquet_file::{ParquetFile, Rows};
use crate::input::old_calendar::OldCalendar;

/// A data file or a delete file.
pub(super) struct StoredFile {
    files: Arc<Files>,
    pub location: Location,
    pub bytes: u64,
}

#[derive(Default)]
pub(super) struct Projection {
    pub fields: Vec<NestedFieldRef>,
    /// The file's partition values, by their fields' ids.
    pub constants: HashMap<i32, Literal>,
    /// For files that were written before the table, and have no ids.
    pub mapping: Option<Arc<NameMapping>>,
}

type Mapped<'a> = Vec<&'a MappedField>;

impl StoredFile {
    pub fn new(
        files: &Arc<Files>,
        (path, bytes): (&str, u64),
        format: DataFileFormat,
        key_metadata: Option<&[u8]>,
    ) -> Result<Self, Fault> {
        match (format, key_metadata) {
            (_, Some(_)) => Err(unsupported("encryption")),
            (DataFileFormat::Avro, _) => Err(unsupported("Avro files")),
            (DataFileFormat::Orc, _) => Err(unsupported("ORC files")),
            _ => Ok(Self { files: files.clone(), location: files.locate(path)?, bytes }),
        }
    }

    pub fn read(
        &self,
        projection: &Arc<Projection>,
        rows: &Rows,
        temp_dir: &Path,
    ) -> Result<(impl Iterator<Item = Result<RecordBatch, Fault>> + use<>, OldCalendar), Fault> {
        let parquet = ParquetFile::open(&self.files, &self.location, self.bytes, temp_dir)?;
        let found = parquet.metadata.schema().fields();
        let (projection, has_ids) = (projection.clone(), found.iter().any(|field| own_id(field).is_some()));
        let ids = ids_of(found, &projection.mapped(has_ids))?;
        let roots =
            projection.fields.iter().filter_map(|field| ids.iter().position(|id| *id == Some(field.id)));
        let (mask, calendar) =
            (ProjectionMask::roots(parquet.metadata.parquet_schema(), roots), parquet.calendar);
        let batches = parquet.read(mask, rows)?.map(move |batch| {
            Ok(projection.of_struct(&batch?.into(), &projection.fields, &projection.mapped(has_ids))?.into())
        });
        Ok((batches, calendar))
    }
}

fn own_id(field: &Field) -> Option<i32> {
    field.metadata().get(PARQUET_FIELD_ID_META_KEY)?.parse().ok()
}

fn ids_of(found: &Fields, mapped: &Mapped<'_>) -> Result<Vec<Option<i32>>, Fault> {
    let by_name = |field: &Field| mapped.iter().find(|it| it.names().contains(field.name()))?.field_id();
    let ids = Vec::from_iter(found.iter().map(|field| own_id(field).or_else(|| by_name(field))));
    match mapped.is_empty() && !ids.is_empty() && ids.iter().all(Option::is_none) {
        true => Err(unsupported("files with neither field ids nor a name mapping")),
        false => Ok(ids),
    }
}

impl Projection {
    fn mapped(&self, file_has_ids: bool) -> Mapped<'_> {
        self.mapping.iter().filter(|_| !file_has_ids).flat_map(|mapping| mapping.fields()).collect()
    }

    fn of_struct(
        &self,
        found: &StructArray,
        wanted: &[NestedFieldRef],
        mapped: &Mapped<'_>,
    ) -> Result<StructArray, Fault> {
        let ids = ids_of(found.fields(), mapped)?;
        let column = |field: &NestedFieldRef| {
            let column = match ids.iter().position(|id| *id == Some(field.id)) {
                Some(place) => self.conform(found.column(place), field, mapped),
                None => repeated(
                    self.constants.get(&field.id).or(field.initial_default.as_ref()),
                    field,
                    found.len(),
                ),
            };
            column.map_err(|cause| format!("column {:?}: {cause}", field.name))
        };
        let columns = wanted.iter().map(column).collect::<Result<_, _>>()?;
        let fields = wanted.iter().map(|field| arrow_field(field)).collect();
        Ok(StructArray::try_new_with_length(fields, columns, found.nulls().cloned(), found.len())?)
    }

    /// `beside` has the mapping of the field and its siblings.
    fn conform(
        &self,
        found: &ArrayRef,
        wanted: &NestedField,
        beside: &Mapped<'_>,
    ) -> Result<ArrayRef, Fault> {
        let own = beside.iter().filter(|it| it.field_id() == Some(wanted.id));
        let within: Mapped<'_> = own.flat_map(|it| it.fields()).map(|it| &**it).collect();
        let (nulls, target) = (found.nulls().cloned(), arrow_field(wanted));
        Ok(match (&*wanted.field_type, found.data_type(), target.data_type()) {
            (Type::Variant(_), ..) => return Err(variant::REFUSAL.into()),
            (Type::Struct(inner), DataType::Struct(_), _) => {
                Arc::new(self.of_struct(found.as_struct(), inner.fields(), &within)?)
            }
            (Type::List(inner), DataType::List(_), DataType::List(item)) => {
                let list = found.as_list::<i32>();
                let values = self.conform(list.values(), &inner.element_field, &within)?;
                Arc::new(ListArray::try_new(item.clone(), list.offsets().clone(), values, nulls)?)
            }
            (Type::Map(inner), DataType::Map(..), DataType::Map(entry, _)) => {
                let map = found.as_map();
                let keys = self.conform(map.keys(), &inner.key_field, &within)?;
                let values = self.conform(map.values(), &inner.value_field, &within)?;
                let entries = StructArray::try_new(entry_fields(inner), vec![keys, values], None)?;
                Arc::new(MapArray::try_new(entry.clone(), map.offsets().clone(), entries, nulls, false)?)
            }
            (Type::Primitive(_), kind, target) if !kind.is_nested() => promote(found, target)?,
            (wanted, kind, _) => {
                return Err(format!("it is {kind} in the file, and {wanted} in the table").into());
            }
        })
    }
}

/// A value that does not fit is an error, where the usual cast gives null.
fn promote(array: &dyn Array, target: &DataType) -> Result<ArrayRef, Fault> {
    Ok(cast_with_options(array, target, &CastOptions { safe: false, ..CastOptions::default() })?)
}

fn repeated(value: Option<&Literal>, field: &NestedField, rows: usize) -> Result<ArrayRef, Fault> {
    use PrimitiveLiteral as Is;
    let target = arrow_field(field).data_type().clone();
    let Some(value) = value else { return Ok(new_null_array(&target, rows)) };
    let one: ArrayRef = match (value.as_primitive_literal(), &target) {
        (Some(Is::Boolean(value)), _) => Arc::new(BooleanArray::from(vec![value])),
        (Some(Is::Int(days)), DataType::Timestamp(..)) => {
            promote(&Int32Array::from(vec![days]), &DataType::Date32)?
        }
        (Some(Is::Int(value)), _) => Arc::new(Int32Array::from(vec![value])),
        (Some(Is::Long(value)), _) => Arc::new(Int64Array::from(vec![value])),
        (Some(Is::Float(value)), _) => Arc::new(Float32Array::from(vec![value.0])),
        (Some(Is::Double(value)), _) => Arc::new(Float64Array::from(vec![value.0])),
        (Some(Is::String(value)), _) => Arc::new(StringArray::from(vec![value])),
        (Some(Is::Binary(value)), _) => Arc::new(BinaryArray::from_vec(vec![&value])),
        (Some(Is::UInt128(uuid)), _) => Arc::new(BinaryArray::from_vec(vec![&uuid.to_be_bytes()])),
        (Some(Is::Int128(unscaled)), &DataType::Decimal128(precision, scale)) => {
            Arc::new(Decimal128Array::from(vec![unscaled]).with_precision_and_scale(precision, scale)?)
        }
        _ => return Err(unsupported("a default value for a struct, a list or a map")),
    };
    Ok(take(&promote(&one, &target)?, &UInt32Array::from_value(0, rows), None)?)
}

pub(super) fn arrow_field(field: &NestedField) -> Field {
    use PrimitiveType as Is;
    let time = |unit, is_in_utc: bool| DataType::Timestamp(unit, is_in_utc.then(|| "UTC".into()));
    let kind = match &*field.field_type {
        Type::Primitive(Is::Boolean) => DataType::Boolean,
        Type::Primitive(Is::Int) => DataType::Int32,
        Type::Primitive(Is::Long) => DataType::Int64,
        Type::Primitive(Is::Float) => DataType::Float32,
        Type::Primitive(Is::Double) => DataType::Float64,
        Type::Primitive(Is::Decimal { precision, scale }) => {
            DataType::Decimal128(*precision as u8, *scale as i8)
        }
        Type::Primitive(Is::Date) => DataType::Date32,
        Type::Primitive(Is::Time) => DataType::Time64(TimeUnit::Microsecond),
        Type::Primitive(Is::Timestamp) => time(TimeUnit::Microsecond, false),
        Type::Primitive(Is::Timestamptz) => time(TimeUnit::Microsecond, true),
        Type::Primitive(Is::TimestampNs) => time(TimeUnit::Nanosecond, false),
        Type::Primitive(Is::TimestamptzNs) => time(TimeUnit::Nanosecond, true),
        Type::Primitive(Is::String) => DataType::Utf8,
        Type::Primitive(Is::Uuid) => {
            let meaning = HashMap::from([(EXTENSION_TYPE_NAME_KEY.to_owned(), UUID.to_owned())]);
            return Field::new(&field.name, DataType::FixedSizeBinary(16), true).with_metadata(meaning);
        }
        Type::Primitive(Is::Fixed(bytes)) => DataType::FixedSizeBinary(*bytes as i32),
        Type::Primitive(Is::Binary) | Type::Variant(_) => DataType::Binary,
        Type::Struct(inner) => {
            DataType::Struct(inner.fields().iter().map(|field| arrow_field(field)).collect())
        }
        Type::List(inner) => DataType::List(arrow_field(&inner.element_field).into()),
        Type::Map(inner) => {
            DataType::Map(Field::new_struct("entries", entry_fields(inner), false).into(), false)
        }
    };
    Field::new(&field.name, kind, true)
}

fn entry_fields(map: &iceberg::spec::MapType) -> Fields {
    vec![arrow_field(&map.key_field).with_nullable(false), arrow_field(&map.value_field)].into()
}
