//! A read in flight, which Python either waits for or awaits.
//!
//! No thread of ours ever enters the interpreter, since one that does so during its exit aborts the process.

use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use lockstep_client::Error;
use lockstep_shelf::Mutex;
use pyo3::exceptions::{PyRuntimeError, PyValueError};
use pyo3::prelude::*;
use tokio::runtime::Handle;
use tokio::task::AbortHandle;

use crate::fork::{Local, Owned};

/// How often a thread that waits lets Python handle a signal such as Ctrl-C.
pub const SIGNAL_CHECK: Duration = Duration::from_millis(100);

/// Turns an answer into Python objects, on the thread that asks for it.
type Outcome = Box<dyn FnOnce(Python<'_>) -> PyResult<Py<PyAny>> + Send>;
/// The bell to ring when a call has ended, and the number to leave there.
pub type Wake<'py> = Option<(PyRef<'py, Bell>, u64)>;

/// One thread serves all of this process's clients. A second would only pass each call back and forth.
pub fn runtime(python: Python<'_>) -> PyResult<Handle> {
    static CURRENT: Local<Handle> = Local::empty();
    CURRENT.get(python, |_| {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (handle, thread) =
            (runtime.handle().clone(), std::thread::Builder::new().name("lockstep".into()));
        thread.spawn(move || runtime.block_on(std::future::pending::<()>()))?;
        Ok(handle)
    })
}

pub fn duration(seconds: f64) -> PyResult<Duration> {
    Duration::try_from_secs_f64(seconds)
        .map_err(|_| PyValueError::new_err("a timeout is a finite number of seconds, 0 or more"))
}

/// Each kind of error has the class of its name in `lockstep._errors`.
pub fn raise(python: Python<'_>, error: &Error) -> PyErr {
    let made = python.import("lockstep._errors").and_then(|errors| {
        let class = errors.getattr(format!("{:?}Error", error.kind()));
        class.or_else(|_| errors.getattr("ReadError"))?.call1((error.to_string(),))
    });
    made.map_or_else(|failure| failure, PyErr::from_value)
}

fn outcome<T: Send + 'static>(
    answer: Result<T, Error>,
    convert: impl FnOnce(Python<'_>, T) -> PyResult<Py<PyAny>> + Send + 'static,
) -> Outcome {
    Box::new(|python| convert(python, answer.map_err(|error| raise(python, &error))?))
}

#[pyclass(frozen)]
pub struct Call(Owned<Pending>);

struct Pending {
    outcome: Mutex<mpsc::Receiver<Outcome>>,
    task: Option<AbortHandle>,
}

impl Call {
    pub fn start<T: Send + 'static>(
        python: Python<'_>,
        wake: Wake<'_>,
        work: impl Future<Output = Result<T, Error>> + Send + 'static,
        convert: impl FnOnce(Python<'_>, T) -> PyResult<Py<PyAny>> + Send + 'static,
    ) -> PyResult<Self> {
        let (sender, receiver) = mpsc::channel::<Outcome>();
        let ring = wake.map(|(bell, number)| Ring(bell.0.clone(), number));
        let task = runtime(python)?.spawn(async move {
            let _ring = ring;
            let _ = sender.send(outcome(work.await, convert));
        });
        Ok(Self(Owned::new(Pending { outcome: Mutex::new(receiver), task: Some(task.abort_handle()) })))
    }

    /// For work that seldom waits, and takes less time than passing it to another thread would.
    pub fn start_here<T: Send + 'static>(
        python: Python<'_>,
        wake: Wake<'_>,
        work: impl Future<Output = Result<T, Error>> + Send + 'static,
        convert: impl FnOnce(Python<'_>, T) -> PyResult<Py<PyAny>> + Send + 'static,
    ) -> PyResult<Self> {
        let (runtime, mut work) = (runtime(python)?, Box::pin(work));
        let first = python.detach(|| {
            let _entered = runtime.enter();
            work.as_mut().poll(&mut Context::from_waker(Waker::noop()))
        });
        let Poll::Ready(answer) = first else { return Self::start(python, wake, work, convert) };
        let (sender, receiver) = mpsc::sync_channel(1);
        let _ = sender.send(outcome(answer, convert));
        drop(wake.map(|(bell, number)| Ring(bell.0.clone(), number)));
        Ok(Self(Owned::new(Pending { outcome: Mutex::new(receiver), task: None })))
    }
}

#[pymethods]
impl Call {
    pub fn wait(&self, python: Python<'_>) -> PyResult<Py<PyAny>> {
        let forked = || PyRuntimeError::new_err("a call does not survive a fork; start it in this process");
        let pending = self.0.get().ok_or_else(forked)?;
        loop {
            match python.detach(|| pending.outcome.lock().recv_timeout(SIGNAL_CHECK)) {
                Ok(outcome) => return outcome(python),
                Err(RecvTimeoutError::Timeout) => python.check_signals().inspect_err(|_| self.cancel())?,
                Err(RecvTimeoutError::Disconnected) => {
                    return Err(PyRuntimeError::new_err("the call is over"));
                }
            }
        }
    }

    fn cancel(&self) {
        self.0.get().iter().flat_map(|pending| &pending.task).for_each(AbortHandle::abort);
    }
}

/// A descriptor for an event loop to watch. It is readable when calls have ended.
#[pyclass(frozen)]
pub struct Bell(Arc<Ended>);

struct Ended {
    numbers: Mutex<Vec<u64>>,
    /// Holds one byte while there are numbers, so a write never waits.
    reader: UnixStream,
    writer: UnixStream,
}

#[pymethods]
impl Bell {
    #[new]
    fn new() -> PyResult<Self> {
        let (reader, writer) = UnixStream::pair()?;
        reader.set_nonblocking(true)?;
        Ok(Self(Arc::new(Ended { numbers: Mutex::default(), reader, writer })))
    }

    fn fileno(&self) -> i32 {
        self.0.reader.as_raw_fd()
    }

    fn take(&self) -> Vec<u64> {
        let mut numbers = self.0.numbers.lock();
        let _ = (&self.0.reader).read(&mut [0]);
        std::mem::take(&mut numbers)
    }
}

/// Rings when it is dropped, however the call ends.
struct Ring(Arc<Ended>, u64);

impl Drop for Ring {
    fn drop(&mut self) {
        let mut numbers = self.0.numbers.lock();
        if numbers.is_empty() {
            let _ = (&self.0.writer).write_all(&[0]);
        }
        numbers.push(self.1);
    }
}
