//! The Rust client. Each read starts a [`Call`].

use std::sync::Arc;
use std::time::Duration;

use lockstep_client::{Builder, Origin, Transform};
use pyo3::IntoPyObjectExt;
use pyo3::exceptions::{PyRuntimeError, PyValueError};
use pyo3::prelude::*;

use crate::call::{Bell, Call, Wake, raise, runtime};
use crate::fork::{Local, Owned};
use crate::keys::KeyList;
use crate::rows::Rows;

/// An offset and a limit.
type Range = Option<(u64, Option<u64>)>;

fn origin(origin: &Origin) -> (i64, &str, u64, bool) {
    (origin.version, &origin.digest, origin.epoch, origin.unconfirmed)
}

fn duration(seconds: f64) -> PyResult<Duration> {
    Duration::try_from_secs_f64(seconds)
        .map_err(|_| PyValueError::new_err("a timeout is a number of seconds"))
}

/// A forked child connects anew, and goes on from the epochs that its parent had seen.
struct Connected {
    builder: Builder,
    client: Local<lockstep_client::Client>,
}

impl Connected {
    fn get(&self, python: Python<'_>) -> PyResult<lockstep_client::Client> {
        let runtime = runtime(python)?;
        let connect = |parents: Option<&lockstep_client::Client>| {
            let _entered = runtime.enter();
            let client = self.builder.clone().connect_lazily();
            client.inspect(|client| parents.into_iter().for_each(|parents| client.continue_from(parents)))
        };
        self.client.get(python, connect).map_err(|error| raise(python, &error))
    }
}

#[pyclass(frozen)]
struct Client(Arc<Connected>);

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
        let builder = lockstep_client::Client::builder(address).direct(direct).timeout(duration(timeout)?);
        let builder = token.into_iter().fold(builder, Builder::token);
        let builder = tls.into_iter().fold(builder, |builder, (authority, name)| {
            name.into_iter().fold(builder.ca_certificate(authority), Builder::server_name)
        });
        let connected =
            Connected { builder: zone.into_iter().fold(builder, Builder::zone), client: Local::empty() };
        connected.get(python).map(|_| Self(connected.into()))
    }

    fn store(&self, python: Python<'_>, name: &str, reading: Reading) -> PyResult<Store> {
        use lockstep_client::Store as Handle;
        let Reading { version, min_epoch, fields, items, byte_range, timeout } = reading;
        let mut store = min_epoch.into_iter().fold(self.0.get(python)?.store(name), Handle::min_epoch);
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
        Ok(Store(self.0.clone(), Local::new(store.into())))
    }

    fn stores(&self, python: Python<'_>, wake: Wake<'_>) -> PyResult<Call> {
        let client = self.0.get(python)?;
        Call::start(python, wake, async move { client.stores().await }, |python, names| {
            names.into_py_any(python)
        })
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
struct Store(Arc<Connected>, Local<Arc<lockstep_client::Store>>);

impl Store {
    fn handle(&self, python: Python<'_>) -> PyResult<Arc<lockstep_client::Store>> {
        let client = self.0.get(python)?;
        self.1
            .get(python, |parents| Ok(parents.expect("a handle starts with a store").through(&client).into()))
    }
}

#[pymethods]
impl Store {
    fn batch_get(&self, python: Python<'_>, keys: &mut KeyList, wake: Wake<'_>) -> PyResult<Call> {
        let (store, keys) = (self.handle(python)?, std::mem::take(&mut keys.0));
        Call::start(python, wake, async move { store.batch_get(keys.iter()).await }, |python, batch| {
            (batch.values.iter().collect::<Vec<_>>(), origin(&batch.origin)).into_py_any(python)
        })
    }

    fn rows(&self, python: Python<'_>, keys: &mut KeyList, wake: Wake<'_>) -> PyResult<Call> {
        let (store, keys) = (self.handle(python)?, std::mem::take(&mut keys.0));
        Call::start(python, wake, async move { store.packed_rows(&keys).await }, |python, rows| {
            let from = rows.origin.clone();
            (Rows(rows), origin(&from)).into_py_any(python)
        })
    }

    fn describe(&self, python: Python<'_>, wake: Wake<'_>) -> PyResult<Call> {
        let store = self.handle(python)?;
        Call::start(python, wake, async move { store.describe().await }, |python, found| {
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
        let (connected, store) = (self.0.clone(), self.handle(python)?);
        Call::start(python, wake, async move { store.snapshot().await }, move |python, pinned| {
            Self(connected, Local::new(pinned.into())).into_py_any(python)
        })
    }

    fn scan(&self, python: Python<'_>) -> PyResult<Scan> {
        Ok(Scan(Owned::new(Arc::new(self.handle(python)?.scan().into()))))
    }
}

#[pyclass(frozen)]
struct Scan(Owned<Arc<tokio::sync::Mutex<lockstep_client::Scan>>>);

#[pymethods]
impl Scan {
    fn next_page(&self, python: Python<'_>, wake: Wake<'_>) -> PyResult<Call> {
        let forked = || PyRuntimeError::new_err("a scan does not survive a fork; start it in this process");
        let scan = self.0.get().ok_or_else(forked)?.clone();
        Call::start(python, wake, async move { scan.lock().await.next_page().await }, |python, page| {
            let records =
                page.as_ref().map(|page| page.records.iter().map(|(key, value)| (&key[..], &value[..])));
            records.map(Vec::from_iter).into_py_any(python)
        })
    }
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<Bell>()?;
    module.add_class::<Call>()?;
    module.add_class::<Client>()?;
    module.add_class::<KeyList>()?;
    module.add_class::<Rows>()?;
    module.add_class::<Store>()?;
    module.add_class::<Scan>()
}
