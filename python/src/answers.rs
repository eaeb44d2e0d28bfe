//! Answers as the tuples that `lockstep._answers` makes its objects from.

use lockstep_client::{Batch, Description, Origin, PackedRows, Top};
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::types::PyList;

use crate::rows::Rows;

pub fn origin(origin: &Origin) -> (i64, &str, u64, bool) {
    (origin.version, &origin.digest, origin.epoch, origin.unconfirmed)
}

pub fn batch(python: Python<'_>, batch: Batch) -> PyResult<Py<PyAny>> {
    (PyList::new(python, batch.values.iter())?, origin(&batch.origin)).into_py_any(python)
}

pub fn rows(python: Python<'_>, rows: PackedRows) -> PyResult<Py<PyAny>> {
    let from = rows.origin.clone();
    (Rows(rows, None), origin(&from)).into_py_any(python)
}

pub fn top(python: Python<'_>, top: Top) -> PyResult<Py<PyAny>> {
    (&top.positions, &top.scores, origin(&top.origin)).into_py_any(python)
}

pub fn description(python: Python<'_>, found: Description) -> PyResult<Py<PyAny>> {
    let sizes = (found.records, found.bytes, found.partitions, found.replicas);
    let kept = Vec::from_iter(found.kept.iter().map(|kept| (kept.version, &kept.state, &kept.channels)));
    let Description { content_type, schema, versions, columns, tables, .. } = &found;
    (origin(&found.origin), sizes, content_type, schema, versions, columns, tables, kept).into_py_any(python)
}
