//! Typed rows on their way to Arrow or NumPy.

use arrow_array::cast::AsArray;
use arrow_array::types::{Int64Type, UInt64Type};
use arrow_array::{ArrayRef, RecordBatch};
use lockstep_client::PackedRows;
use lockstep_rows::{Matrix, Number, Scalar};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyByteArray, PyCapsule, PyDict};
use serde_json::json;

use crate::arrow::stream_of;
use crate::call::raise;

#[pyclass(frozen)]
pub struct Rows(pub PackedRows);

#[derive(FromPyObject)]
enum Fill {
    Integer(i128),
    Float(f64),
}

#[pymethods]
impl Rows {
    fn __len__(&self) -> usize {
        self.0.rows.len()
    }

    /// A byte for each key.
    fn found<'py>(&self, python: Python<'py>) -> Bound<'py, PyByteArray> {
        PyByteArray::new(python, &self.0.rows.iter().map(|row| row.is_some().into()).collect::<Vec<u8>>())
    }

    fn stream<'py>(&self, python: Python<'py>) -> PyResult<Bound<'py, PyCapsule>> {
        let batch = python.detach(|| self.0.to_record_batch().map(keep_digits_in_pandas));
        stream_of(python, batch.map_err(|error| raise(python, &error))?)
    }

    fn matrix(&self, python: Python<'_>, dtype: Option<&str>, fill: Option<Fill>) -> PyResult<Array> {
        let unknown = |name| PyValueError::new_err(format!("a matrix holds numbers or bool, not {name}"));
        let wanted = dtype.map(|name| name.parse::<Number>().map_err(|_| unknown(name))).transpose()?;
        let fill = fill.map(|fill| match fill {
            Fill::Integer(number) => Scalar::Integer(number),
            Fill::Float(number) => Scalar::Float(number),
        });
        let PackedRows { shape, rows, .. } = &self.0;
        let mut matrix =
            python.detach(|| shape.to_matrix(rows.iter(), wanted, fill)).map_err(PyValueError::new_err)?;
        Ok(Array { address: matrix.values.as_mut_ptr().expose_provenance(), rows: rows.len(), matrix })
    }
}

/// pandas makes floats of integers among nulls, unless the metadata names one of its nullable types.
fn keep_digits_in_pandas(mut batch: RecordBatch) -> RecordBatch {
    let columns = batch.schema_ref().fields().iter().zip(batch.columns()).filter_map(|(field, column)| {
        let (name, kind) = (field.name(), nullable_type(column)?);
        Some(
            json!({"name": name, "field_name": name, "pandas_type": kind.to_lowercase(), "numpy_type": kind}),
        )
    });
    let columns: Vec<_> = columns.collect();
    if !columns.is_empty() {
        let metadata = json!({"index_columns": [], "columns": columns});
        batch.schema_metadata_mut().insert("pandas".to_owned(), metadata.to_string());
    }
    batch
}

/// Only for a column that floats might round.
fn nullable_type(column: &ArrayRef) -> Option<&'static str> {
    const MOST_EXACT: u64 = 1 << f64::MANTISSA_DIGITS;
    if column.null_count() == 0 {
        return None;
    }
    if let Some(signed) = column.as_primitive_opt::<Int64Type>() {
        return signed.iter().flatten().any(|it| it.unsigned_abs() > MOST_EXACT).then_some("Int64");
    }
    column.as_primitive_opt::<UInt64Type>()?.iter().flatten().any(|it| it > MOST_EXACT).then_some("UInt64")
}

/// Owns the memory of a NumPy array, which keeps this object alive. Only NumPy touches that memory again.
#[pyclass(frozen)]
pub struct Array {
    matrix: Matrix,
    address: usize,
    rows: usize,
}

#[pymethods]
impl Array {
    #[getter]
    fn __array_interface__<'py>(&self, python: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let (Matrix { number, columns, .. }, interface) = (&self.matrix, PyDict::new(python));
        interface.set_item("version", 3)?;
        interface.set_item("shape", (self.rows, columns))?;
        interface.set_item("typestr", format!("<{}{}", &number.to_string()[..1], number.width()))?;
        interface.set_item("data", (self.address, false))?;
        Ok(interface)
    }
}
