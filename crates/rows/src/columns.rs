//! Turns rows into an Arrow record batch.

use std::sync::Arc;

use arrow_array::{ArrayRef, BooleanArray, RecordBatch, make_array};
use arrow_buffer::{BooleanBuffer, Buffer, MutableBuffer, NullBuffer, NullBufferBuilder};
use arrow_data::ArrayData;
use arrow_schema::{ArrowError, DataType, Field, Schema};

use crate::types::Extent;
use crate::unpack::{Items, List, Malformed, Row, Slot};
use crate::{Number, Shape, Type};

/// The column that tells an absent key from a row of nulls.
pub const FOUND: &str = "_found";
/// What a column takes beside its cells: its field, its array, and the padding of its buffers.
const COLUMN_BYTES: usize = 1024;
/// An offset, and a bit for null.
const CELL_BYTES: usize = 5;

#[derive(Debug, PartialEq, Eq)]
pub enum ColumnsError {
    /// A null takes no bytes in a row and its full width in a column, so only a limit bounds the columns.
    TooLarge,
    Malformed(String),
}

impl From<Malformed> for ColumnsError {
    fn from(error: Malformed) -> Self {
        Self::Malformed(error.into())
    }
}

impl From<ArrowError> for ColumnsError {
    fn from(error: ArrowError) -> Self {
        Self::Malformed(error.to_string())
    }
}

/// The bytes that the columns may still take.
struct BytesLeft(usize);

impl BytesLeft {
    #[inline]
    fn take(&mut self, bytes: usize) -> Result<(), ColumnsError> {
        self.0.checked_sub(bytes).map(|left| self.0 = left).ok_or(ColumnsError::TooLarge)
    }
}

impl Shape {
    /// Enough bytes for the columns of these rows, unless they are nested and full of nulls.
    pub fn likely_column_bytes(&self, rows: usize, row_bytes: usize) -> usize {
        let variable_bytes = if self.variable_count == 0 { 0 } else { 2 * row_bytes };
        let per_row = self.fixed_bytes + CELL_BYTES * self.variable_count + self.null_bits.div_ceil(8);
        rows * (per_row + size_of::<Row<'_>>())
            + variable_bytes
            + 4 * COLUMN_BYTES * (self.fields().len() + 1)
    }

    /// One column for each field, then [`FOUND`]. `None` stands for an absent key, and gives a row of nulls.
    pub fn to_record_batch<'a>(
        &'a self,
        rows: impl Iterator<Item = Option<&'a [u8]>>,
        most_bytes: usize,
    ) -> Result<RecordBatch, ColumnsError> {
        // Offsets have 32 bits.
        let mut left = BytesLeft(most_bytes.min(i32::MAX as usize));
        let rows: Vec<Option<Row<'_>>> =
            rows.map(|row| row.map(|row| Row::new(self, row)).transpose()).collect::<Result<_, _>>()?;
        let found = BooleanBuffer::collect_bool(rows.len(), |at| rows[at].is_some());
        let may_have_nulls = rows.iter().flatten().any(|row| row.nulls.may_have_any());
        let (mut fields, mut arrays) = (Vec::new(), Vec::<ArrayRef>::new());
        for (position, field) in self.fields().iter().enumerate() {
            let (arrow, mut column) =
                (field.kind.to_arrow(&field.name), Column::new(&field.kind, &mut left)?);
            if let (Extent::Fixed(place), Some(width)) = (&field.extent, field.kind.width()) {
                left.take(width * rows.len() + rows.len().div_ceil(8))?;
                column.values = match width {
                    4 => gather(&rows, place.start, 4),
                    8 => gather(&rows, place.start, 8),
                    _ => gather(&rows, place.start, width),
                };
                let is_valid = |at: usize| rows[at].is_some_and(|row| !row.nulls.has(position));
                let valid = if may_have_nulls {
                    BooleanBuffer::collect_bool(rows.len(), is_valid)
                } else {
                    found.clone()
                };
                column.valid.append_buffer(&NullBuffer::new(valid));
            } else {
                rows.iter()
                    .try_for_each(|row| column.push(row.and_then(|row| row.get(position)), &mut left))?;
            }
            arrays.push(make_array(column.finish(arrow.data_type())?));
            fields.push(arrow);
        }
        fields.push(Field::new(FOUND, DataType::Boolean, false));
        arrays.push(Arc::new(BooleanArray::new(found, None)));
        Ok(RecordBatch::try_new(Schema::new(fields).into(), arrays)?)
    }
}

/// Inlined, so that the usual widths are copied without a call.
#[inline(always)]
fn gather(rows: &[Option<Row<'_>>], start: usize, width: usize) -> MutableBuffer {
    let mut values = MutableBuffer::from_len_zeroed(width * rows.len());
    for (cell, row) in values.chunks_exact_mut(width).zip(rows) {
        if let Some(row) = row {
            cell.copy_from_slice(&row.fixed[start..start + width]);
        }
    }
    values
}

struct Column<'a> {
    kind: &'a Type,
    valid: NullBufferBuilder,
    values: MutableBuffer,
    /// For the types that have them in Arrow.
    offsets: Vec<i32>,
    children: Vec<Self>,
}

impl<'a> Column<'a> {
    fn new(kind: &'a Type, left: &mut BytesLeft) -> Result<Self, ColumnsError> {
        left.take(COLUMN_BYTES)?;
        let children = match kind {
            Type::List(item, _) | Type::Map(item) => vec![Self::new(item, left)?],
            _ => kind.fields().iter().map(|field| Self::new(&field.kind, left)).collect::<Result<_, _>>()?,
        };
        Ok(Self {
            kind,
            valid: NullBufferBuilder::new(0),
            values: MutableBuffer::new(0),
            offsets: vec![0],
            children,
        })
    }

    fn push(&mut self, slot: Option<Slot<'_>>, left: &mut BytesLeft) -> Result<(), ColumnsError> {
        self.valid.append(slot.is_some());
        left.take(self.kind.width().unwrap_or(CELL_BYTES))?;
        match (self.kind, slot) {
            (kind, None) if let Some(width) = kind.width() => self.values.extend_zeros(width),
            (kind, Some(slot)) if kind.width().is_some() => self.values.extend_from_slice(slot.bytes),
            (Type::Struct(shape), _) => {
                let row = slot.map(|slot| Row::new(shape, slot.bytes)).transpose()?;
                for (position, child) in self.children.iter_mut().enumerate() {
                    child.push(row.and_then(|row| row.get(position)), left)?;
                }
            }
            (Type::List(_, Some(size)), None) => {
                (0..*size).try_for_each(|_| self.children[0].push(None, left))?
            }
            (Type::List(item, size @ Some(_)), Some(slot)) => {
                self.children[0].extend(&List::new(item, *size, slot)?, left)?
            }
            (Type::List(item, _) | Type::Map(item), _) => {
                slot.into_iter()
                    .try_for_each(|slot| self.children[0].extend(&List::new(item, None, slot)?, left))?;
                self.offsets.push(self.children[0].valid.len() as i32);
            }
            _ => {
                let bytes = slot.map_or(&[][..], |slot| slot.bytes);
                left.take(bytes.len())?;
                self.values.extend_from_slice(bytes);
                self.offsets.push(self.values.len() as i32);
            }
        }
        Ok(())
    }

    fn extend(&mut self, list: &List<'_>, left: &mut BytesLeft) -> Result<(), ColumnsError> {
        let (Items::Fixed { bytes, .. }, false) = (&list.items, list.nulls.may_have_any()) else {
            return list.iter().try_for_each(|slot| self.push(slot, left));
        };
        left.take(bytes.len())?;
        self.values.extend_from_slice(bytes);
        self.valid.append_n_non_nulls(list.count);
        Ok(())
    }

    /// Arrow checks the result, and with it that text is UTF-8.
    fn finish(mut self, data_type: &DataType) -> Result<ArrayData, ArrowError> {
        let length = self.valid.len();
        let mut data = ArrayData::builder(data_type.clone()).len(length);
        let (offsets, values) = (Buffer::from_vec(self.offsets), self.values);
        let buffers = match self.kind {
            Type::Null => return data.build(),
            Type::Number(Number::Bool) => {
                vec![BooleanBuffer::collect_bool(length, |at| values[at] != 0).into_inner()]
            }
            Type::String | Type::Binary | Type::Json => vec![offsets, values.into()],
            Type::List(_, None) | Type::Map(_) => vec![offsets],
            Type::List(..) | Type::Struct(_) => Vec::new(),
            _ => vec![values.into()],
        };
        let inner = match data_type {
            DataType::List(item) | DataType::FixedSizeList(item, _) | DataType::Map(item, _) => {
                std::slice::from_ref(item)
            }
            DataType::Struct(fields) => fields,
            _ => &[],
        };
        for (child, field) in self.children.into_iter().zip(inner) {
            data = data.add_child_data(child.finish(field.data_type())?);
        }
        data.buffers(buffers).nulls(self.valid.finish()).build()
    }
}
