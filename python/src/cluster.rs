//! The `lockstep` command, and its work on clusters.

use std::ffi::OsString;
use std::pin::pin;
use std::sync::mpsc;

use pyo3::prelude::*;

use crate::call::SIGNAL_CHECK;

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(command, module)?)?;
    module.add_function(wrap_pyfunction!(ask_cluster, module)?)
}

/// `program` is how the command starts itself again, as `dev` does for its nodes.
#[pyfunction]
fn command(python: Python<'_>, program: Vec<OsString>, arguments: Vec<OsString>) -> u8 {
    python.detach(|| lockstep::main(lockstep::Program(program), arguments))
}

/// Runs on the caller's thread, and leaves nothing behind that a fork could inherit.
#[pyfunction]
fn ask_cluster(
    python: Python<'_>,
    target: &str,
    request: &str,
    watch: Option<Bound<'_, PyAny>>,
) -> PyResult<String> {
    for (name, list) in lockstep::tidied_exemptions() {
        python.import("os")?.getattr("environ")?.set_item(name, list)?;
    }
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (told, lines) = mpsc::channel();
    let mut work = pin!(lockstep::answer(target, request, move |line| drop(told.send(line.to_owned()))));
    let mut step = || {
        let slice = async { tokio::time::timeout(SIGNAL_CHECK, &mut work).await.ok() };
        let answer = python.detach(|| runtime.block_on(slice));
        if let Some(watch) = &watch {
            lines.try_iter().try_for_each(|line| watch.call1((line,)).map(drop))?;
        }
        python.check_signals().map(|()| answer)
    };
    let answer = loop {
        if let Some(ended) = step().transpose() {
            break ended;
        }
    };
    // An interrupt must not wait for object storage.
    runtime.shutdown_background();
    answer
}
