//! Tells a VARIANT from a struct.
//!
//! Writers mark the type in different ways, and the marks are lost on the way through most libraries. The
//! encoding itself is the same on every route, so that is what is looked at.

use arrow_schema::Fields;

pub(in crate::input) const REFUSAL: &str = "it is a VARIANT, whose encoding is of no use to a reader; cast it to a struct \
                                  or to JSON text (Spark's to_json, DuckDB's ::JSON), or leave it out";

/// Where a struct with a variant's fields has the one that [`is_dictionary`] decides on.
#[inline]
pub(super) fn metadata_column(fields: &Fields) -> Option<usize> {
    let is_alike = (2..=3).contains(&fields.len())
        && fields.iter().all(|field| matches!(&**field.name(), "metadata" | "value" | "typed_value"));
    is_alike.then(|| fields.iter().position(|field| field.name() == "metadata"))?
}

/// A variant's field names: a header, their count, an offset more than that, and their text.
pub(super) fn is_dictionary(bytes: &[u8]) -> bool {
    let Some((&header, rest)) = bytes.split_first() else { return false };
    let width = usize::from(header >> 6) + 1;
    let number = |place: usize| {
        let digits = rest.get(place * width..(place + 1) * width)?;
        Some(digits.iter().rev().fold(0, |number, &digit| number << 8 | usize::from(digit)))
    };
    let length = || number(0).and_then(|count| Some((count + 2) * width + number(count + 1)?));
    header & 0x0f == 1 && length() == Some(rest.len())
}
