//! A file's columns as its table has them now: matched at every level, widened, or filled in.
//!
//! Both projects' libraries have code for this, which gives wrong values or fails once a struct has changed.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, ListArray, MapArray, StructArray, UInt32Array, new_null_array};
use arrow_cast::{CastOptions, cast_with_options};
use arrow_schema::{DataType, Field, FieldRef, Fields, Schema, SchemaRef};
use arrow_select::take::take;
use parquet::arrow::PARQUET_FIELD_ID_META_KEY;

use super::Fault;
use crate::input::arrow::parquet::as_view;

pub(super) struct Column {
    /// With the table's name and type.
    pub field: FieldRef,
    /// It counts in a file that has ids.
    pub id: Option<i64>,
    /// What other files call it.
    pub names: Vec<String>,
    pub ignores_case: bool,
    /// One value, for the rows of a file that lacks the column. Else they are null.
    pub fill: Option<ArrayRef>,
    is_required: bool,
    /// A struct's fields, a list's item, or a map's key and value.
    children: Vec<Column>,
}

impl Column {
    pub fn plain(field: Field) -> Self {
        Self {
            field: as_view(field).into(),
            id: None,
            names: Vec::new(),
            ignores_case: false,
            fill: None,
            is_required: false,
            children: Vec::new(),
        }
    }

    pub fn of_struct(name: &str, children: Vec<Self>) -> Self {
        let field = Field::new_struct(name, fields_of(&children), true);
        Self { children, ..Self::plain(field) }
    }

    pub fn of_list(name: &str, item: Self) -> Self {
        let field = Field::new_list(name, item.field.clone(), true);
        Self { children: vec![item], ..Self::plain(field) }
    }

    pub fn of_map(name: &str, key: Self, value: Self) -> Self {
        let required = key.field.as_ref().clone().with_nullable(false);
        let field = Field::new_map(name, "entries", required, value.field.clone(), false, true);
        Self { children: vec![key, value], ..Self::plain(field) }
    }

    /// A file that lacks it is damaged.
    pub fn required(self) -> Self {
        Self { is_required: true, ..self }
    }

    fn place_in(&self, found: &Fields) -> Option<usize> {
        let is_it = |field: &Field, is_alike: fn(&str, &str) -> bool| match self.id.zip(id_of(field)) {
            Some((own, other)) => own == other,
            None => self.names.iter().any(|name| is_alike(name, field.name())),
        };
        let find = |is_alike| found.iter().position(|field| is_it(field, is_alike));
        find(|a, b| a == b).or_else(|| self.ignores_case.then(|| find(str::eq_ignore_ascii_case))?)
    }

    fn conform(&self, found: &ArrayRef) -> Result<ArrayRef, Fault> {
        let nulls = found.nulls().cloned();
        Ok(match (self.field.data_type(), found.data_type(), &*self.children) {
            (DataType::Struct(_), DataType::Struct(_), fields) => {
                Arc::new(conform(found.as_struct(), fields)?)
            }
            (DataType::List(field), DataType::List(_), [item]) => {
                let list = found.as_list::<i32>();
                Arc::new(ListArray::try_new(
                    field.clone(),
                    list.offsets().clone(),
                    item.conform(list.values())?,
                    nulls,
                )?)
            }
            (DataType::Map(entry, _), DataType::Map(..), [key, value])
                if let DataType::Struct(both) = entry.data_type() =>
            {
                let map = found.as_map();
                let entries = vec![key.conform(map.keys())?, value.conform(map.values())?];
                let entries = StructArray::try_new(both.clone(), entries, None)?;
                Arc::new(MapArray::try_new(entry.clone(), map.offsets().clone(), entries, nulls, false)?)
            }
            (wanted, DataType::Null, _) => new_null_array(wanted, found.len()),
            (wanted, kind, _) if wanted == kind => found.clone(),
            (wanted @ DataType::BinaryView, DataType::FixedSizeBinary(_), _)
            | (wanted @ DataType::FixedSizeBinary(_), DataType::BinaryView, _) => {
                widen(&widen(found, &DataType::Binary)?, wanted)?
            }
            // Only the label differs.
            (wanted @ DataType::Timestamp(unit, _), DataType::Timestamp(same, _), _) if unit == same => {
                widen(found, wanted)?
            }
            (wanted, kind, _)
                if !wanted.is_nested()
                    && !kind.is_nested()
                    && let Ok(widened) = widen(found, wanted)
                    && widen(&widened, kind).is_ok_and(|back| *back == **found) =>
            {
                widened
            }
            (wanted, kind, _) => {
                return Err(format!("it is {kind} in the file, and {wanted} in the table").into());
            }
        })
    }

    fn filled(&self, rows: usize) -> Result<ArrayRef, Fault> {
        if self.is_required {
            return Err("the file lacks it".into());
        }
        let Some(value) = &self.fill else { return Ok(new_null_array(self.field.data_type(), rows)) };
        Ok(take(&widen(value, self.field.data_type())?, &UInt32Array::from_value(0, rows), None)?)
    }
}

/// A column that cannot be read has no type here, and stops only a build that uses it.
pub(super) fn schema_of<'a>(columns: impl Iterator<Item = (&'a String, Result<Column, Fault>)>) -> SchemaRef {
    let field = |(name, column): (&String, Result<Column, _>)| {
        column.map_or_else(|_| Field::new(name, DataType::Null, true).into(), |column| column.field)
    };
    Arc::new(Schema::new(Vec::from_iter(columns.map(field))))
}

fn fields_of(columns: &[Column]) -> Fields {
    columns.iter().map(|column| column.field.clone()).collect()
}

fn id_of(field: &Field) -> Option<i64> {
    field.metadata().get(PARQUET_FIELD_ID_META_KEY)?.parse().ok()
}

/// Where a file has each of the columns.
pub(super) fn places(found: &Fields, wanted: &[Column]) -> Result<Vec<Option<usize>>, Fault> {
    let needs_id = |column: &Column| column.id.is_some() && column.names.is_empty();
    let has_no_id = !found.is_empty() && found.iter().all(|field| id_of(field).is_none());
    if has_no_id && !wanted.is_empty() && wanted.iter().all(needs_id) {
        return Err(super::unsupported("files with neither field ids nor a name mapping"));
    }
    Ok(wanted.iter().map(|column| column.place_in(found)).collect())
}

pub(super) fn conform(found: &StructArray, wanted: &[Column]) -> Result<StructArray, Fault> {
    conform_at(found, wanted, &places(found.fields(), wanted)?)
}

pub(super) fn conform_at(
    found: &StructArray,
    wanted: &[Column],
    places: &[Option<usize>],
) -> Result<StructArray, Fault> {
    let array = |(column, place): (&Column, &Option<usize>)| {
        let array =
            place.map_or_else(|| column.filled(found.len()), |place| column.conform(found.column(place)));
        array.map_err(|cause| format!("column {:?}: {cause}", column.field.name()))
    };
    let arrays = wanted.iter().zip(places).map(array).collect::<Result<_, _>>()?;
    Ok(StructArray::try_new_with_length(fields_of(wanted), arrays, found.nulls().cloned(), found.len())?)
}

/// A value that is out of range is an error, where the usual cast gives null. One with too many digits is rounded.
pub(super) fn widen(array: &dyn Array, wanted: &DataType) -> Result<ArrayRef, Fault> {
    Ok(cast_with_options(array, wanted, &CastOptions { safe: false, ..CastOptions::default() })?)
}
