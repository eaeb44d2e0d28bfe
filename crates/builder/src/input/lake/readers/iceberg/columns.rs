//! What an Iceberg schema asks of a file.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_array::{
    ArrayRef, BinaryArray, BooleanArray, Decimal128Array, Float32Array, Float64Array, Int32Array, Int64Array,
    StringArray,
};
use arrow_schema::extension::EXTENSION_TYPE_NAME_KEY;
use arrow_schema::{DataType, Field, TimeUnit};
use iceberg::spec::{Literal, MappedField, NestedField, PrimitiveLiteral, PrimitiveType, Type};

use crate::input::arrow::extensions::UUID;
use crate::input::arrow::variant;
use crate::input::lake::Fault;
use crate::input::lake::readers::columns::{Column, widen};
use crate::input::lake::readers::unsupported;

/// `mapped` has the names of the field and its siblings in files that were written before the table, and have no ids.
/// `constants` are the file's partition values, by their fields' ids.
pub(super) fn column_of(
    field: &NestedField,
    mapped: &[&MappedField],
    constants: &HashMap<i32, Option<Literal>>,
) -> Result<Column, Fault> {
    let own = mapped.iter().filter(|it| it.field_id() == Some(field.id));
    let within = Vec::from_iter(own.clone().flat_map(|it| it.fields()).map(|it| &**it));
    let (name, inner) = (&field.name, |field: &NestedField| column_of(field, &within, constants));
    let mut column = match &*field.field_type {
        Type::Primitive(kind) => Column::plain(arrow_field(name, kind)),
        Type::Struct(kind) => {
            Column::of_struct(name, kind.fields().iter().map(|it| inner(it)).collect::<Result<_, _>>()?)
        }
        Type::List(kind) => Column::of_list(name, inner(&kind.element_field)?),
        Type::Map(kind) => Column::of_map(name, inner(&kind.key_field)?, inner(&kind.value_field)?),
        Type::Variant(_) => return Err(format!("column {name:?}: {}", variant::REFUSAL).into()),
    };
    let fill = constants.get(&field.id).unwrap_or(&field.initial_default).as_ref();
    column.fill = fill.map(|value| array_of(value, column.field.data_type())).transpose()?;
    (column.id, column.names) = (Some(field.id.into()), own.flat_map(|it| it.names()).cloned().collect());
    Ok(column)
}

/// For a file that has ids, and no partition values that count.
pub(super) fn by_id(field: &NestedField) -> Result<Column, Fault> {
    column_of(field, &[], &HashMap::new())
}

fn array_of(value: &Literal, wanted: &DataType) -> Result<ArrayRef, Fault> {
    use PrimitiveLiteral as Is;
    Ok(match (value.as_primitive_literal(), wanted) {
        (Some(Is::Boolean(value)), _) => Arc::new(BooleanArray::from(vec![value])),
        (Some(Is::Int(days)), DataType::Timestamp(..)) => {
            widen(&Int32Array::from(vec![days]), &DataType::Date32)?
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
    })
}

fn arrow_field(name: &str, kind: &PrimitiveType) -> Field {
    use PrimitiveType as Is;
    let time = |unit, is_in_utc: bool| DataType::Timestamp(unit, is_in_utc.then(|| "UTC".into()));
    let kind = match *kind {
        Is::Boolean => DataType::Boolean,
        Is::Int => DataType::Int32,
        Is::Long => DataType::Int64,
        Is::Float => DataType::Float32,
        Is::Double => DataType::Float64,
        Is::Decimal { precision, scale } => DataType::Decimal128(precision as u8, scale as i8),
        Is::Date => DataType::Date32,
        Is::Time => DataType::Time64(TimeUnit::Microsecond),
        Is::Timestamp => time(TimeUnit::Microsecond, false),
        Is::Timestamptz => time(TimeUnit::Microsecond, true),
        Is::TimestampNs => time(TimeUnit::Nanosecond, false),
        Is::TimestamptzNs => time(TimeUnit::Nanosecond, true),
        Is::String => DataType::Utf8,
        Is::Uuid => {
            let meaning = HashMap::from([(EXTENSION_TYPE_NAME_KEY.to_owned(), UUID.to_owned())]);
            return Field::new(name, DataType::FixedSizeBinary(16), true).with_metadata(meaning);
        }
        Is::Fixed(bytes) => DataType::FixedSizeBinary(bytes as i32),
        Is::Binary => DataType::Binary,
    };
    Field::new(name, kind, true)
}
