//! The module `lockstep._native`. The Python files beside it are the public interface.

mod arrow;
mod build;
mod call;
mod client;
mod connected;
mod fork;
mod keys;
mod rows;
mod spark;
mod store;
mod version;

use pyo3::exceptions::PyException;
use pyo3::prelude::*;

pyo3::create_exception!(lockstep, BuildError, PyException, "A build failed, and left no manifest.");

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    // Python's own hook misses the forks of servers written in C.
    lockstep_shelf::fork::watch();
    module.add("BuildError", module.py().get_type::<BuildError>())?;
    module.add_function(wrap_pyfunction!(build::build, module)?)?;
    module.add_class::<version::VersionRows>()?;
    client::register(module)?;
    spark::register(module)
}
