//! Arrow's types as those of typed rows, and its values packed as any type.

use arrow_array::{Array, downcast_primitive_array};
use arrow_buffer::NullBuffer;
use arrow_schema::{DataType, Field};
use lockstep_rows::{Number, Packed, Shape, Type, Unit, Value};

use super::entry::{Entry, Form};
use super::extensions::{self, INT96, INTERVAL, SIGNED_INTERVAL, UUID};
use super::plain;
use crate::cell::{self, MAX_DEPTH, TOO_DEEP};

pub(super) fn type_of(field: &Field) -> Result<Type, String> {
    convert(field, field.data_type(), 0)
}

fn convert(field: &Field, data_type: &DataType, depth: usize) -> Result<Type, String> {
    use DataType as T;
    let inner = |field: &Field| convert(field, field.data_type(), depth + 1);
    Ok(match data_type {
        _ if depth > MAX_DEPTH => return Err(TOO_DEEP.into()),
        _ if extensions::is_bool8(field, data_type) => Type::Number(Number::Bool),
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

pub(super) fn pack(kind: &Type, entry: Entry<'_>, out: &mut Vec<u8>) -> Packed {
    let as_json = |out: &mut Vec<u8>| cell::pack_json(out, |out| plain::write(entry, out, 0));
    match entry.form()? {
        Form::Value(value) => kind.pack_value(value, out),
        // A union's text becomes a JSON string, where other text is JSON itself.
        Form::Branch(_) if *kind == Type::Json => as_json(out),
        Form::Branch(branch) => pack(kind, branch, out),
        _ if kind.takes_json() => as_json(out),
        Form::List(first, count) => Numbers::of(first.field, first.array)
            .and_then(|items| kind.pack_numbers(items.number, items.whole(first.row, count)?, out))
            .unwrap_or_else(|| kind.pack_items(count, out, |at, kind, out| pack(kind, first.after(at), out))),
        Form::Map([key, value], count) => kind.pack_members(
            count,
            out,
            |at, kind, out| pack(kind, key.after(at), out),
            |at, kind, out| pack(kind, value.after(at), out),
        ),
        Form::Struct(array, row) => kind.pack_members(
            array.num_columns(),
            out,
            |at, kind, out| kind.pack_value(Value::Text(array.fields()[at].name()), out),
            |at, kind, out| pack(kind, entry.member(array, at, row), out),
        ),
    }
}

/// An array of numbers as plain bytes. Finding out an array's type costs more than copying one of them.
pub(super) struct Numbers<'a> {
    number: Number,
    bytes: &'a [u8],
    nulls: Option<&'a NullBuffer>,
}

impl<'a> Numbers<'a> {
    #[inline]
    pub fn of(field: &Field, array: &'a dyn Array) -> Option<Self> {
        let number = Number::of_arrow(array.data_type())
            .filter(|_| !extensions::is_bool8(field, array.data_type()))?;
        let bytes = downcast_primitive_array!(array => array.values().inner().as_slice(), _ => return None);
        Some(Self { number, bytes, nulls: array.nulls().filter(|nulls| nulls.null_count() > 0) })
    }

    /// `None` if one of them is null.
    #[inline]
    fn whole(&self, first: usize, count: usize) -> Option<&'a [u8]> {
        let (is_whole, width) =
            (self.nulls.is_none_or(|it| it.slice(first, count).null_count() == 0), self.number.width());
        is_whole.then(|| &self.bytes[first * width..][..count * width])
    }

    /// As [`pack`] does. `None` if the number is to become another type.
    #[inline(always)]
    pub fn pack(&self, kind: &Type, row: usize, out: &mut Vec<u8>) -> Option<bool> {
        if !matches!(kind, Type::Number(number) if *number == self.number) {
            return None;
        }
        let is_present = self.nulls.is_none_or(|nulls| nulls.is_valid(row));
        if is_present {
            self.number.pack_nth(self.bytes, row, out);
        }
        Some(is_present)
    }
}
