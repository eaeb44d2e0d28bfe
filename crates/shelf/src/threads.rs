//! Where work runs that waits for the disk. Each kind has a bounded pool, so none can starve another.

use std::io;
use std::mem::ManuallyDrop;
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinHandle;

use crate::{fork, system};

/// Small files that someone waits for, such as a fence.
pub static PROMPT: Pool = Pool::new("prompt", 8, || {});
/// What readers wait for.
pub static READS: Pool = Pool::new("reads", 24, || {});
/// Fetching, warming, scrubbing and sweeping, which yield to reads.
pub static BACKGROUND: Pool = Pool::new("background", 16, system::lower_thread_priority);

/// Threads start when needed, and end when idle.
pub struct Pool {
    name: &'static str,
    pub threads: usize,
    prepare: fn(),
    /// Only its threads for blocking work are used. With the process that has them: a forked child starts its own.
    runtime: ArcSwapOption<(u32, ManuallyDrop<Runtime>)>,
}

impl Pool {
    const fn new(name: &'static str, threads: usize, prepare: fn()) -> Self {
        Self { name, threads, prepare, runtime: ArcSwapOption::const_empty() }
    }

    /// Queues the work at once. It runs to its end even if the future is dropped.
    pub fn run<T: Send + 'static, F: FnOnce() -> io::Result<T> + Send + 'static>(
        &self,
        work: F,
    ) -> impl Future<Output = io::Result<T>> + use<T, F> {
        let task = self.start(work);
        async { task.await? }
    }

    /// The same, for work that cannot fail.
    pub fn start<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
        fork::watch();
        let process = fork::count();
        loop {
            let known = self.runtime.load();
            if let Some((_, runtime)) = known.as_deref().filter(|(owner, _)| *owner == process) {
                return runtime.spawn_blocking(work);
            }
            let mut builder = Builder::new_current_thread();
            builder.thread_name(self.name).max_blocking_threads(self.threads).on_thread_start(self.prepare);
            let runtime = builder.build().expect("a runtime without drivers needs nothing of the system");
            self.runtime.compare_and_swap(&known, Some(Arc::new((process, ManuallyDrop::new(runtime)))));
        }
    }
}
