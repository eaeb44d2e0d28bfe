//! The module `lockstep._native`. The Python files beside it are the public interface.

mod answers;
mod arrow;
mod build;
mod call;
mod client;
mod cluster;
mod connected;
mod fork;
mod handle;
mod key_column;
mod keys;
mod many;
mod opened;
mod reading;
mod rows;
mod scan;
mod spark;
mod store;

use lockstep_builder::Samples;
use pyo3::exceptions::PyException;
use pyo3::prelude::*;

pyo3::create_exception!(lockstep, BuildError, PyException, "A build failed, and left no manifest.");

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    // Python's own hook misses the forks of servers written in C.
    lockstep_shelf::fork::watch();
    module.add("BuildError", module.py().get_type::<BuildError>())?;
    module.add("MAX_SAMPLES", Samples::MAX_COUNT)?;
    module.add("MAX_SAMPLE_BYTES", Samples::MAX_VALUE_BYTES)?;
    module.add_function(wrap_pyfunction!(build::build, module)?)?;
    module.add_function(wrap_pyfunction!(spark::encode, module)?)?;
    module.add_function(wrap_pyfunction!(spark::judge_oddities, module)?)?;
    module.add_function(wrap_pyfunction!(spark::refuse_table_files, module)?)?;
    module.add_function(wrap_pyfunction!(spark::train, module)?)?;
    module.add_function(wrap_pyfunction!(store::absolute_url, module)?)?;
    cluster::register(module)?;
    module.add_class::<call::Bell>()?;
    module.add_class::<call::Call>()?;
    module.add_class::<client::Client>()?;
    module.add_class::<keys::KeyList>()?;
    module.add_class::<rows::Rows>()?;
    module.add_class::<scan::RowScan>()?;
    module.add_class::<scan::Scan>()?;
    module.add_class::<spark::SparkTarget>()?;
    module.add_class::<store::Store>()?;
    Ok(())
}
