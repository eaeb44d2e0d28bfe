//! Scans of one version: of its values, and of its typed rows.

use std::sync::{Arc, mpsc};

use arrow_array::RecordBatchIterator;
use arrow_schema::ArrowError;
use lockstep_client::{Error, ErrorKind, PackedRows, Transform};
use lockstep_proto::{Keys, Values};
use lockstep_read::Form;
use pyo3::IntoPyObjectExt;
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;
use tokio::sync::Mutex;

use crate::arrow::export;
use crate::call::{Call, Wake, raise, runtime};
use crate::fork::Owned;
use crate::handle::Place::{Embedded, Opened, Remote};
use crate::handle::{Handle, Pages, anywhere};
use crate::key_column::KeyColumn;
use crate::rows::Rows;

/// A page is about 256 KiB of the version, however little of each row is kept.
const PAGES_IN_BATCH: usize = 16;
const FORKED: &str = "a scan does not survive a fork; start it in this process";

type Shared<T> = Owned<Arc<Mutex<T>>>;

fn own<T>(scan: &Shared<T>) -> PyResult<Arc<Mutex<T>>> {
    scan.get().cloned().ok_or_else(|| PyRuntimeError::new_err(FORKED))
}

#[pyclass(frozen)]
pub struct Scan(Shared<Pages>);

impl Scan {
    pub fn new(handle: &Handle) -> Self {
        Self(Owned::new(Arc::new(handle.scan().into())))
    }
}

#[pymethods]
impl Scan {
    fn next_page(&self, python: Python<'_>, wake: Wake<'_>) -> PyResult<Call> {
        let scan = own(&self.0)?;
        Call::start(python, wake, async move { scan.lock().await.next_records().await }, |python, page| {
            let records = page.as_ref().map(|page| page.iter().map(|(key, value)| (&key[..], &value[..])));
            records.map(Vec::from_iter).into_py_any(python)
        })
    }
}

/// Batches of rows with their keys. There is at least one, so that a version with no rows has columns too.
pub struct Batches {
    handle: Arc<Handle>,
    /// Of rows from a folder, and otherwise of keys alone.
    pages: Pages,
    /// No rows, with the columns of all batches.
    empty: (PackedRows, KeyColumn),
    has_begun: bool,
}

impl Batches {
    /// The handle must be a snapshot.
    pub fn new(handle: Arc<Handle>, PackedRows { shape, origin, .. }: &PackedRows, key: KeyColumn) -> Self {
        // Nodes scan only values, so the rows are asked for by their keys.
        let no_value = Transform::new().bytes(0, Some(0));
        let pages = match &*handle {
            Remote(store) => Remote(store.clone().transform(no_value).scan()),
            Embedded(store) => Embedded(store.clone().transform(no_value).scan()),
            Opened(store) => Opened(store.scan(Form::Rows)),
        };
        let empty = PackedRows { shape: shape.clone(), rows: Values::default(), origin: origin.clone() };
        Self { handle, pages, empty: (empty, key), has_begun: false }
    }

    fn batch(&self, keys: Keys, rows: &Keys) -> Rows {
        let ((PackedRows { shape, origin, .. }, key), mut values) = (&self.empty, Values::default());
        values.reset(rows.len());
        values.reserve_bytes(rows.total_bytes());
        rows.iter().enumerate().for_each(|(position, row)| values.set(position, row));
        let rows = PackedRows { shape: shape.clone(), rows: values, origin: origin.clone() };
        Rows(rows, Some(KeyColumn { keys, ..key.clone() }))
    }

    pub async fn next(&mut self) -> Result<Option<Rows>, Error> {
        let (mut keys, mut rows, mut pages) = (Keys::default(), Keys::default(), 0);
        while pages < PAGES_IN_BATCH
            && let Some(records) = self.pages.next_records().await?
        {
            let page: Keys = records.iter().map(|(key, _)| key).collect();
            match &*self.handle {
                _ if page.is_empty() => continue,
                Opened(_) => records.iter().for_each(|(_, row)| rows.push(row)),
                handle => {
                    let found = anywhere!(handle, it => it.packed_rows(&page).await)?.rows;
                    let lost = || Error::new(ErrorKind::Unavailable, "a key that the scan gave has no row");
                    found.iter().try_for_each(|row| row.map(|row| rows.push(row)).ok_or_else(lost))?;
                }
            }
            keys.extend_from(&page);
            pages += 1;
            // A copy's pages never wait, and this thread serves all of the process's reads.
            tokio::task::yield_now().await;
        }
        let is_first = !std::mem::replace(&mut self.has_begun, true);
        Ok((is_first || pages > 0).then(|| self.batch(keys, &rows)))
    }
}

#[pyclass(frozen)]
pub struct RowScan(Shared<Batches>);

impl RowScan {
    pub fn new(batches: Batches) -> Self {
        Self(Owned::new(Arc::new(batches.into())))
    }
}

#[pymethods]
impl RowScan {
    fn next_rows(&self, python: Python<'_>, wake: Wake<'_>) -> PyResult<Call> {
        let scan = own(&self.0)?;
        Call::start(python, wake, async move { scan.lock().await.next().await }, |python, rows| {
            rows.into_py_any(python)
        })
    }

    /// Its consumer calls it from any thread, with the interpreter or without, so it never touches that.
    fn stream<'py>(&self, python: Python<'py>) -> PyResult<Bound<'py, PyCapsule>> {
        let scan = own(&self.0)?;
        let busy = |_| PyRuntimeError::new_err("the scan is being read already");
        let empty = scan.try_lock().map_err(busy)?.batch(Keys::default(), &Keys::default());
        let schema = empty.to_record_batch().map_err(|error| raise(python, &error))?.schema();
        let owned = Owned::new((scan, runtime(python)?));
        let next = move || {
            let (scan, runtime) = owned.get().ok_or_else(|| Error::new(ErrorKind::Invalid, FORKED))?;
            let (scan, (sender, receiver)) = (scan.clone(), mpsc::channel());
            runtime.spawn(async move { sender.send(scan.lock().await.next().await).is_ok() });
            let rows =
                receiver.recv().map_err(|_| Error::new(ErrorKind::Unavailable, "the scan broke off"))??;
            rows.map(|rows| rows.to_record_batch()).transpose()
        };
        // The C interface cannot carry a NUL in a message.
        let failed = |error: Error| ArrowError::ExternalError(error.to_string().replace('\0', "\\0").into());
        let batches = std::iter::from_fn(move || next().map_err(failed).transpose());
        export(python, Box::new(RecordBatchIterator::new(batches, schema)))
    }
}
