//! Moves a reader's work to another thread, so that other requests need not wait for it.

use std::io;

use lockstep_shelf::threads::READS;
use tokio::sync::Semaphore;
use tonic::Status;

use super::{Awaited, Hold};

/// Work waits here and not before the threads, so that of a cancelled request never starts.
static THREADS: Semaphore = Semaphore::const_new(READS.threads);

impl Hold {
    /// The memory stays counted until the work ends, even if the request is cancelled first.
    pub async fn offload<T: Send + 'static>(
        &mut self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Status> {
        let waiting = self.waits.begin(Awaited::Disk);
        let thread = THREADS.acquire().await;
        let lent = std::mem::replace(self, self.account().hold());
        self.waits = lent.waits;
        let ended = READS.run(move || {
            let _thread = thread;
            Ok((work(), lent))
        });
        let outcome;
        (outcome, *self) = ended.await.map_err(|error: io::Error| Status::internal(error.to_string()))?;
        self.waits.end(waiting);
        Ok(outcome)
    }

    /// Light work costs less than moving it would.
    pub async fn offload_if<T: Send + 'static>(
        &mut self,
        is_heavy: bool,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Status> {
        if is_heavy { self.offload(work).await } else { Ok(work()) }
    }
}
