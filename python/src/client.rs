//! The Rust client. Each method starts a [`Call`], which Python either waits for or awaits.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use lockstep_client::{Error, Origin, Transform};
use pyo3::IntoPyObjectExt;
use pyo3::exceptions::{PyRuntimeError, PyValueError};
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use tokio::runtime::Runtime;
use tokio::task::AbortHandle;

const SIGNAL_CHECK: Duration = Duration::from_millis(100);

/// Turns an answer into Python objects, on the thread that asks for it.
type Outcome = Box<dyn FnOnce(Python<'_>) -> PyResult<Py<PyAny>> + Send>;
/// An offset and a limit.
type Range = Option<(u64, Option<u64>)>;

/// The threads of the process that made a client. A forked child has none of them.
#[derive(Clone, Copy)]
struct Threads {
    process: u32,
    runtime: &'static Runtime,
}

impl Threads {
    fn current() -> PyResult<Self> {
        static CURRENT: Mutex<Option<Threads>> = Mutex::new(None);
        let (mut current, process) =
            (CURRENT.lock().unwrap_or_else(PoisonError::into_inner), std::process::id());
        if let Some(threads) = current.filter(|threads| threads.process == process) {
            return Ok(threads);
        }
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?;
        Ok(*current.insert(Self { process, runtime: Box::leak(Box::new(runtime)) }))
    }

    fn start<T: Send + 'static>(
        self,
        wake: Option<Py<PyAny>>,
        work: impl Future<Output = Result<T, Error>> + Send + 'static,
        convert: impl FnOnce(Python<'_>, T) -> PyResult<Py<PyAny>> + Send + 'static,
    ) -> PyResult<Call> {
        if self.process != std::process::id() {
            return Err(PyRuntimeError::new_err(
                "a client does not survive a fork; make a new one in this process",
            ));
        }
        let (sender, receiver) = mpsc::channel::<Outcome>();
        let task = self.runtime.spawn(async move {
            let answer = work.await;
            let _ = sender
                .send(Box::new(|python| convert(python, answer.map_err(|error| raise(python, &error))?)));
            if let Some(wake) = wake {
                // This waits for the interpreter, and fails only when the event loop has closed.
                tokio::task::spawn_blocking(move || Python::try_attach(|python| drop(wake.call0(python))));
            }
        });
        Ok(Call { outcome: Mutex::new(receiver), task: task.abort_handle() })
    }
}

fn raise(python: Python<'_>, error: &Error) -> PyErr {
    let arguments = (format!("{:?}", error.kind()), error.to_string());
    let made = python.import("lockstep._errors").and_then(|errors| errors.call_method1("make", arguments));
    made.map_or_else(|failure| failure, PyErr::from_value)
}

fn origin(origin: &Origin) -> (i64, &str, u64, bool) {
    (origin.version, &origin.digest, origin.epoch, origin.unconfirmed)
}

fn duration(seconds: f64) -> PyResult<Duration> {
    Duration::try_from_secs_f64(seconds)
        .map_err(|_| PyValueError::new_err("a timeout is a number of seconds"))
}

#[pyclass(frozen)]
struct Call {
    outcome: Mutex<mpsc::Receiver<Outcome>>,
    task: AbortHandle,
}

#[pymethods]
impl Call {
    fn wait(&self, python: Python<'_>) -> PyResult<Py<PyAny>> {
        let receive =
            || self.outcome.lock().unwrap_or_else(PoisonError::into_inner).recv_timeout(SIGNAL_CHECK);
        loop {
            match python.detach(receive) {
                Ok(outcome) => return outcome(python),
                Err(RecvTimeoutError::Timeout) => python.check_signals().inspect_err(|_| self.cancel())?,
                Err(RecvTimeoutError::Disconnected) => {
                    return Err(PyRuntimeError::new_err("the call is over"));
                }
            }
        }
    }

    fn cancel(&self) {
        self.task.abort();
    }
}

#[pyclass(frozen)]
struct Client(Threads, lockstep_client::Client);

#[pymethods]
impl Client {
    #[new]
    fn new(
        python: Python<'_>,
        address: String,
        token: Option<String>,
        tls: Option<(String, Option<String>)>,
        zone: Option<String>,
        direct: bool,
        timeout: f64,
    ) -> PyResult<Self> {
        use lockstep_client::Builder;
        let builder = lockstep_client::Client::builder(address).direct(direct).timeout(duration(timeout)?);
        let builder = token.into_iter().fold(builder, Builder::token);
        let builder = tls.into_iter().fold(builder, |builder, (authority, name)| {
            name.into_iter().fold(builder.ca_certificate(authority), Builder::server_name)
        });
        let builder = zone.into_iter().fold(builder, Builder::zone);
        let threads = Threads::current()?;
        let _entered = threads.runtime.enter();
        Ok(Self(threads, builder.connect_lazily().map_err(|error| raise(python, &error))?))
    }

    fn store(&self, name: &str, reading: Reading) -> PyResult<Store> {
        use lockstep_client::Store as Handle;
        let Reading { version, min_epoch, fields, items, byte_range, timeout } = reading;
        let mut store = min_epoch.into_iter().fold(self.1.store(name), Handle::min_epoch);
        store = version.into_iter().fold(store, Handle::version);
        store = timeout.map(duration).transpose()?.into_iter().fold(store, Handle::timeout);
        if !fields.is_empty() || items.is_some() || byte_range.is_some() {
            let transform = Transform::new().fields(fields);
            let transform =
                items.into_iter().fold(transform, |all, (offset, limit)| all.items(offset, limit));
            store = store.transform(
                byte_range.into_iter().fold(transform, |all, (offset, limit)| all.bytes(offset, limit)),
            );
        }
        Ok(Store(self.0, store))
    }

    fn stores(&self, wake: Option<Py<PyAny>>) -> PyResult<Call> {
        let client = self.1.clone();
        self.0.start(wake, async move { client.stores().await }, |python, names| names.into_py_any(python))
    }
}

/// `lockstep._client.Reading`.
#[derive(FromPyObject)]
struct Reading {
    version: Option<i64>,
    min_epoch: Option<u64>,
    fields: Vec<String>,
    items: Range,
    byte_range: Range,
    timeout: Option<f64>,
}

#[pyclass(frozen)]
struct Store(Threads, lockstep_client::Store);

#[pymethods]
impl Store {
    fn batch_get(&self, keys: Vec<PyBackedBytes>, wake: Option<Py<PyAny>>) -> PyResult<Call> {
        let (store, keys): (_, Vec<Vec<u8>>) =
            (self.1.clone(), keys.iter().map(|key| key.to_vec()).collect());
        self.0.start(wake, async move { store.batch_get(keys).await }, |python, batch| {
            (batch.values.iter().collect::<Vec<_>>(), origin(&batch.origin)).into_py_any(python)
        })
    }

    fn describe(&self, wake: Option<Py<PyAny>>) -> PyResult<Call> {
        let store = self.1.clone();
        self.0.start(wake, async move { store.describe().await }, |python, found| {
            let sizes = (found.records, found.bytes, found.partitions, found.replicas);
            (origin(&found.origin), sizes, &found.content_type, &found.schema, &found.versions)
                .into_py_any(python)
        })
    }

    fn snapshot(&self, wake: Option<Py<PyAny>>) -> PyResult<Call> {
        let (threads, store) = (self.0, self.1.clone());
        threads.start(wake, async move { store.snapshot().await }, move |python, pinned| {
            Self(threads, pinned).into_py_any(python)
        })
    }

    fn scan(&self) -> Scan {
        Scan(self.0, Arc::new(self.1.scan().into()))
    }
}

#[pyclass(frozen)]
struct Scan(Threads, Arc<tokio::sync::Mutex<lockstep_client::Scan>>);

#[pymethods]
impl Scan {
    fn next_page(&self, wake: Option<Py<PyAny>>) -> PyResult<Call> {
        let scan = self.1.clone();
        self.0.start(wake, async move { scan.lock().await.next_page().await }, |python, page| {
            let records =
                page.as_ref().map(|page| page.records.iter().map(|(key, value)| (&key[..], &value[..])));
            records.map(Vec::from_iter).into_py_any(python)
        })
    }
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<Call>()?;
    module.add_class::<Client>()?;
    module.add_class::<Store>()?;
    module.add_class::<Scan>()
}
