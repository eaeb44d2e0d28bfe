//! Turns rows of numbers into one matrix, with a row for each key.

use arrow_buffer::MutableBuffer;

use crate::unpack::{List, Row};
use crate::{Field, Number, Scalar, Shape, Type};

pub struct Matrix {
    pub number: Number,
    pub columns: usize,
    /// Row after row, and aligned for any number.
    pub values: MutableBuffer,
}

/// A field's type, which a column of nulls lacks, and how many columns it is spread over.
fn spread(field: &Field) -> Result<(Option<Number>, usize), String> {
    let Field { name, kind, .. } = field;
    match kind {
        Type::Null => Ok((None, 1)),
        Type::Number(number) => Ok((Some(*number), 1)),
        _ if let Some((number, size)) = kind.vector() => Ok((Some(number), size)),
        Type::List(item, None) if matches!(**item, Type::Number(_)) => Err(format!(
            "column {name:?} is a {kind}, of any length; build it with the type list<{item}, LENGTH>, \
             or leave it out of the fields"
        )),
        _ => Err(format!(
            "column {name:?} is a {:.80}, which is no number; leave it out of the fields",
            kind.to_string()
        )),
    }
}

/// The type that all share, or else one that holds them all, or failing that the widest float.
fn common(numbers: &[Number]) -> Number {
    let all = |holds: fn(Number) -> bool| numbers.iter().copied().all(holds);
    match numbers {
        [first, rest @ ..] if rest.iter().all(|number| number == first) => *first,
        [_, ..] if all(|number| !number.is_float() && number != Number::UInt64) => Number::Int64,
        [_, ..] if all(|number| number == Number::Float32 || number.width() <= 2) => Number::Float32,
        _ => Number::Float64,
    }
}

#[cold]
fn inexact(column: &str, from: Number, value: Scalar, to: Number) -> String {
    match value {
        Scalar::Integer(value) => format!(
            "column {column:?} has the value {value}, which {to} cannot hold exactly; \
             read that field apart as {from}, with a whole number as the fill for absent values"
        ),
        Scalar::Float(value) => {
            format!("column {column:?} has the value {value:?}, which {to} cannot hold; read it as {from}")
        }
    }
}

impl Shape {
    /// Vectors are spread out. What is absent or null gets `fill`, by default NaN; integers then become floats,
    /// as in pandas and Polars, unless `wanted` names their type. A value that the matrix's type would change is
    /// an error, but for a float that is rounded to the narrower float that is `wanted`.
    pub fn to_matrix<'a>(
        &'a self,
        rows: impl ExactSizeIterator<Item = Option<&'a [u8]>> + Clone,
        wanted: Option<Number>,
        fill: Option<Scalar>,
    ) -> Result<Matrix, String> {
        let spreads: Vec<_> = self.fields().iter().map(spread).collect::<Result<_, _>>()?;
        let numbers: Vec<_> = spreads.iter().filter_map(|(number, _)| *number).collect();
        let has_gap = |row: Option<&[u8]>| row.is_none_or(|row| row.len() != self.fixed_bytes);
        let needs_float = || match fill {
            Some(fill) => matches!(fill, Scalar::Float(fill) if fill.fract() != 0.0),
            None => rows.clone().any(has_gap),
        };
        let number = wanted.unwrap_or_else(|| match common(&numbers) {
            whole if !whole.is_float() && needs_float() => Number::Float64,
            common => common,
        });
        let mut gap = Vec::new();
        let holds_gaps =
            number.write(fill.unwrap_or(Scalar::Float(f64::NAN)), |bytes| gap.extend(bytes)).is_some();
        if !holds_gaps && (fill.is_some() || rows.clone().any(has_gap)) {
            return Err(format!("give a fill for absent values that {number} can hold"));
        }
        let columns = spreads.iter().map(|(_, size)| size).sum();
        let blank = gap.repeat(columns);
        let is_stored_so = spreads.iter().all(|(stored, _)| *stored == Some(number));
        let mut values = MutableBuffer::with_capacity(rows.len() * columns * number.width());
        for row in rows {
            match row {
                Some(bytes) if is_stored_so && !has_gap(row) => values.extend_from_slice(bytes),
                Some(bytes) => self.convert(&Row::new(self, bytes)?, number, &gap, &mut values)?,
                None => values.extend_from_slice(&blank),
            }
        }
        Ok(Matrix { number, columns, values })
    }

    fn convert(
        &self,
        row: &Row<'_>,
        to: Number,
        gap: &[u8],
        values: &mut MutableBuffer,
    ) -> Result<(), String> {
        for (position, Field { name, kind, item_bits, .. }) in self.fields().iter().enumerate() {
            let mut push = |kind: &Type, bytes: Option<&[u8]>| match (kind, bytes) {
                (Type::Number(from), Some(bytes)) => {
                    let value = from.read(bytes);
                    to.write(value, |bytes| values.extend_from_slice(bytes))
                        .ok_or_else(|| inexact(name, *from, value, to))
                }
                _ if gap.is_empty() => Err(format!("column {name:?} has no value; give a fill")),
                _ => {
                    values.extend_from_slice(gap);
                    Ok(())
                }
            };
            match (kind, row.get(position)) {
                (Type::List(item, size), Some(slot)) => {
                    List::new(item, *size, slot)?
                        .iter()
                        .try_for_each(|slot| push(item, slot.map(|it| it.bytes)))?;
                }
                (_, slot) => {
                    (0..item_bits.len().max(1)).try_for_each(|_| push(kind, slot.map(|it| it.bytes)))?
                }
            }
        }
        Ok(())
    }
}
