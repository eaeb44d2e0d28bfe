//! A client, which makes handles on stores.

use std::sync::Arc;

use lockstep_client::{Builder, Transform};
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;

use crate::call::{Call, Wake, duration};
use crate::connected::Connected;
use crate::store::Store;

/// An offset and a limit.
type Range = Option<(u64, Option<u64>)>;

#[pyclass(frozen)]
pub struct Client(Arc<Connected>);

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
        let connected = Connected::new(zone.into_iter().fold(builder, Builder::zone));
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
        Ok(Store::remote(self.0.clone(), store))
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
