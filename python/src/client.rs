//! A client, which makes handles on stores.

use std::sync::Arc;

use lockstep_client::Builder;
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;

use crate::call::{Call, Wake, duration};
use crate::connected::Connected;
use crate::reading::Reading;
use crate::store::Store;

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
        Ok(Store::remote(self.0.clone(), reading.apply(self.0.get(python)?.store(name))?))
    }

    fn stores(&self, python: Python<'_>, wake: Wake<'_>) -> PyResult<Call> {
        let client = self.0.get(python)?;
        Call::start(python, wake, async move { client.stores().await }, |python, names| {
            names.into_py_any(python)
        })
    }
}
