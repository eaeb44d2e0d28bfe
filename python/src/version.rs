//! The rows of a finished version, for a build that starts from them.

use std::sync::mpsc::{self, Receiver};

use arrow_array::RecordBatch;
use lockstep_builder::{Error, Options, Version};
use lockstep_shelf::Mutex;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::arrow::stream_of;
use crate::build::failed;

/// Only the last is `None` or an error, so a reader that has died is not taken for the end.
type Part = Result<Option<RecordBatch>, Error>;

#[pyclass(frozen)]
pub struct VersionRows {
    #[pyo3(get)]
    digest: String,
    parts: Mutex<Receiver<Part>>,
}

#[pymethods]
impl VersionRows {
    /// A thread reads one batch ahead, and ends when this object goes.
    #[new]
    fn new(python: Python<'_>, url: &str, key_column: String) -> PyResult<Self> {
        let version = python.detach(|| Version::open(url, &Options::default().access)).map_err(failed)?;
        let (digest, (sender, parts)) = (version.manifest().digest().into(), mpsc::sync_channel(0));
        std::thread::spawn(move || {
            let mut records = version.records();
            loop {
                let part = records.next_rows(&key_column);
                let is_last = !matches!(part, Ok(Some(_)));
                if sender.send(part).is_err() || is_last {
                    break;
                }
            }
        });
        Ok(Self { digest, parts: Mutex::new(parts) })
    }

    fn next_batch(&self, python: Python<'_>) -> PyResult<Option<Batch>> {
        let part = python.detach(|| self.parts.lock().recv());
        Ok(part.map_err(failed)?.map_err(failed)?.map(Batch))
    }
}

#[pyclass(frozen)]
struct Batch(RecordBatch);

#[pymethods]
impl Batch {
    #[pyo3(signature = (_requested_schema = None, /))]
    fn __arrow_c_stream__<'py>(
        &self,
        python: Python<'py>,
        _requested_schema: Option<Py<PyAny>>,
    ) -> PyResult<Bound<'py, PyCapsule>> {
        stream_of(python, self.0.clone())
    }
}
