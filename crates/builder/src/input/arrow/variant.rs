//! Tells a VARIANT from a struct.
//!
//! Writers mark the type in different ways, and the marks are lost on the way through most libraries. The
//! encoding itself is the same on every route, so that is what is looked at.

use arrow_array::cast::AsArray;
use arrow_array::{Array, StructArray};
use arrow_schema::DataType;

pub(super) const REFUSAL: &str = "it is a VARIANT, whose encoding is of no use to a reader; cast it to a struct \
                                  or to JSON text (Spark's to_json, DuckDB's ::JSON), or leave it out";

#[inline]
pub(super) fn is_variant(array: &StructArray, row: usize) -> bool {
    let fields = array.fields();
    (2..=3).contains(&fields.len())
        && fields.iter().all(|field| matches!(&**field.name(), "metadata" | "value" | "typed_value"))
        && array.column_by_name("metadata").and_then(|names| bytes_at(names, row)).is_some_and(is_dictionary)
}

fn bytes_at(array: &dyn Array, row: usize) -> Option<&[u8]> {
    match array.data_type() {
        DataType::Binary => Some(array.as_binary::<i32>().value(row)),
        DataType::LargeBinary => Some(array.as_binary::<i64>().value(row)),
        DataType::BinaryView => Some(array.as_binary_view().value(row)),
        _ => None,
    }
}

/// A variant's field names: a header, their count, an offset more than that, and their text.
fn is_dictionary(bytes: &[u8]) -> bool {
    let Some((&header, rest)) = bytes.split_first() else { return false };
    let width = usize::from(header >> 6) + 1;
    let number = |place: usize| {
        let digits = rest.get(place * width..(place + 1) * width)?;
        Some(digits.iter().rev().fold(0, |number, &digit| number << 8 | usize::from(digit)))
    };
    let length = || number(0).and_then(|count| Some((count + 2) * width + number(count + 1)?));
    header & 0x0f == 1 && length() == Some(rest.len())
}
