//! Arrow's types as those of typed rows, and the values that need no conversion.

use std::ops::Range;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, downcast_primitive_array};
use arrow_schema::{DataType, Field};
use lockstep_rows::{Number, Packed, Shape, Type, Unit};

use super::arrow_cell::{INT96, INTERVAL, SIGNED_INTERVAL, UUID};
use crate::cell::{MAX_DEPTH, TOO_DEEP};

pub(super) fn type_of(field: &Field) -> Result<Type, String> {
    convert(field, field.data_type(), 0)
}

fn convert(field: &Field, data_type: &DataType, depth: usize) -> Result<Type, String> {
    use DataType as T;
    let inner = |field: &Field| convert(field, field.data_type(), depth + 1);
    Ok(match data_type {
        _ if depth > MAX_DEPTH => return Err(TOO_DEEP.into()),
        _ if let Some(number) = Number::of_arrow(data_type) => Type::Number(number),
        T::Null => Type::Null,
        &T::Decimal32(precision, scale)
        | &T::Decimal64(precision, scale)
        | &T::Decimal128(precision, scale)
        | &T::Decimal256(precision, scale) => Type::Decimal { precision, scale },
        T::Utf8 | T::LargeUtf8 | T::Utf8View => Type::String,
        T::Binary | T::LargeBinary | T::BinaryView => Type::Binary,
        &T::FixedSizeBinary(bytes) => match (field.extension_type_name(), bytes) {
            (Some(UUID), 16) => Type::Uuid,
            // What Spark gives for the same rows. Nanoseconds could not reach its years 1 and 9999.
            (Some(INT96), 12) => Type::Timestamp { unit: Unit::Micro, in_utc: true },
            (Some(INTERVAL | SIGNED_INTERVAL), 12) => Type::Interval,
            _ => Type::FixedBinary(bytes.unsigned_abs()),
        },
        T::Date32 | T::Date64 => Type::Date,
        T::Time32(unit) | T::Time64(unit) => Type::Time(Unit::of_arrow(*unit)),
        T::Timestamp(unit, zone) => Type::Timestamp { unit: Unit::of_arrow(*unit), in_utc: zone.is_some() },
        T::Duration(unit) => Type::Duration(Unit::of_arrow(*unit)),
        T::Interval(_) => Type::Interval,
        T::List(item) | T::LargeList(item) | T::ListView(item) | T::LargeListView(item) => {
            Type::List(inner(item)?.into(), None)
        }
        T::FixedSizeList(item, size) => Type::List(inner(item)?.into(), Some(size.unsigned_abs())),
        T::Struct(fields) => {
            let fields = fields.iter().map(|field| Ok((field.name().as_str().into(), inner(field)?)));
            Type::Struct(Shape::new(fields.collect::<Result<Vec<_>, String>>()?)?.into())
        }
        T::Map(entries, _) if let [key, value] = inner(entries)?.fields() => {
            Type::map(key.kind.clone(), value.kind.clone())?
        }
        T::Union(..) => Type::Json,
        T::Dictionary(_, values) => convert(field, values, depth)?,
        T::RunEndEncoded(_, values) => convert(field, values.data_type(), depth)?,
        other => return Err(format!("the type {other} is not supported")),
    })
}

/// `None` for a value that has to go by way of its cell.
#[inline]
pub(super) fn pack(kind: &Type, array: &dyn Array, row: usize, out: &mut Vec<u8>) -> Option<Packed> {
    let Type::List(item, size) = kind else {
        let (values, width) = natives(kind, array)?;
        return Some(if array.is_null(row) {
            Ok(false)
        } else {
            kind.pack_native(&values[row * width..][..width], out)
        });
    };
    let (items, range) = items_of(array, row)?;
    let (values, width) = natives(item, items)?;
    let bytes = |range: Range<usize>| &values[range.start * width..range.end * width];
    Some(match items.null_count() {
        _ if array.is_null(row) => Ok(false),
        0 => item.pack_native_list(bytes(range), *size, out),
        _ => item.pack_list((range.len(), *size), out, |position, out| {
            let at = range.start + position;
            if items.is_null(at) { Ok(false) } else { item.pack_native(bytes(at..at + 1), out) }
        }),
    })
}

/// An array's bytes and the width of each value, if they are those of `kind`.
#[inline]
fn natives<'a>(kind: &Type, array: &'a dyn Array) -> Option<(&'a [u8], usize)> {
    let is_same = match (kind, array.data_type()) {
        (Type::Number(number), data_type) => number.to_arrow() == *data_type,
        (Type::Timestamp { unit, in_utc }, DataType::Timestamp(own, zone)) => {
            *unit == Unit::of_arrow(*own) && *in_utc == zone.is_some()
        }
        _ => false,
    };
    let values = downcast_primitive_array!(array => Some(array.values().inner().as_slice()), _ => None);
    values.filter(|_| is_same).zip(kind.width())
}

fn items_of(array: &dyn Array, row: usize) -> Option<(&ArrayRef, Range<usize>)> {
    Some(match array.data_type() {
        DataType::List(_) => {
            let (list, offsets) = (array.as_list::<i32>(), array.as_list::<i32>().offsets());
            (list.values(), offsets[row] as usize..offsets[row + 1] as usize)
        }
        DataType::LargeList(_) => {
            let (list, offsets) = (array.as_list::<i64>(), array.as_list::<i64>().offsets());
            (list.values(), offsets[row] as usize..offsets[row + 1] as usize)
        }
        &DataType::FixedSizeList(_, size) => {
            (array.as_fixed_size_list().values(), row * size as usize..(row + 1) * size as usize)
        }
        _ => return None,
    })
}
