//! Typed rows on their way to Arrow or NumPy.

use arrow_array::cast::AsArray;
use arrow_array::types::{Int64Type, UInt64Type};
use arrow_array::{ArrayRef, RecordBatch};
use arrow_schema::DataType;
use lockstep_client::{Error, Origin, PackedRows};
use lockstep_proto::{Values, v1};
use lockstep_rows::{Matrix, Number, Scalar, Shape};
use pyo3::IntoPyObjectExt;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyByteArray, PyBytes, PyCapsule, PyDict};
use serde_json::json;

use crate::arrow::stream_of;
use crate::call::raise;
use crate::key_column::KeyColumn;

/// Those of a scan have their keys.
#[pyclass(frozen)]
pub struct Rows(pub PackedRows, pub Option<KeyColumn>);

/// A key column's name, type and keys.
type KeyParts<'py> = (String, String, Vec<Bound<'py, PyBytes>>);

impl Rows {
    pub fn to_record_batch(&self) -> Result<RecordBatch, Error> {
        let batch = self.0.to_record_batch()?;
        Ok(match &self.1 {
            None => keep_digits_in_pandas(batch, may_be_rounded),
            // All batches of a scan have one schema, which is told before their values are known.
            Some(key) => keep_digits_in_pandas(key.lead(&batch)?, |_| true),
        })
    }
}

#[derive(FromPyObject)]
enum Fill {
    Integer(i128),
    Float(f64),
}

#[pymethods]
impl Rows {
    /// From what `parts` gave. The object in Python keeps the origin.
    #[new]
    fn new(
        columns: &str,
        rows: Vec<Option<Bound<'_, PyBytes>>>,
        key: Option<KeyParts<'_>>,
    ) -> PyResult<Self> {
        let (shape, mut values) =
            (columns.parse::<Shape>().map_err(PyValueError::new_err)?, Values::default());
        values.reset(rows.len());
        for (position, row) in rows.iter().enumerate() {
            row.iter().for_each(|row| values.set(position, row.as_bytes()));
        }
        let key = key.map(|(name, kind, keys)| KeyColumn {
            name,
            kind,
            keys: keys.iter().map(|key| key.as_bytes()).collect(),
        });
        let origin = Origin::new(v1::Origin::default());
        Ok(Self(PackedRows { shape: shape.into(), rows: values, origin }, key))
    }

    /// The rows as they are stored, which takes no Arrow library on either side.
    fn parts(&self, python: Python<'_>) -> PyResult<Py<PyAny>> {
        let key = self.1.as_ref().map(|key| (&key.name, &key.kind, Vec::from_iter(key.keys.iter())));
        (self.0.shape.to_string(), Vec::from_iter(self.0.rows.iter()), key).into_py_any(python)
    }

    fn __len__(&self) -> usize {
        self.0.rows.len()
    }

    /// A byte for each key.
    fn found<'py>(&self, python: Python<'py>) -> Bound<'py, PyByteArray> {
        PyByteArray::new(python, &self.0.rows.iter().map(|row| row.is_some().into()).collect::<Vec<u8>>())
    }

    #[pyo3(signature = (_requested_schema = None, /))]
    fn __arrow_c_stream__<'py>(
        &self,
        python: Python<'py>,
        _requested_schema: Option<Py<PyAny>>,
    ) -> PyResult<Bound<'py, PyCapsule>> {
        let batch = python.detach(|| self.to_record_batch());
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
fn keep_digits_in_pandas(mut batch: RecordBatch, is_at_risk: fn(&ArrayRef) -> bool) -> RecordBatch {
    let columns = batch.schema_ref().fields().iter().zip(batch.columns()).filter_map(|(field, column)| {
        let (name, kind) = match field.data_type() {
            _ if !field.is_nullable() || !is_at_risk(column) => return None,
            DataType::Int64 => (field.name(), "Int64"),
            DataType::UInt64 => (field.name(), "UInt64"),
            _ => return None,
        };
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

fn may_be_rounded(column: &ArrayRef) -> bool {
    const MOST_EXACT: u64 = 1 << f64::MANTISSA_DIGITS;
    let (signed, unsigned) =
        (column.as_primitive_opt::<Int64Type>(), column.as_primitive_opt::<UInt64Type>());
    let sizes = signed.into_iter().flatten().flatten().map(i64::unsigned_abs);
    column.null_count() > 0 && sizes.chain(unsigned.into_iter().flatten().flatten()).any(|it| it > MOST_EXACT)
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
