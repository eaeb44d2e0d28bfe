//! A handle on a store, in the cluster or embedded. Each read starts a [`Call`].

use std::path::PathBuf;
use std::sync::Arc;

use lockstep_client::{Error, Origin};
use lockstep_embedded::{Embed, EmbeddedStore, Options};
use pyo3::IntoPyObjectExt;
use pyo3::exceptions::{PyRuntimeError, PyTypeError};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyList};

use crate::call::{Call, Wake, duration, raise, runtime};
use crate::connected::Connected;
use crate::fork::{Local, Owned};
use crate::keys::{KeyList, with_key};
use crate::rows::Rows;

enum Either<R, E> {
    Remote(R),
    Embedded(E),
}
use Either::{Embedded, Remote};

type Handle = Either<lockstep_client::Store, EmbeddedStore>;

/// The two kinds have the same methods, and no trait.
macro_rules! either {
    ($either:expr, $it:ident => $call:expr) => {
        match $either {
            Remote($it) => $call,
            Embedded($it) => $call,
        }
    };
}

fn origin(origin: &Origin) -> (i64, &str, u64, bool) {
    (origin.version, &origin.digest, origin.epoch, origin.unconfirmed)
}

#[pyclass(frozen)]
pub struct Store(Arc<Connected>, Local<Arc<Handle>>);

impl Store {
    pub fn remote(connected: Arc<Connected>, store: lockstep_client::Store) -> Self {
        Self(connected, Local::new(Remote(store).into()))
    }

    #[inline]
    fn handle(&self, python: Python<'_>) -> PyResult<Arc<Handle>> {
        if let Some(own) = self.1.own(python) {
            return Ok(own);
        }
        let (client, runtime) = (self.0.get(python)?, runtime(python)?);
        let _entered = runtime.enter();
        self.1.get(python, |parents| {
            Ok(Arc::new(match &**parents.expect("a handle starts with a store") {
                Remote(store) => Remote(store.through(&client)),
                Embedded(store) => Embedded(store.through(&client)),
            }))
        })
    }

    fn embedded(&self, python: Python<'_>) -> PyResult<EmbeddedStore> {
        match &*self.handle(python)? {
            Embedded(store) => Ok(store.clone()),
            Remote(_) => Err(PyTypeError::new_err("this handle is not embedded")),
        }
    }

    fn read<T: Send + 'static, F: Future<Output = Result<T, Error>> + Send + 'static>(
        &self,
        python: Python<'_>,
        wake: Wake<'_>,
        work: impl FnOnce(Arc<Handle>) -> F,
        convert: impl FnOnce(Python<'_>, T) -> PyResult<Py<PyAny>> + Send + 'static,
    ) -> PyResult<Call> {
        let handle = self.handle(python)?;
        match *handle {
            Remote(_) => Call::start(python, wake, work(handle), convert),
            Embedded(_) => Call::start_here(python, wake, work(handle), convert),
        }
    }
}

#[pymethods]
impl Store {
    /// Waits. An embedded read keeps the interpreter, since letting go of it costs more than the lookup.
    #[pyo3(signature = (key, /))]
    fn value(&self, python: Python<'_>, key: &Bound<'_, PyAny>) -> PyResult<Option<Py<PyAny>>> {
        let (handle, to_object) =
            (self.handle(python)?, |value: &[u8]| PyBytes::new(python, value).into_any().unbind());
        with_key(key, |key| {
            if let Embedded(store) = &*handle
                && let Some(found) = store.get_here(key, to_object)
            {
                return found.map_err(|error| raise(python, &error));
            }
            let key = key.to_vec();
            let work = async move { either!(&*handle, it => it.get(key).await) };
            Call::start(python, None, work, |python, answer| answer.value.as_deref().into_py_any(python))?
                .wait(python)?
                .extract(python)
                .map_err(PyErr::from)
        })
    }

    fn batch_get(&self, python: Python<'_>, keys: &mut KeyList, wake: Wake<'_>) -> PyResult<Call> {
        let keys = std::mem::take(&mut keys.0);
        let work = |handle: Arc<Handle>| async move { either!(&*handle, it => it.batch_of(&keys).await) };
        self.read(python, wake, work, |python, batch| {
            (PyList::new(python, batch.values.iter())?, origin(&batch.origin)).into_py_any(python)
        })
    }

    fn rows(&self, python: Python<'_>, keys: &mut KeyList, wake: Wake<'_>) -> PyResult<Call> {
        let keys = std::mem::take(&mut keys.0);
        let work = |handle: Arc<Handle>| async move { either!(&*handle, it => it.packed_rows(&keys).await) };
        self.read(python, wake, work, |python, rows| {
            let from = rows.origin.clone();
            (Rows(rows), origin(&from)).into_py_any(python)
        })
    }

    fn describe(&self, python: Python<'_>, wake: Wake<'_>) -> PyResult<Call> {
        let work = |handle: Arc<Handle>| async move { either!(&*handle, it => it.describe().await) };
        self.read(python, wake, work, |python, found| {
            let sizes = (found.records, found.bytes, found.partitions, found.replicas);
            (
                origin(&found.origin),
                sizes,
                &found.content_type,
                &found.schema,
                &found.versions,
                &found.columns,
            )
                .into_py_any(python)
        })
    }

    fn snapshot(&self, python: Python<'_>, wake: Wake<'_>) -> PyResult<Call> {
        let connected = self.0.clone();
        let work = |handle: Arc<Handle>| async move {
            match &*handle {
                Remote(store) => store.snapshot().await.map(Remote),
                Embedded(store) => store.snapshot().await.map(Embedded),
            }
        };
        self.read(python, wake, work, |python, pinned| {
            Self(connected, Local::new(pinned.into())).into_py_any(python)
        })
    }

    fn scan(&self, python: Python<'_>) -> PyResult<Scan> {
        let scan = match &*self.handle(python)? {
            Remote(store) => Remote(store.scan()),
            Embedded(store) => Embedded(store.scan()),
        };
        Ok(Scan(Owned::new(Arc::new(scan.into()))))
    }

    fn embed(
        &self,
        python: Python<'_>,
        folder: PathBuf,
        max_staleness: Option<f64>,
        max_bytes: Option<u64>,
    ) -> PyResult<Self> {
        let Remote(store) = &*self.handle(python)? else {
            return Err(PyTypeError::new_err("this handle is embedded already"));
        };
        let options = max_bytes.into_iter().fold(Options::default(), Options::max_bytes);
        let options =
            max_staleness.map(duration).transpose()?.into_iter().fold(options, Options::max_staleness);
        let runtime = runtime(python)?;
        let _entered = runtime.enter();
        let embedded = store.embed_with(folder, options).map_err(|error| raise(python, &error))?;
        Ok(Self(self.0.clone(), Local::new(Embedded(embedded).into())))
    }

    fn wait_until_local(&self, python: Python<'_>, seconds: f64, wake: Wake<'_>) -> PyResult<Call> {
        let (store, limit) = (self.embedded(python)?, duration(seconds)?);
        Call::start(python, wake, async move { store.wait_until_local(limit).await }, |python, ()| {
            Ok(python.None())
        })
    }

    fn status(&self, python: Python<'_>) -> PyResult<Py<PyAny>> {
        let status = self.embedded(python)?.status();
        let staleness = status.staleness.map(|staleness| staleness.as_secs_f64());
        (
            status.origin.as_ref().map(origin),
            status.is_local,
            status.serving_version,
            staleness,
            &status.trouble,
        )
            .into_py_any(python)
    }
}

#[pyclass(frozen)]
pub struct Scan(Owned<Arc<tokio::sync::Mutex<Either<lockstep_client::Scan, lockstep_embedded::Scan>>>>);

#[pymethods]
impl Scan {
    fn next_page(&self, python: Python<'_>, wake: Wake<'_>) -> PyResult<Call> {
        let forked = || PyRuntimeError::new_err("a scan does not survive a fork; start it in this process");
        let scan = self.0.get().ok_or_else(forked)?.clone();
        let work = async move { either!(&mut *scan.lock().await, it => it.next_page().await) };
        Call::start(python, wake, work, |python, page| {
            let records =
                page.as_ref().map(|page| page.records.iter().map(|(key, value)| (&key[..], &value[..])));
            records.map(Vec::from_iter).into_py_any(python)
        })
    }
}
