//! Arrow's types as cells.

use arrow_array::cast::AsArray;
use arrow_array::types::*;
use arrow_array::{Array, ArrayRef, ArrowPrimitiveType, downcast_dictionary_array, downcast_run_array};
use arrow_schema::{DataType, Field, IntervalUnit, TimeUnit};

use super::variant;
use crate::cell::{self, Cell, Kind, MAX_DEPTH, TOO_DEEP};
use crate::schema::{FieldPath, Schema, Type};

/// Extension names for columns of bytes. Intervals are unsigned in Parquet, but not as Arrow writes them.
pub(super) const UUID: &str = "arrow.uuid";
pub(super) const INT96: &str = "lockstep.int96";
pub(super) const INTERVAL: &str = "lockstep.interval";
pub(super) const SIGNED_INTERVAL: &str = "lockstep.signed_interval";

const JULIAN_DAY_OF_1970: i64 = 2_440_588;
const FLOAT16_EXACT_BITS: u32 = 11;
const MILLIS_PER_DAY: i64 = 86_400_000;
const MILLIS: i64 = 1_000;
const MICROS: i64 = 1_000_000;
const NANOS: i64 = 1_000_000_000;

#[inline]
fn at<T: ArrowPrimitiveType>(array: &dyn Array, row: usize) -> T::Native {
    array.as_primitive::<T>().value(row)
}

/// `field` only tells what bytes of a fixed size mean; the type is the array's.
pub(super) fn write(field: &Field, array: &dyn Array, row: usize, out: &mut Vec<u8>, depth: usize) -> Cell {
    use DataType as T;
    use TimeUnit::{Microsecond, Millisecond, Nanosecond, Second};
    if array.is_null(row) {
        return Ok(cell::null(out));
    }
    Ok(match array.data_type() {
        T::Null => cell::null(out),
        T::Boolean => cell::json(out, &array.as_boolean().value(row)),
        T::Int8 => cell::json(out, &at::<Int8Type>(array, row)),
        T::Int16 => cell::json(out, &at::<Int16Type>(array, row)),
        T::Int32 => cell::json(out, &at::<Int32Type>(array, row)),
        T::Int64 => cell::json(out, &at::<Int64Type>(array, row)),
        T::UInt8 => cell::json(out, &at::<UInt8Type>(array, row)),
        T::UInt16 => cell::json(out, &at::<UInt16Type>(array, row)),
        T::UInt32 => cell::json(out, &at::<UInt32Type>(array, row)),
        T::UInt64 => cell::json(out, &at::<UInt64Type>(array, row)),
        T::Float16 => match cell::float(out, at::<Float16Type>(array, row).to_f32()) {
            Kind::Float(_) => Kind::Float(FLOAT16_EXACT_BITS),
            other => other,
        },
        T::Float32 => cell::float(out, at::<Float32Type>(array, row)),
        T::Float64 => cell::float(out, at::<Float64Type>(array, row)),
        T::Decimal32(_, scale) => cell::decimal(out, at::<Decimal32Type>(array, row), (*scale).into()),
        T::Decimal64(_, scale) => cell::decimal(out, at::<Decimal64Type>(array, row), (*scale).into()),
        T::Decimal128(_, scale) => cell::decimal(out, at::<Decimal128Type>(array, row), (*scale).into()),
        T::Decimal256(_, scale) => cell::decimal(out, at::<Decimal256Type>(array, row), (*scale).into()),
        T::Utf8 => cell::raw(out, array.as_string::<i32>().value(row).as_bytes(), Kind::Text),
        T::LargeUtf8 => cell::raw(out, array.as_string::<i64>().value(row).as_bytes(), Kind::Text),
        T::Utf8View => cell::raw(out, array.as_string_view().value(row).as_bytes(), Kind::Text),
        T::Binary => cell::raw(out, array.as_binary::<i32>().value(row), Kind::Bytes),
        T::LargeBinary => cell::raw(out, array.as_binary::<i64>().value(row), Kind::Bytes),
        T::BinaryView => cell::raw(out, array.as_binary_view().value(row), Kind::Bytes),
        T::FixedSizeBinary(_) => write_fixed(field, array.as_fixed_size_binary().value(row), out),
        T::Date32 => cell::date(out, at::<Date32Type>(array, row).into()),
        T::Date64 => cell::date(out, at::<Date64Type>(array, row).div_euclid(MILLIS_PER_DAY)),
        T::Time32(Second) => cell::time(out, at::<Time32SecondType>(array, row).into(), 1),
        T::Time32(_) => cell::time(out, at::<Time32MillisecondType>(array, row).into(), MILLIS),
        T::Time64(Microsecond) => cell::time(out, at::<Time64MicrosecondType>(array, row), MICROS),
        T::Time64(_) => cell::time(out, at::<Time64NanosecondType>(array, row), NANOS),
        T::Timestamp(unit, zone) => {
            let (ticks, per_second) = match unit {
                Second => (at::<TimestampSecondType>(array, row), 1),
                Millisecond => (at::<TimestampMillisecondType>(array, row), MILLIS),
                Microsecond => (at::<TimestampMicrosecondType>(array, row), MICROS),
                Nanosecond => (at::<TimestampNanosecondType>(array, row), NANOS),
            };
            cell::timestamp(out, ticks, per_second, zone.is_some())
        }
        T::Duration(Second) => cell::duration(out, [0, 0], at::<DurationSecondType>(array, row), 1),
        T::Duration(Millisecond) => {
            cell::duration(out, [0, 0], at::<DurationMillisecondType>(array, row), MILLIS)
        }
        T::Duration(Microsecond) => {
            cell::duration(out, [0, 0], at::<DurationMicrosecondType>(array, row), MICROS)
        }
        T::Duration(Nanosecond) => {
            cell::duration(out, [0, 0], at::<DurationNanosecondType>(array, row), NANOS)
        }
        T::Interval(IntervalUnit::YearMonth) => {
            cell::duration(out, [at::<IntervalYearMonthType>(array, row).into(), 0], 0, 1)
        }
        T::Interval(IntervalUnit::DayTime) => {
            let interval = at::<IntervalDayTimeType>(array, row);
            cell::duration(out, [0, interval.days.into()], interval.milliseconds.into(), MILLIS)
        }
        T::Interval(IntervalUnit::MonthDayNano) => {
            let interval = at::<IntervalMonthDayNanoType>(array, row);
            cell::duration(out, [interval.months.into(), interval.days.into()], interval.nanoseconds, NANOS)
        }
        _ if depth == MAX_DEPTH => return Err(TOO_DEEP.into()),
        _ => write_nested(field, array, row, out, depth + 1)?,
    })
}

fn write_fixed(field: &Field, bytes: &[u8], out: &mut Vec<u8>) -> Kind {
    let signed = |word: &[u8; 4]| i64::from(i32::from_le_bytes(*word));
    let unsigned = |word: &[u8; 4]| i64::from(u32::from_le_bytes(*word));
    match (field.extension_type_name(), bytes.as_chunks()) {
        (Some(UUID), ([_, _, _, _], [])) => cell::uuid(out, bytes),
        // Spark and Hive write instants so.
        (Some(INT96), ([low, high, day], [])) => cell::day_and_time(
            out,
            signed(day) - JULIAN_DAY_OF_1970,
            signed(high) << 32 | unsigned(low),
            NANOS,
            true,
        ),
        (Some(name @ (INTERVAL | SIGNED_INTERVAL)), ([months, days, millis], [])) => {
            let millis = if name == INTERVAL { unsigned(millis) } else { signed(millis) };
            cell::duration(out, [signed(months), signed(days)], millis, MILLIS)
        }
        _ => cell::raw(out, bytes, Kind::Bytes),
    }
}

fn write_nested(field: &Field, array: &dyn Array, row: usize, out: &mut Vec<u8>, depth: usize) -> Cell {
    let mut list = |item: &Field, items: ArrayRef| {
        out.push(b'[');
        for position in 0..items.len() {
            cell::separate(out);
            cell::nested(out, |out| write(item, &items, position, out, depth))?;
        }
        Ok(cell::raw(out, b"]", Kind::Json))
    };
    match array.data_type() {
        DataType::List(item) => list(item, array.as_list::<i32>().value(row)),
        DataType::LargeList(item) => list(item, array.as_list::<i64>().value(row)),
        DataType::ListView(item) => list(item, array.as_list_view::<i32>().value(row)),
        DataType::LargeListView(item) => list(item, array.as_list_view::<i64>().value(row)),
        DataType::FixedSizeList(item, _) => list(item, array.as_fixed_size_list().value(row)),
        DataType::Struct(_) if variant::is_variant(array.as_struct(), row) => Err(variant::REFUSAL.into()),
        DataType::Struct(fields) => {
            out.push(b'{');
            for (field, column) in fields.iter().zip(array.as_struct().columns()) {
                cell::member(out, field.name());
                cell::nested(out, |out| write(field, column, row, out, depth))?;
            }
            Ok(cell::raw(out, b"}", Kind::Json))
        }
        DataType::Map(..) => {
            let entries = array.as_map().value(row);
            out.push(b'{');
            for entry in 0..entries.len() {
                let part = |part: usize, out: &mut Vec<u8>| {
                    write(&entries.fields()[part], entries.column(part), entry, out, depth)
                };
                cell::map_key(out, |out| part(0, out))?;
                cell::nested(out, |out| part(1, out))?;
            }
            Ok(cell::raw(out, b"}", Kind::Json))
        }
        DataType::Union(..) => write(field, &array.as_union().value(row), 0, out, depth),
        DataType::Dictionary(..) => downcast_dictionary_array! {
            array => write(field, array.values(), array.key(row).unwrap_or_default(), out, depth),
            other => Err(format!("the type {other} is not supported")),
        },
        _ => downcast_run_array! {
            array => write(field, array.values(), array.get_physical_index(row), out, depth),
            other => Err(format!("the type {other} is not supported")),
        },
    }
}

pub(super) fn describe(data_type: &DataType, path: &FieldPath, schema: &mut Schema) {
    use DataType as T;
    match data_type {
        T::List(item)
        | T::LargeList(item)
        | T::ListView(item)
        | T::LargeListView(item)
        | T::FixedSizeList(item, _) => {
            if schema.add(path, Type::Array) {
                describe(item.data_type(), &path.item(), schema);
            }
        }
        T::Struct(fields) => {
            if schema.add(path, Type::Object) {
                fields
                    .iter()
                    .for_each(|field| describe(field.data_type(), &path.field(field.name()), schema));
            }
        }
        T::Map(entries, _) => {
            if let (true, T::Struct(parts)) = (schema.add(path, Type::Object), entries.data_type()) {
                parts.iter().skip(1).for_each(|value| describe(value.data_type(), &path.field("*"), schema));
            }
        }
        T::Union(fields, _) => fields.iter().for_each(|(_, field)| describe(field.data_type(), path, schema)),
        T::Dictionary(_, values) => describe(values, path, schema),
        T::RunEndEncoded(_, values) => describe(values.data_type(), path, schema),
        T::Null => _ = schema.add(path, Type::Null),
        T::Boolean => _ = schema.add(path, Type::Boolean),
        other => _ = schema.add(path, if other.is_numeric() { Type::Number } else { Type::String }),
    }
}
