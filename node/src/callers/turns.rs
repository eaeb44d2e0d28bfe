//! Keeps one reader's requests from queueing behind all of another's.
//!
//! The runtime runs whatever is ready in order, and looks at the sockets only now and then. So a reader gets as much of
//! a thread as it has requests open. While readers share a node, each may therefore do one *turn* of work in a *round*
//! of a thread. Its other requests wait in its own line, where the runtime does not see them. A round ends once the
//! thread has looked at the sockets and has run what it found there.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use tokio::sync::Semaphore;
use tokio::task::yield_now;

/// Work is counted in lookups of small values, since timing it would cost more clock reads.
pub const TURN_WORK: usize = 128;
/// Receiving a request and sending its answer.
pub const REQUEST_WORK: usize = 32;
const BYTES_PER_WORK: usize = 512;
/// How long a reader counts as present after a read.
const PRESENCE_SECONDS: u64 = 10;

thread_local! {
    static THREAD: usize = {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        THREADS.fetch_add(1, Relaxed)
    };
    static ROUND: Cell<u64> = const { Cell::new(0) };
}

pub fn work_of_key(record_bytes: usize) -> usize {
    1 + record_bytes / BYTES_PER_WORK
}

/// Whether several readers use the node. One that is alone takes no turns, and writes nothing here.
#[derive(Default)]
pub struct Company {
    /// 0 before the first read.
    last_reader: AtomicU64,
    shared_until_seconds: AtomicU64,
}

impl Company {
    /// Notes a read. Readers are numbered from 1.
    #[inline]
    pub fn is_shared(&self, reader: u64, now_seconds: u64) -> bool {
        let (until, renewed) = (self.shared_until_seconds.load(Relaxed), now_seconds + PRESENCE_SECONDS);
        if until < renewed
            && self.last_reader.load(Relaxed) != reader
            && self.last_reader.swap(reader, Relaxed) != 0
        {
            self.shared_until_seconds.store(renewed, Relaxed);
            return true;
        }
        now_seconds < until
    }
}

/// One reader's. It has a line on each thread, so that it can still use them all.
pub struct Turns(Box<[Line]>);

/// Aligned, so that no two threads write to one cache line.
#[repr(align(128))]
struct Line {
    /// Held by the request that waits for the next round.
    head: Semaphore,
    round: AtomicU64,
    /// Done in that round.
    work: AtomicUsize,
}

impl Line {
    fn work(&self) -> usize {
        if self.round.load(Relaxed) == ROUND.get() { self.work.load(Relaxed) } else { 0 }
    }
}

impl Turns {
    pub fn new(threads: usize) -> Self {
        let line = |_| Line { head: Semaphore::new(1), round: 0.into(), work: 0.into() };
        Self((0..threads).map(line).collect())
    }

    fn line(&self) -> &Line {
        &self.0[THREAD.with(|thread| thread % self.0.len())]
    }

    /// Whether more work must [wait](Self::wait) first.
    pub fn is_over(&self) -> bool {
        let line = self.line();
        line.work() >= TURN_WORK || line.head.available_permits() == 0
    }

    pub fn spend(&self, work: usize) {
        let line = self.line();
        line.work.store(line.work() + work, Relaxed);
        line.round.store(ROUND.get(), Relaxed);
    }

    /// Poll it whenever it is woken: the reader's other requests wait behind it.
    pub async fn wait(&self) {
        let line = self.line();
        let _head = line.head.acquire().await;
        if line.work() >= TURN_WORK {
            // The first has the sockets looked at. The second lets what came from them pass through all of its tasks.
            yield_now().await;
            yield_now().await;
            ROUND.set(ROUND.get() + 1);
        }
    }
}
