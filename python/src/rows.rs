//! Typed rows on their way to Arrow or NumPy.

use lockstep_client::PackedRows;
use lockstep_rows::{Matrix, Number, Scalar};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyByteArray, PyCapsule, PyDict};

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
        stream_of(python, python.detach(|| self.0.to_record_batch()).map_err(|error| raise(python, &error))?)
    }

    fn matrix(&self, python: Python<'_>, dtype: Option<&str>, fill: Option<Fill>) -> PyResult<Array> {
        let unknown = |name| PyValueError::new_err(format!("a matrix holds numbers or bool, not {name}"));
        let wanted = dtype.map(|name| Number::named(name).ok_or_else(|| unknown(name))).transpose()?;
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
        interface.set_item("typestr", format!("<{}{}", &number.name()[..1], number.width()))?;
        interface.set_item("data", (self.address, false))?;
        Ok(interface)
    }
}
