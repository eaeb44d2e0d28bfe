//! What one connection holds, and what each part of that waits for.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use slab::Slab;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::pool::Pool;
use super::shedding::{Holder, PATIENCE_WHEN_SHORT};
use super::waits::{Awaited, Waits};

/// A connection may hold this much without asking, so that no overload shuts out a small read.
const FREE_BYTES: usize = 16 << 10;
/// Holds are counted in whole steps, which keeps the smallest away from any lock.
const STEP_BYTES: usize = 4 << 10;
/// A connection that moves less than this is quiet.
const PROGRESS_BYTES: usize = 64 << 10;
/// Long enough for those who stall to be shed.
const LONGEST_WAIT: Duration = PATIENCE_WHEN_SHORT.saturating_mul(3);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Wait {
    Node,
    Peer { since: Instant },
    Idle,
}

pub struct Account {
    /// The connection must close at once.
    pub shed: CancellationToken,
    pool: Arc<Pool>,
    moved_bytes: AtomicUsize,
    state: Mutex<State>,
}

struct State {
    bytes: usize,
    holds: Slab<(usize, Wait)>,
    progressed: Instant,
}

fn charged(bytes: usize) -> usize {
    bytes.saturating_sub(FREE_BYTES)
}

impl Account {
    pub(super) fn new(pool: Arc<Pool>) -> Self {
        let state = State { bytes: 0, holds: Slab::new(), progressed: Instant::now() };
        Self { shed: CancellationToken::new(), pool, moved_bytes: 0.into(), state: Mutex::new(state) }
    }

    pub fn hold(self: &Arc<Self>) -> Hold {
        let (waits, account) = (Waits::default(), self.clone());
        Hold { waits, account, bytes: 0, wait: Wait::Node, key: None, joint_bytes: None }
    }

    /// The peer has sent or taken bytes.
    #[inline]
    pub fn note_moved(&self, bytes: usize) {
        if self.moved_bytes.fetch_add(bytes, Relaxed) % PROGRESS_BYTES + bytes >= PROGRESS_BYTES {
            self.state.lock().progressed = Instant::now();
        }
    }

    pub(super) fn as_holder(&self, now: Instant) -> Holder {
        let state = self.state.lock();
        let mut holder =
            Holder { bytes: charged(state.bytes), quiet: now - state.progressed, ..Holder::default() };
        for (_, &(bytes, wait)) in &state.holds {
            match wait {
                Wait::Peer { since } => holder.waited = holder.waited.max(Some(now - since)),
                Wait::Idle => holder.idle_bytes += bytes,
                Wait::Node => {}
            }
        }
        holder.idle_bytes = charged(holder.idle_bytes);
        holder
    }
}

/// Memory that is counted until this is dropped. Grow it before allocating.
pub struct Hold {
    /// Here, since a hold goes wherever its request may wait.
    pub waits: Waits,
    account: Arc<Account>,
    bytes: usize,
    wait: Wait,
    /// Its entry in the account, while it counts for anything.
    key: Option<usize>,
    /// What its whole request holds, if that has [branches](Self::branch). It changes under the account's lock.
    joint_bytes: Option<Arc<AtomicUsize>>,
}

impl Hold {
    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn account(&self) -> &Arc<Account> {
        &self.account
    }

    /// An empty hold, whose [siblings](Self::sibling) the pool takes for one request with this one. Judged apart, they
    /// would take the room of small requests, and wait for each other where all together are larger than the pool.
    pub fn branch(&self) -> Self {
        self.with_joint_bytes(Some(Arc::new(self.bytes.into())))
    }

    /// An empty hold, for work that runs beside this one's.
    #[inline]
    pub fn sibling(&self) -> Self {
        self.with_joint_bytes(self.joint_bytes.clone())
    }

    #[inline]
    fn with_joint_bytes(&self, joint_bytes: Option<Arc<AtomicUsize>>) -> Self {
        let mut hold = self.account.hold();
        hold.joint_bytes = joint_bytes;
        hold
    }

    /// Shrinks, or counts what is already allocated.
    #[inline]
    pub fn set(&mut self, bytes: usize) {
        self.resize(bytes, false);
    }

    #[inline]
    pub fn try_grow_to(&mut self, bytes: usize) -> Result<(), Status> {
        match bytes <= self.bytes || self.resize(bytes, true) {
            true => Ok(()),
            false => Err(Status::resource_exhausted("the node is overloaded; try again later")),
        }
    }

    /// Waits a little for the memory, if it is short.
    #[inline]
    pub async fn grow_to(&mut self, bytes: usize) -> Result<(), Status> {
        match self.try_grow_to(bytes) {
            Ok(()) => Ok(()),
            Err(_) => Box::pin(self.wait_to_grow(bytes)).await,
        }
    }

    async fn wait_to_grow(&mut self, bytes: usize) -> Result<(), Status> {
        let (started, wait, pool) = (Instant::now(), self.wait, self.account.pool.clone());
        // This wait is not the peer's doing.
        self.set_wait(Wait::Node);
        let waiting = self.waits.begin(Awaited::Memory);
        let outcome = loop {
            let round = pool.round.notified();
            let outcome = self.try_grow_to(bytes);
            if outcome.is_ok()
                || tokio::time::timeout_at((started + LONGEST_WAIT).into(), round).await.is_err()
            {
                break outcome;
            }
        };
        self.waits.end(waiting);
        self.set_wait(match wait {
            Wait::Peer { since } => Wait::Peer { since: since + started.elapsed() },
            other => other,
        });
        outcome
    }

    /// Takes over what another hold counts.
    pub fn absorb(&mut self, other: Self) {
        self.set(self.bytes + other.bytes);
    }

    /// From now on it is the peer who keeps this memory held, unless that was so already.
    pub fn wait_for_peer(&mut self) {
        if !matches!(self.wait, Wait::Peer { .. }) {
            self.set_wait(Wait::Peer { since: Instant::now() });
        }
    }

    #[inline]
    pub fn wait_for_node(&mut self) {
        self.set_wait(Wait::Node);
    }

    /// For what may stay for ever, as long as memory is not short.
    pub fn idle(&mut self) {
        self.set_wait(Wait::Idle);
    }

    /// Counts an answer, and nothing else, until its last byte has left.
    pub fn into_outgoing(mut self, bytes: Bytes) -> Bytes {
        struct Outgoing {
            bytes: Bytes,
            _hold: Hold,
        }
        impl AsRef<[u8]> for Outgoing {
            fn as_ref(&self) -> &[u8] {
                &self.bytes
            }
        }
        self.set(bytes.len() + STEP_BYTES);
        self.wait_for_peer();
        Bytes::from_owner(Outgoing { bytes, _hold: self })
    }

    #[inline]
    fn set_wait(&mut self, wait: Wait) {
        if std::mem::replace(&mut self.wait, wait) != wait
            && let Some(key) = self.key
        {
            self.account.state.lock().holds[key].1 = wait;
        }
    }

    #[inline]
    fn resize(&mut self, bytes: usize, must_fit: bool) -> bool {
        let (before, after) = (self.bytes - self.bytes % STEP_BYTES, bytes - bytes % STEP_BYTES);
        let done = before == after || self.book(before, after, must_fit);
        if done {
            self.bytes = bytes;
        }
        done
    }

    fn book(&mut self, before: usize, after: usize, must_fit: bool) -> bool {
        let (pool, mut state) = (&self.account.pool, self.account.state.lock());
        let (total, joint) = (state.bytes - before + after, self.joint_bytes.as_deref());
        let request_bytes = joint.map_or(after, |joint| joint.load(Relaxed) - before + after);
        if !must_fit || charged(total) <= charged(state.bytes) {
            pool.note(charged(state.bytes), charged(total));
        } else if !pool.take(charged(total) - charged(state.bytes), request_bytes) {
            return false;
        }
        state.bytes = total;
        joint.inspect(|joint| joint.store(request_bytes, Relaxed));
        self.key.take().map(|key| state.holds.remove(key));
        self.key = (after > 0).then(|| state.holds.insert((after, self.wait)));
        true
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.set(0);
    }
}
