//! A handle on a store: in the cluster, embedded, or in a built folder. Each read starts a [`Call`].

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use lockstep_client::internal::{self, Seen};
use lockstep_client::{Error, ErrorKind, Origin};
use lockstep_embedded::{Embed, EmbeddedStore, Options};
use lockstep_proto::v1;
use lockstep_storage::{Access, Location};
use pyo3::IntoPyObjectExt;
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyList};

use crate::call::{Call, Wake, duration, raise, runtime};
use crate::connected::Connected;
use crate::fork::Local;
use crate::handle::Place::{Embedded, Opened, Remote};
use crate::handle::{Handle, anywhere};
use crate::key_column::KeyColumn;
use crate::keys::{KeyList, with_key};
use crate::opened::{self, as_read_error};
use crate::reading::Reading;
use crate::rows::Rows;
use crate::scan::{Batches, RowScan, Scan};

fn origin(origin: &Origin) -> (i64, &str, u64, bool) {
    (origin.version, &origin.digest, origin.epoch, origin.unconfirmed)
}

/// So that it means the same after a change of folder, and in another process.
#[pyfunction]
pub fn absolute_url(python: Python<'_>, url: &str) -> PyResult<String> {
    Location::parse(url).map(|it| it.to_string()).map_err(|error| raise(python, &as_read_error(error)))
}

/// A built folder has no client.
#[pyclass(frozen)]
pub struct Store(Option<Arc<Connected>>, Local<Arc<Handle>>);

impl Store {
    pub fn remote(connected: Arc<Connected>, store: lockstep_client::Store) -> Self {
        Self(Some(connected), Local::new(Remote(store).into()))
    }

    fn with(&self, handle: Handle) -> Self {
        Self(self.0.clone(), Local::new(handle.into()))
    }

    #[inline]
    fn handle(&self, python: Python<'_>) -> PyResult<Arc<Handle>> {
        if let Some(own) = self.1.own(python) {
            return Ok(own);
        }
        let (client, runtime) = (self.0.as_ref().map(|it| it.get(python)).transpose()?, runtime(python)?);
        let client = || client.as_ref().expect("a cluster's store has a client");
        let _entered = runtime.enter();
        self.1.get(python, |parents| {
            Ok(Arc::new(match &**parents.expect("a handle starts with a store") {
                Remote(store) => Remote(store.through(client())),
                Embedded(store) => Embedded(store.through(client())),
                Opened(store) => Opened(store.anew()),
            }))
        })
    }

    fn embedded(&self, python: Python<'_>) -> PyResult<EmbeddedStore> {
        match &*self.handle(python)? {
            Embedded(store) => Ok(store.clone()),
            _ => Err(PyTypeError::new_err("this handle is not embedded")),
        }
    }

    fn in_cluster(&self, python: Python<'_>) -> PyResult<lockstep_client::Store> {
        match &*self.handle(python)? {
            Remote(store) => Ok(store.clone()),
            _ => Err(PyTypeError::new_err("this handle is embedded already")),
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
            Embedded(_) | Opened(_) => Call::start_here(python, wake, work(handle), convert),
        }
    }
}

#[pymethods]
impl Store {
    /// Nothing is read yet.
    #[staticmethod]
    fn open(
        python: Python<'_>,
        url: String,
        storage_options: BTreeMap<String, String>,
        digest: Option<String>,
        reading: Reading,
    ) -> PyResult<Self> {
        let invalid = |message| raise(python, &Error::new(ErrorKind::Invalid, message));
        let access = Access::from_env().with_options(&storage_options).map_err(invalid)?;
        let opened = opened::Opened::new(url, access, digest, reading.into_transform());
        Ok(Self(None, Local::new(Opened(opened).into())))
    }

    /// A snapshot that another process took, of the copy in `folder` if there is one.
    fn pinned(
        &self,
        python: Python<'_>,
        origin: (i64, String, u64, bool),
        folder: Option<PathBuf>,
    ) -> PyResult<Self> {
        let (store, (version, digest, epoch, unconfirmed)) = (self.in_cluster(python)?, origin);
        let Some(folder) = folder else { return Ok(self.with(Remote(internal::pinned(&store, &digest)))) };
        let origin = Origin::new(v1::Origin { version, digest, epoch, unconfirmed, cluster: 0 });
        Ok(self.with(Embedded(EmbeddedStore::snapshot_in(&folder, &store, origin))))
    }

    /// The cluster and the latest epoch that was read from it; `None` for a handle that stays on one version.
    fn seen(&self, python: Python<'_>) -> PyResult<Option<(u64, u64)>> {
        let seen = match &*self.handle(python)? {
            Remote(store) => internal::lowest_epochs(store).map(|(_, seen)| seen),
            Embedded(store) => store.seen(),
            Opened(_) => None,
        };
        Ok(seen.map(|Seen { cluster, epoch }| (cluster, epoch)))
    }

    /// Goes on from what another process has seen.
    fn note(&self, python: Python<'_>, cluster: u64, epoch: u64) -> PyResult<()> {
        match &*self.handle(python)? {
            Remote(store) => internal::note(store, Seen { cluster, epoch }),
            Embedded(store) => store.note_seen(Seen { cluster, epoch }),
            Opened(_) => {}
        }
        Ok(())
    }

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
            let work = |handle: Arc<Handle>| async move { anywhere!(&*handle, it => it.get(key).await) };
            self.read(python, None, work, |python, answer| answer.value.as_deref().into_py_any(python))?
                .wait(python)?
                .extract(python)
                .map_err(PyErr::from)
        })
    }

    fn batch_get(&self, python: Python<'_>, keys: &mut KeyList, wake: Wake<'_>) -> PyResult<Call> {
        let keys = std::mem::take(&mut keys.0);
        let work = |handle: Arc<Handle>| async move { anywhere!(&*handle, it => it.batch_of(&keys).await) };
        self.read(python, wake, work, |python, batch| {
            (PyList::new(python, batch.values.iter())?, origin(&batch.origin)).into_py_any(python)
        })
    }

    fn rows(&self, python: Python<'_>, keys: &mut KeyList, wake: Wake<'_>) -> PyResult<Call> {
        let keys = std::mem::take(&mut keys.0);
        let work =
            |handle: Arc<Handle>| async move { anywhere!(&*handle, it => it.packed_rows(&keys).await) };
        self.read(python, wake, work, |python, rows| {
            let from = rows.origin.clone();
            (Rows(rows, None), origin(&from)).into_py_any(python)
        })
    }

    fn describe(&self, python: Python<'_>, wake: Wake<'_>) -> PyResult<Call> {
        let work = |handle: Arc<Handle>| async move { anywhere!(&*handle, it => it.describe().await) };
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
        let work = |handle: Arc<Handle>| async move { handle.snapshot().await };
        self.read(python, wake, work, |python, (pinned, from)| {
            (Self(connected, Local::new(pinned.into())), origin(&from)).into_py_any(python)
        })
    }

    fn scan(&self, python: Python<'_>) -> PyResult<Scan> {
        Ok(Scan::new(&*self.handle(python)?))
    }

    /// Of a snapshot, whose columns `like` has.
    fn scan_rows(&self, python: Python<'_>, like: &Rows, key: String, key_type: String) -> PyResult<RowScan> {
        let key = KeyColumn::beside(&like.0.shape, key, key_type).map_err(|error| raise(python, &error))?;
        Ok(RowScan::new(Batches::new(self.handle(python)?, &like.0, key)))
    }

    fn embed(
        &self,
        python: Python<'_>,
        folder: PathBuf,
        max_staleness: Option<f64>,
        max_bytes: Option<u64>,
    ) -> PyResult<Self> {
        let store = self.in_cluster(python)?;
        let options = max_bytes.into_iter().fold(Options::default(), Options::max_bytes);
        let options =
            max_staleness.map(duration).transpose()?.into_iter().fold(options, Options::max_staleness);
        let runtime = runtime(python)?;
        let _entered = runtime.enter();
        let embedded = store.embed_with(folder, options).map_err(|error| raise(python, &error))?;
        Ok(self.with(Embedded(embedded)))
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
