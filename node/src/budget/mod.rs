//! One bound on the memory that requests and answers take, whatever their protocol.
//!
//! Each connection has an [`Account`], and each request a [`Hold`] on it, which grows before the memory is
//! allocated. A peer that leaves a request unfinished, or an answer unread, loses its connection: after the
//! configured time, or after a second when others wait for the memory.

mod account;
mod offload;
mod pool;
mod shedding;
mod waits;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use slab::Slab;
use tokio::time::{sleep, timeout};
use tonic::Status;

pub use self::account::{Account, Hold};
use self::pool::Pool;
use self::shedding::Demand;
pub use self::waits::{Awaited, Waits};
use crate::settings::Settings;

const IDLE_ROUND: Duration = Duration::from_secs(1);
const SHORT_ROUND: Duration = Duration::from_millis(10);

pub struct Budget {
    pool: Arc<Pool>,
    accounts: Mutex<Slab<Arc<Account>>>,
    seated: AtomicUsize,
    /// Beside this reference, each express connection holds one.
    pub express: Arc<()>,
}

impl Budget {
    pub fn new(settings: Arc<Settings>) -> Self {
        Self {
            pool: Arc::new(Pool::new(settings)),
            accounts: Mutex::default(),
            seated: 0.into(),
            express: Arc::default(),
        }
    }

    pub fn used_bytes(&self) -> usize {
        self.pool.used_bytes()
    }

    /// Of clients, not of peers.
    pub fn connections(&self) -> usize {
        self.seated.load(Relaxed)
    }

    /// Whether connections that a client can do without should give way to others.
    #[inline]
    pub fn is_crowded(&self) -> bool {
        self.connections() > self.pool.settings.config().max_connections / 2
    }

    pub fn open(&self) -> Connection<'_> {
        let account = Arc::new(Account::new(self.pool.clone()));
        let key = self.accounts.lock().insert(account.clone());
        Connection { account, budget: self, key, is_seated: false }
    }

    /// Closes the connections that stall. Never ends.
    pub async fn shed(self: Arc<Self>) {
        loop {
            let _ = timeout(IDLE_ROUND, self.pool.shortage.notified()).await;
            let started = Instant::now();
            self.shed_once(started);
            // Time for what was shed to be freed, and for work in flight to end.
            sleep(SHORT_ROUND.max(4 * started.elapsed())).await;
            self.pool.round.notify_waiters();
        }
    }

    fn shed_once(&self, now: Instant) {
        let accounts: Vec<Arc<Account>> = self.accounts.lock().iter().map(|(_, one)| one.clone()).collect();
        let holders: Vec<_> = accounts.iter().map(|account| account.as_holder(now)).collect();
        let demand = Demand {
            patience: Duration::from_secs(self.pool.settings.config().stall_seconds),
            short_bytes: self.pool.take_short_bytes(),
            idle_limit_bytes: self.pool.reserved_bytes(),
        };
        for at in shedding::choose(&holders, demand) {
            tracing::info!(holder = ?holders[at], "closing a connection that stalls");
            accounts[at].shed.cancel();
        }
    }
}

/// A connection's entry in the budget.
pub struct Connection<'a> {
    pub account: Arc<Account>,
    budget: &'a Budget,
    key: usize,
    is_seated: bool,
}

impl Connection<'_> {
    /// Takes a place under the limit on clients' connections.
    pub fn take_seat(&mut self) -> Result<(), Status> {
        let limit = self.budget.pool.settings.config().max_connections;
        let seated =
            self.budget.seated.try_update(Relaxed, Relaxed, |open| (open < limit).then_some(open + 1));
        self.is_seated = seated.is_ok();
        let refusal =
            |_| Status::resource_exhausted(format!("the node has its limit of {limit} connections"));
        seated.map(drop).map_err(refusal)
    }
}

impl Drop for Connection<'_> {
    fn drop(&mut self) {
        self.budget.accounts.lock().remove(self.key);
        self.budget.seated.fetch_sub(self.is_seated.into(), Relaxed);
    }
}
