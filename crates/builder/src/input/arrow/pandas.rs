//! What pandas keeps in a table's metadata instead of its columns.

use arrow_schema::{DataType, Field, Schema};
use serde_json::Value;

use crate::Columns;
use crate::record::layout::{find, is_alike};

const PERIOD: &str = "it holds pandas periods, which are stored as bare counts; convert it with .astype(str) or .dt.to_timestamp()";

pub(super) struct Metadata(Value);

/// An index of evenly spaced integers, of which pandas stores only the ends.
pub(super) struct RangeIndex {
    pub name: String,
    start: i64,
    step: i64,
    rows: u64,
}

impl Metadata {
    pub fn of(schema: &Schema) -> Self {
        let json = schema.metadata().get("pandas");
        Self(json.and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default())
    }

    /// One that has a name is a column like any other index. It is made only if it is used.
    pub fn range_index(&self, names: &[String], columns: &Columns) -> Option<RangeIndex> {
        let index = self.0["index_columns"].as_array()?.iter().find(|index| index["kind"] == "range")?;
        let name = index["name"].as_str()?;
        let is_asked = |wanted: &String| is_alike(wanted, name) && find(names, wanted).is_err();
        let is_among_all_others = columns.value.is_empty() && !names.iter().any(|other| other == name);
        let mut named = columns.key.iter().chain(&columns.value).chain(&columns.latest_by);
        (is_among_all_others || named.any(is_asked)).then_some(())?;
        let (start, stop, step) =
            (index["start"].as_i64()?, index["stop"].as_i64()?, index["step"].as_i64()?);
        let span = if (stop > start) == (step > 0) { stop.abs_diff(start) } else { 0 };
        let rows = (step != 0).then(|| span.div_ceil(step.unsigned_abs()))?;
        Some(RangeIndex { name: name.into(), start, step, rows })
    }

    /// The columns for an index without a name: the row numbers that a filter or a sort leaves behind.
    pub fn unnamed_indexes(&self) -> Vec<&str> {
        let indexes = self.0["index_columns"].as_array().into_iter().flatten().filter_map(Value::as_str);
        indexes.filter(|name| name.starts_with("__index_level_")).collect()
    }

    /// The columns of periods. Only PyArrow also marks their fields.
    pub fn periods(&self) -> Vec<&str> {
        let columns = self.0["columns"].as_array().into_iter().flatten();
        let periods = columns
            .filter(|column| column["numpy_type"].as_str().is_some_and(|kind| kind.starts_with("period[")));
        periods.filter_map(|column| column["field_name"].as_str()).collect()
    }
}

pub(super) fn refuse_periods(field: &Field, periods: &[&str]) -> Result<(), String> {
    let is_period = field.extension_type_name() == Some("pandas.period")
        || *field.data_type() == DataType::Int64 && periods.contains(&&**field.name());
    if is_period { Err(PERIOD.into()) } else { Ok(()) }
}

impl RangeIndex {
    /// For a row from 1.
    pub fn at(&self, row: u64) -> i64 {
        self.start.wrapping_add(self.step.wrapping_mul(row as i64 - 1))
    }

    /// The metadata outlives a filter, and is copied to each part of a table that is split.
    pub fn check(&self, rows: u64) -> Result<(), String> {
        if rows == self.rows {
            return Ok(());
        }
        Err(format!(
            "its index {:?} is for {} rows, and it has {rows}; make the index a column, with reset_index(), \
             or choose other columns with --value",
            self.name, self.rows
        ))
    }
}
