//! The rows of a finished version, for a build that starts from them.

use std::sync::Arc;

use lockstep_proto::Keys;
use lockstep_storage::Access;
use pyo3::prelude::*;
use tokio::sync::Mutex;

use crate::build::failed;
use crate::call::runtime;
use crate::handle::Place;
use crate::key_column::KeyColumn;
use crate::opened::Opened;
use crate::rows::Rows;
use crate::scan::Batches;

/// `lockstep.open(url).scan_rows(key=key_column)`, with the errors of a build.
#[pyclass(frozen)]
pub struct VersionRows {
    #[pyo3(get)]
    digest: String,
    batches: Mutex<Batches>,
}

#[pymethods]
impl VersionRows {
    #[new]
    fn new(python: Python<'_>, url: String, key_column: String) -> PyResult<Self> {
        let open = async {
            let (opened, origin) = Opened::new(url, Access::from_env(), None, None).snapshot().await?;
            let empty = opened.packed_rows(&Keys::default()).await?;
            let key = KeyColumn::beside(&empty.shape, key_column, "binary".into())?;
            let batches = Batches::new(Arc::new(Place::Opened(opened)), &empty, key).into();
            Ok::<_, lockstep_client::Error>(Self { digest: origin.digest, batches })
        };
        let runtime = runtime(python)?;
        python.detach(|| runtime.block_on(open)).map_err(failed)
    }

    fn next_batch(&self, python: Python<'_>) -> PyResult<Option<Rows>> {
        let runtime = runtime(python)?;
        let rows = python.detach(|| runtime.block_on(async { self.batches.lock().await.next().await }));
        Ok(rows.map_err(failed)?.filter(|rows| !rows.0.rows.is_empty()))
    }
}
