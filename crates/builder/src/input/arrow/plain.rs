//! Arrow's types as cells.

use arrow_schema::{DataType, Field};

use super::entry::{Entry, Form};
use super::extensions;
use crate::cell::{self, Cell, Kind, MAX_DEPTH, TOO_DEEP};
use crate::record::schema::{FieldPath, Schema, Type};

pub(super) fn write(entry: Entry<'_>, out: &mut Vec<u8>, depth: usize) -> Cell {
    let inner = |entry, out: &mut Vec<u8>| write(entry, out, depth + 1);
    match entry.form()? {
        Form::Value(value) => Ok(value.spell(out)),
        _ if depth == MAX_DEPTH => Err(TOO_DEEP.into()),
        Form::Branch(branch) => inner(branch, out),
        Form::List(first, count) => {
            out.push(b'[');
            for position in 0..count {
                cell::separate(out);
                cell::nested(out, |out| inner(first.after(position), out))?;
            }
            Ok(cell::raw(out, b"]", Kind::Json))
        }
        Form::Struct(array, row) => {
            out.push(b'{');
            for (column, field) in array.fields().iter().enumerate() {
                cell::member(out, field.name());
                cell::nested(out, |out| inner(entry.member(array, column, row), out))?;
            }
            Ok(cell::raw(out, b"}", Kind::Json))
        }
        Form::Map([key, value], count) => {
            out.push(b'{');
            for position in 0..count {
                cell::map_key(out, |out| inner(key.after(position), out))?;
                cell::nested(out, |out| inner(value.after(position), out))?;
            }
            Ok(cell::raw(out, b"}", Kind::Json))
        }
    }
}

pub(super) fn describe(field: &Field, path: &FieldPath, schema: &mut Schema) {
    describe_storage(field, field.data_type(), path, schema);
}

fn describe_storage(field: &Field, data_type: &DataType, path: &FieldPath, schema: &mut Schema) {
    use DataType as T;
    match data_type {
        T::List(item)
        | T::LargeList(item)
        | T::ListView(item)
        | T::LargeListView(item)
        | T::FixedSizeList(item, _) => {
            if schema.add(path, Type::Array) {
                describe(item, &path.item(), schema);
            }
        }
        T::Struct(fields) => {
            if schema.add(path, Type::Object) {
                fields.iter().for_each(|field| describe(field, &path.field(field.name()), schema));
            }
        }
        T::Map(entries, _) => {
            if let (true, T::Struct(parts)) = (schema.add(path, Type::Object), entries.data_type()) {
                parts.iter().skip(1).for_each(|value| describe(value, &path.field("*"), schema));
            }
        }
        T::Union(fields, _) => fields.iter().for_each(|(_, field)| describe(field, path, schema)),
        T::Dictionary(_, values) => describe_storage(field, values, path, schema),
        T::RunEndEncoded(_, values) => describe_storage(field, values.data_type(), path, schema),
        T::Null => _ = schema.add(path, Type::Null),
        T::Boolean => _ = schema.add(path, Type::Boolean),
        other if extensions::is_bool8(field, other) => _ = schema.add(path, Type::Boolean),
        other => _ = schema.add(path, if other.is_numeric() { Type::Number } else { Type::String }),
    }
}
