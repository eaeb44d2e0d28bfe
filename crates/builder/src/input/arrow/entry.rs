//! What an Arrow array holds at one position, whatever its encoding.

use std::ops::Range;

use arrow_array::cast::AsArray;
use arrow_array::types::*;
use arrow_array::{
    Array, ArrowPrimitiveType, OffsetSizeTrait, StructArray, downcast_dictionary_array, downcast_run_array,
};
use arrow_buffer::i256;
use arrow_schema::{DataType, Field, IntervalUnit, TimeUnit};
use lockstep_rows::{Number, Unit, Value};

use super::extensions::{self, INT96, INTERVAL, SIGNED_INTERVAL, UUID};
use super::variant;
use crate::input::old_calendar::OldCalendar;

const JULIAN_DAY_OF_1970: i64 = 2_440_588;
const MILLIS_PER_DAY: i64 = 86_400_000;
const MICROS_PER_DAY: i128 = 86_400_000_000;

#[derive(Clone, Copy)]
pub(super) struct Entry<'a> {
    /// It only tells the extension type; the type is the array's.
    pub field: &'a Field,
    pub array: &'a dyn Array,
    pub row: usize,
    pub calendar: OldCalendar,
}

pub(super) enum Form<'a> {
    Value(Value<'a>),
    /// The first item, and how many there are.
    List(Entry<'a>, usize),
    /// The first key and the first value, and how many there are.
    Map([Entry<'a>; 2], usize),
    Struct(&'a StructArray, usize),
    /// What a union holds here.
    Branch(Entry<'a>),
}

impl<'a> Entry<'a> {
    #[inline]
    pub fn after(self, rows: usize) -> Self {
        Self { row: self.row + rows, ..self }
    }

    #[inline]
    pub fn member(self, of: &'a StructArray, column: usize, row: usize) -> Self {
        Self { field: &of.fields()[column], array: of.column(column), row, ..self }
    }

    #[inline]
    fn at<T: ArrowPrimitiveType>(self) -> T::Native {
        self.array.as_primitive::<T>().value(self.row)
    }

    #[inline(always)]
    pub fn form(self) -> Result<Form<'a>, String> {
        use DataType as T;
        use TimeUnit::{Microsecond, Millisecond, Nanosecond, Second};
        let Self { array, row, .. } = self;
        let decimal = |digits: i128, scale: &i8| Value::Decimal(i256::from_i128(digits), (*scale).into());
        let value = match array.data_type() {
            _ if array.is_null(row) => Value::Null,
            T::Null => Value::Null,
            T::Boolean => Value::Bool(array.as_boolean().value(row)),
            T::Int8 if extensions::is_bool8(self.field, &T::Int8) => Value::Bool(self.at::<Int8Type>() != 0),
            T::Int8 => Value::Integer(self.at::<Int8Type>().into()),
            T::Int16 => Value::Integer(self.at::<Int16Type>().into()),
            T::Int32 => Value::Integer(self.at::<Int32Type>().into()),
            T::Int64 => Value::Integer(self.at::<Int64Type>().into()),
            T::UInt8 => Value::Integer(self.at::<UInt8Type>().into()),
            T::UInt16 => Value::Integer(self.at::<UInt16Type>().into()),
            T::UInt32 => Value::Integer(self.at::<UInt32Type>().into()),
            T::UInt64 => Value::Integer(self.at::<UInt64Type>().into()),
            T::Float16 => Value::Float(self.at::<Float16Type>().into(), Number::Float16),
            T::Float32 => Value::Float(self.at::<Float32Type>().into(), Number::Float32),
            T::Float64 => Value::Float(self.at::<Float64Type>(), Number::Float64),
            T::Decimal32(_, scale) => decimal(self.at::<Decimal32Type>().into(), scale),
            T::Decimal64(_, scale) => decimal(self.at::<Decimal64Type>().into(), scale),
            T::Decimal128(_, scale) => decimal(self.at::<Decimal128Type>(), scale),
            T::Decimal256(_, scale) => Value::Decimal(self.at::<Decimal256Type>(), (*scale).into()),
            T::Utf8 => Value::Text(array.as_string::<i32>().value(row)),
            T::LargeUtf8 => Value::Text(array.as_string::<i64>().value(row)),
            T::Utf8View => Value::Text(array.as_string_view().value(row)),
            T::Binary => Value::Bytes(array.as_binary::<i32>().value(row)),
            T::LargeBinary => Value::Bytes(array.as_binary::<i64>().value(row)),
            T::BinaryView => Value::Bytes(array.as_binary_view().value(row)),
            T::FixedSizeBinary(_) => fixed(self.field, array.as_fixed_size_binary().value(row)),
            T::Date32 => Value::Date(self.at::<Date32Type>().into()),
            T::Date64 => Value::Date(self.at::<Date64Type>().div_euclid(MILLIS_PER_DAY)),
            T::Time32(Second) => Value::Time(self.at::<Time32SecondType>().into(), Unit::Second),
            T::Time32(_) => Value::Time(self.at::<Time32MillisecondType>().into(), Unit::Milli),
            T::Time64(Microsecond) => Value::Time(self.at::<Time64MicrosecondType>(), Unit::Micro),
            T::Time64(_) => Value::Time(self.at::<Time64NanosecondType>(), Unit::Nano),
            T::Timestamp(unit, zone) => {
                let ticks = match unit {
                    Second => self.at::<TimestampSecondType>(),
                    Millisecond => self.at::<TimestampMillisecondType>(),
                    Microsecond => self.at::<TimestampMicrosecondType>(),
                    Nanosecond => self.at::<TimestampNanosecondType>(),
                };
                Value::Timestamp { days: 0, ticks, unit: Unit::of_arrow(*unit), in_utc: zone.is_some() }
            }
            T::Duration(Second) => Value::Duration(self.at::<DurationSecondType>(), Unit::Second),
            T::Duration(Millisecond) => Value::Duration(self.at::<DurationMillisecondType>(), Unit::Milli),
            T::Duration(Microsecond) => Value::Duration(self.at::<DurationMicrosecondType>(), Unit::Micro),
            T::Duration(Nanosecond) => Value::Duration(self.at::<DurationNanosecondType>(), Unit::Nano),
            T::Interval(IntervalUnit::YearMonth) => {
                Value::Interval([self.at::<IntervalYearMonthType>().into(), 0], 0, Unit::Second)
            }
            T::Interval(IntervalUnit::DayTime) => {
                let interval = self.at::<IntervalDayTimeType>();
                Value::Interval([0, interval.days.into()], interval.milliseconds.into(), Unit::Milli)
            }
            T::Interval(IntervalUnit::MonthDayNano) => {
                let interval = self.at::<IntervalMonthDayNanoType>();
                Value::Interval(
                    [interval.months.into(), interval.days.into()],
                    interval.nanoseconds,
                    Unit::Nano,
                )
            }
            _ => return self.nested_form(),
        };
        Ok(Form::Value(self.calendar.check(value)?))
    }

    fn is_variant(self) -> bool {
        let parts = self.array.as_struct();
        let names =
            variant::metadata_column(parts.fields()).map(|at| self.member(parts, at, self.row).form());
        matches!(names, Some(Ok(Form::Value(Value::Bytes(names)))) if variant::is_dictionary(names))
    }

    fn nested_form(self) -> Result<Form<'a>, String> {
        let Self { array, row, .. } = self;
        let list = |field: &'a Field, (array, rows): (&'a dyn Array, Range<usize>)| {
            Ok(Form::List(Self { field, array, row: rows.start, ..self }, rows.len()))
        };
        match array.data_type() {
            DataType::List(item) => list(item, items::<i32>(array, row)),
            DataType::LargeList(item) => list(item, items::<i64>(array, row)),
            DataType::ListView(item) => list(item, viewed_items::<i32>(array, row)),
            DataType::LargeListView(item) => list(item, viewed_items::<i64>(array, row)),
            DataType::FixedSizeList(item, size) => {
                let size = *size as usize;
                list(item, (array.as_fixed_size_list().values(), row * size..(row + 1) * size))
            }
            DataType::Struct(_) if self.is_variant() => Err(variant::REFUSAL.into()),
            DataType::Struct(_) => Ok(Form::Struct(array.as_struct(), row)),
            DataType::Map(..) => {
                let (map, first) = (array.as_map(), array.as_map().offsets()[row] as usize);
                let parts = [0, 1].map(|part| self.member(map.entries(), part, first));
                Ok(Form::Map(parts, map.value_length(row) as usize))
            }
            DataType::Union(fields, _) => {
                let (union, id) = (array.as_union(), array.as_union().type_id(row));
                let (_, field) =
                    fields.iter().find(|(known, _)| *known == id).ok_or("a union lacks a branch")?;
                Ok(Form::Branch(Self { field, array: union.child(id), row: union.value_offset(row), ..self }))
            }
            DataType::Dictionary(..) => downcast_dictionary_array! {
                array => Self { array: array.values(), row: array.key(row).unwrap_or_default(), ..self }.form(),
                other => Err(format!("the type {other} is not supported")),
            },
            _ => downcast_run_array! {
                array => Self { array: array.values(), row: array.get_physical_index(row), ..self }.form(),
                other => Err(format!("the type {other} is not supported")),
            },
        }
    }
}

fn items<O: OffsetSizeTrait>(array: &dyn Array, row: usize) -> (&dyn Array, Range<usize>) {
    let list = array.as_list::<O>();
    (list.values(), list.offsets()[row].as_usize()..list.offsets()[row + 1].as_usize())
}

fn viewed_items<O: OffsetSizeTrait>(array: &dyn Array, row: usize) -> (&dyn Array, Range<usize>) {
    let list = array.as_list_view::<O>();
    let first = list.offsets()[row].as_usize();
    (list.values(), first..first + list.sizes()[row].as_usize())
}

fn fixed<'a>(field: &Field, bytes: &'a [u8]) -> Value<'a> {
    let signed = |word: &[u8; 4]| i64::from(i32::from_le_bytes(*word));
    let unsigned = |word: &[u8; 4]| i64::from(u32::from_le_bytes(*word));
    match (field.extension_type_name(), bytes.as_chunks()) {
        (Some(UUID), _) if let Ok(bytes) = bytes.try_into() => Value::Uuid(bytes),
        (Some(INT96), ([low, high, day], [])) => {
            int96(signed(day) - JULIAN_DAY_OF_1970, signed(high) << 32 | unsigned(low))
        }
        (Some(name @ (INTERVAL | SIGNED_INTERVAL)), ([months, days, millis], [])) => {
            let millis = if name == INTERVAL { unsigned(millis) } else { signed(millis) };
            Value::Interval([signed(months), signed(days)], millis, Unit::Milli)
        }
        _ => Value::Bytes(bytes),
    }
}

/// Spark and Hive write instants so.
fn int96(days: i64, nanos: i64) -> Value<'static> {
    match i128::from(days) * MICROS_PER_DAY + i128::from(nanos / 1000) {
        // Spark's microseconds wrap around in its last years as it writes them, and again as it reads them.
        micros if micros < i64::MIN.into() => {
            Value::Timestamp { days: 0, ticks: micros as i64, unit: Unit::Micro, in_utc: true }
        }
        _ => Value::Timestamp { days, ticks: nanos, unit: Unit::Nano, in_utc: true },
    }
}
