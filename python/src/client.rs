//! A client, which makes handles on stores and reads through many at once.

use std::sync::Arc;

use lockstep_client::Builder;
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;

use crate::answers;
use crate::call::{Call, Wake, duration};
use crate::connected::Connected;
use crate::handle::Place::Remote;
use crate::keys::KeyList;
use crate::many::{self, Answer};
use crate::reading::Reading;
use crate::store::Store;

#[pyclass(frozen)]
pub struct Client(Arc<Connected>);

type Reads<'py> = Vec<(Bound<'py, Store>, Bound<'py, KeyList>)>;

impl Client {
    fn read<T: Answer>(
        &self,
        python: Python<'_>,
        reads: Reads<'_>,
        wake: Wake<'_>,
        convert: fn(Python<'_>, T) -> PyResult<Py<PyAny>>,
    ) -> PyResult<Call> {
        let take = |(store, keys): &(Bound<'_, Store>, Bound<'_, KeyList>)| {
            Ok((store.get().handle(python)?, std::mem::take(&mut keys.try_borrow_mut()?.0)))
        };
        let reads = reads.iter().map(take).collect::<PyResult<Vec<_>>>()?;
        let is_all_remote = reads.iter().all(|(handle, _)| matches!(**handle, Remote(_)));
        let work = many::read_many(self.0.get(python)?, reads);
        let convert = move |python: Python<'_>, all: Vec<T>| {
            all.into_iter().map(|one| convert(python, one)).collect::<PyResult<Vec<_>>>()?.into_py_any(python)
        };
        match is_all_remote {
            true => Call::start(python, wake, work, convert),
            false => Call::start_here(python, wake, work, convert),
        }
    }
}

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
        Ok(Store::new(Some(self.0.clone()), Remote(reading.apply(self.0.get(python)?.store(name))?)))
    }

    fn read_many(&self, python: Python<'_>, reads: Reads<'_>, wake: Wake<'_>) -> PyResult<Call> {
        self.read(python, reads, wake, answers::batch)
    }

    fn read_many_rows(&self, python: Python<'_>, reads: Reads<'_>, wake: Wake<'_>) -> PyResult<Call> {
        self.read(python, reads, wake, answers::rows)
    }

    fn stores(&self, python: Python<'_>, wake: Wake<'_>) -> PyResult<Call> {
        let client = self.0.get(python)?;
        Call::start(python, wake, async move { client.stores().await }, |python, names| {
            names.into_py_any(python)
        })
    }
}
