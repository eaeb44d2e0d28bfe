//! A handle on a store: in the cluster, embedded, or in a built folder. Each read starts a [`Call`].

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use lockstep_client::internal::{self, Seen};
use lockstep_client::{Error, ErrorKind, Origin, Transform};
use lockstep_embedded::{Embed, EmbeddedStore, Options};
use lockstep_proto::{Ranking, v1};
use lockstep_storage::{Access, Location};
use pyo3::IntoPyObjectExt;
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::PyBytes;

use crate::answers::{self, origin};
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

/// So that it means the same after a change of folder, and in another process.
#[pyfunction]
pub fn absolute_url(python: Python<'_>, url: &str) -> PyResult<String> {
    Location::parse(url).map(|it| it.to_string()).map_err(|error| raise(python, &as_read_error(error)))
}

#[pyclass(frozen)]
pub struct Store {
    /// A built folder has no client.
    connected: Option<Arc<Connected>>,
    local: Local<Arc<Handle>>,
    /// A forked child makes a table's handle again from this, so that a store's tables go on sharing one copy.
    table_of: Option<TableOf>,
}

struct TableOf {
    store: Py<Store>,
    name: String,
    part: Option<Transform>,
}

impl TableOf {
    fn make(&self, python: Python<'_>) -> PyResult<Arc<Handle>> {
        let table = self.store.get().handle(python)?.table(&self.name, self.part.clone());
        table
            .map(Arc::new)
            .ok_or_else(|| PyTypeError::new_err("a built folder is one table; open each table's folder"))
    }
}

impl Store {
    pub fn new(connected: Option<Arc<Connected>>, handle: Handle) -> Self {
        Self { connected, local: Local::new(handle.into()), table_of: None }
    }

    fn with(&self, handle: Handle) -> Self {
        Self::new(self.connected.clone(), handle)
    }

    #[inline]
    pub fn handle(&self, python: Python<'_>) -> PyResult<Arc<Handle>> {
        self.local.own(python).map_or_else(|| self.handle_after_fork(python), Ok)
    }

    #[cold]
    fn handle_after_fork(&self, python: Python<'_>) -> PyResult<Arc<Handle>> {
        if let Some(table_of) = &self.table_of {
            let table = table_of.make(python)?;
            return self.local.get(python, |_| Ok(table));
        }
        let (client, runtime) =
            (self.connected.as_ref().map(|it| it.get(python)).transpose()?, runtime(python)?);
        let client = || client.as_ref().expect("a cluster's store has a client");
        let _entered = runtime.enter();
        self.local.get(python, |parents| {
            Ok(Arc::new(match &**parents.expect("a handle starts with a store") {
                Remote(store) => Remote(store.through(client())),
                Embedded(store) => Embedded(store.through(client())),
                Opened(store) => Opened(store.anew()),
            }))
        })
    }

    fn embedded(&self, python: Python<'_>) -> PyResult<EmbeddedStore> {
        self.handle(python)?
            .embedded()
            .cloned()
            .ok_or_else(|| PyTypeError::new_err("this handle is not embedded"))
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
        Ok(Self::new(None, Opened(opened)))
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
        Ok(self.handle(python)?.seen().map(|Seen { cluster, epoch }| (cluster, epoch)))
    }

    /// Goes on from what another process has seen.
    fn note(&self, python: Python<'_>, cluster: u64, epoch: u64) -> PyResult<()> {
        self.handle(python).map(|handle| handle.note(Seen { cluster, epoch }))
    }

    /// Of `reading`, only the part of each value counts.
    fn table(this: Py<Self>, python: Python<'_>, name: String, reading: Reading) -> PyResult<Self> {
        let connected = this.get().connected.clone();
        let table_of = TableOf { store: this, name, part: reading.into_part() };
        Ok(Self { connected, local: Local::new(table_of.make(python)?), table_of: Some(table_of) })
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
        self.read(python, wake, work, answers::batch)
    }

    fn rows(&self, python: Python<'_>, keys: &mut KeyList, wake: Wake<'_>) -> PyResult<Call> {
        let keys = std::mem::take(&mut keys.0);
        let work =
            |handle: Arc<Handle>| async move { anywhere!(&*handle, it => it.packed_rows(&keys).await) };
        self.read(python, wake, work, answers::rows)
    }

    /// Takes the vector, the field, k and the metric.
    fn top(
        &self,
        python: Python<'_>,
        keys: &mut KeyList,
        ranking: (Vec<f32>, String, usize, String),
        wake: Wake<'_>,
    ) -> PyResult<Call> {
        let (keys, (vector, field, count, metric)) = (std::mem::take(&mut keys.0), ranking);
        let metric = metric.parse().map_err(|status| raise(python, &Error::from_status(&status)))?;
        let ranking = Ranking::new(&vector, &field, Some(count), metric);
        let work =
            |handle: Arc<Handle>| async move { anywhere!(&*handle, it => it.top_of(&keys, &ranking).await) };
        self.read(python, wake, work, answers::top)
    }

    fn describe(&self, python: Python<'_>, wake: Wake<'_>) -> PyResult<Call> {
        let work = |handle: Arc<Handle>| async move { anywhere!(&*handle, it => it.describe().await) };
        self.read(python, wake, work, answers::description)
    }

    fn snapshot(&self, python: Python<'_>, wake: Wake<'_>) -> PyResult<Call> {
        let connected = self.connected.clone();
        let work = |handle: Arc<Handle>| async move { handle.snapshot().await };
        self.read(python, wake, work, |python, (pinned, from)| {
            (Self::new(connected, pinned), origin(&from)).into_py_any(python)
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
        tables: Option<Vec<String>>,
    ) -> PyResult<Self> {
        let store = self.in_cluster(python)?;
        let options = max_bytes.into_iter().fold(Options::default(), Options::max_bytes);
        let options =
            max_staleness.map(duration).transpose()?.into_iter().fold(options, Options::max_staleness);
        let runtime = runtime(python)?;
        let _entered = runtime.enter();
        let embedded = match tables {
            Some(tables) => store.embed_tables(folder, tables, options),
            None => store.embed_with(folder, options),
        };
        Ok(self.with(Embedded(embedded.map_err(|error| raise(python, &error))?)))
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
