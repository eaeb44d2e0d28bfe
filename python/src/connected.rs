//! The Rust client of this process.

use lockstep_client::Builder;
use pyo3::prelude::*;

use crate::call::{raise, runtime};
use crate::fork::Local;

/// A forked child connects anew, and goes on from the epochs that its parent had seen.
pub struct Connected {
    builder: Builder,
    client: Local<lockstep_client::Client>,
}

impl Connected {
    pub fn new(builder: Builder) -> Self {
        Self { builder, client: Local::empty() }
    }

    pub fn get(&self, python: Python<'_>) -> PyResult<lockstep_client::Client> {
        let runtime = runtime(python)?;
        let connect = |parents: Option<&lockstep_client::Client>| {
            let _entered = runtime.enter();
            let client = self.builder.clone().connect_lazily();
            client.inspect(|client| parents.into_iter().for_each(|parents| client.continue_from(parents)))
        };
        self.client.get(python, connect).map_err(|error| raise(python, &error))
    }
}
