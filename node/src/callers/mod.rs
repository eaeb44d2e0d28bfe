//! Readers by name, each with its limit, its turns and its counts. Only an entry among the tokens makes one.

mod counts;
mod rate;
pub mod turns;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use lockstep_shelf::threads::READS;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

pub use self::counts::{Counts, Refusal};
use self::rate::Rate;
use self::turns::{Company, Turns};

/// No key of a Secret has brackets.
const NAMELESS: &str = "(none)";
const OTHERS: &str = "(others)";
/// Further readers are counted together.
const MOST_COUNTED: usize = 256;
/// The first is low, so that one reader's slow reads leave room for another's.
const LOG_LINES_PER_READER_SECOND: u64 = 1;
const LOG_LINES_PER_SECOND: u64 = 10;

pub struct Caller {
    pub name: String,
    pub keys: Rate,
    pub counts: Arc<Counts>,
    share: Share,
    number: u64,
    log_lines: Rate,
}

/// What bounds a reader while others use the node too.
pub struct Share {
    pub turns: Turns,
    /// Reads on the disk's threads. A third of those stay free for other readers.
    pub disk_reads: Arc<Semaphore>,
    /// Pages of scans, each of which keeps a core busy.
    pub pages: Arc<Semaphore>,
}

impl Caller {
    fn new(name: &str, counts: Arc<Counts>, threads: usize) -> Self {
        static NUMBERS: AtomicU64 = AtomicU64::new(1);
        let share = Share {
            turns: Turns::new(threads),
            disk_reads: Semaphore::new(READS.threads * 2 / 3).into(),
            pages: Semaphore::new(threads).into(),
        };
        let (number, log_lines) = (NUMBERS.fetch_add(1, Relaxed), Rate::of(LOG_LINES_PER_READER_SECOND));
        Self { name: name.into(), keys: Rate::default(), counts, share, number, log_lines }
    }
}

pub struct Callers {
    /// Stands for all who have no token that is known, and so for everyone in a cluster without tokens.
    nameless: Caller,
    named: Mutex<BTreeMap<String, Arc<Caller>>>,
    others: Arc<Counts>,
    company: Company,
    log_lines: Rate,
    threads: usize,
    started: Instant,
}

impl Callers {
    /// With the number of threads that answer requests.
    pub fn new(threads: usize) -> Self {
        Self {
            nameless: Caller::new(NAMELESS, Arc::default(), threads),
            named: Mutex::default(),
            others: Arc::default(),
            company: Company::default(),
            log_lines: Rate::of(LOG_LINES_PER_SECOND),
            threads,
            started: Instant::now(),
        }
    }

    #[inline]
    pub fn or_nameless<'a>(&'a self, caller: &'a Option<Arc<Caller>>) -> &'a Caller {
        caller.as_deref().unwrap_or(&self.nameless)
    }

    /// The clock of limits and turns.
    #[inline]
    pub fn time_of(&self, instant: Instant) -> Duration {
        instant.saturating_duration_since(self.started)
    }

    /// Notes a read. `None` if the reader has the node to itself.
    #[inline]
    pub fn share_of<'a>(&self, caller: &'a Caller, now: Duration) -> Option<&'a Share> {
        self.company.is_shared(caller.number, now.as_secs()).then_some(&caller.share)
    }

    pub fn may_log(&self, caller: &Caller, now: Duration) -> bool {
        caller.log_lines.take(1, now) && self.log_lines.take(1, now)
    }

    /// Makes these the readers. Those that stay keep their state.
    pub fn enroll(&self, names: BTreeSet<&str>) -> BTreeMap<String, Arc<Caller>> {
        let mut named = self.named.lock();
        named.retain(|name, _| names.contains(&**name));
        let mut counted = named.values().filter(|caller| self.is_counted(caller)).count();
        for name in names {
            named.entry(name.into()).or_insert_with(|| {
                counted += 1;
                let counts = if counted <= MOST_COUNTED { Arc::default() } else { self.others.clone() };
                Arc::new(Caller::new(name, counts, self.threads))
            });
        }
        named.clone()
    }

    pub fn set_limits(&self, keys_per_second: &BTreeMap<String, u64>) {
        for (name, caller) in self.named.lock().iter() {
            caller.keys.set(keys_per_second.get(name).copied().unwrap_or(0));
        }
    }

    /// Each label's counts and limit, which is 0 for none.
    pub fn counted(&self) -> Vec<(String, Arc<Counts>, u64)> {
        let named = self.named.lock();
        let own = named.values().map(Arc::as_ref).filter(|caller| self.is_counted(caller));
        let row = |caller: &Caller| (caller.name.clone(), caller.counts.clone(), caller.keys.per_second());
        let has_others = named.values().any(|caller| !self.is_counted(caller));
        let others = has_others.then(|| (OTHERS.into(), self.others.clone(), 0));
        own.chain([&self.nameless]).map(row).chain(others).collect()
    }

    fn is_counted(&self, caller: &Caller) -> bool {
        !Arc::ptr_eq(&caller.counts, &self.others)
    }
}
