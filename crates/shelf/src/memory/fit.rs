//! Whether the data fits in memory, which decides how files are fetched and read.

use std::fs;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use tokio::sync::Notify;

use crate::disk::direct::Caching;
use crate::memory::mapped::Mapped;
use crate::mutex::Mutex;

/// What the process needs for itself.
const OWN_BYTES: u64 = 64 << 20;
/// The kept indexes are refreshed each time that this share of the memory has been replaced.
const CHURN_SHARE: u64 = 8;
/// Lookups in a row that must have found their pages in memory before a version counts as warm.
const WARM_STREAK: u32 = 4096;
/// While any page is missing, each lookup must ask whether its own is, so it pays to load them all again.
const COLD_KEYS_TO_RELOAD: u64 = 64;

#[derive(Default)]
pub struct Memory {
    budget_bytes: AtomicU64,
    serving_fits: AtomicBool,
    everything_fits: AtomicBool,
    /// The indexes to keep in memory while data passes through it.
    pub(crate) kept: Mutex<Vec<Mapped>>,
    cold_bytes: AtomicU64,
    pub(crate) churn: Notify,
    /// Since the serving versions were last loaded.
    cold_keys: AtomicU64,
    eviction: Notify,
}

impl Memory {
    /// Compares what is read now, and all that is kept, with the memory limit.
    pub fn measure(&self, serving_bytes: u64, all_bytes: u64, max_bytes: Option<u64>) {
        let budget_bytes = budget_bytes().min(max_bytes.unwrap_or(u64::MAX));
        self.budget_bytes.store(budget_bytes, Relaxed);
        self.serving_fits.store(serving_bytes <= budget_bytes, Relaxed);
        self.everything_fits.store(all_bytes <= budget_bytes, Relaxed);
    }

    pub fn budget_bytes(&self) -> u64 {
        self.budget_bytes.load(Relaxed)
    }

    pub fn serving_fits(&self) -> bool {
        self.serving_fits.load(Relaxed)
    }

    /// If not, whatever streams through a file drops its pages, so that it does not evict those that serve.
    pub fn everything_fits(&self) -> bool {
        self.everything_fits.load(Relaxed)
    }

    /// For a file that is read once.
    pub fn caching(&self) -> Caching {
        if self.everything_fits() { Caching::Keep } else { Caching::Bypass }
    }

    pub fn note_cold_keys(&self, count: u64) {
        let before = self.cold_keys.fetch_add(count, Relaxed);
        if before < COLD_KEYS_TO_RELOAD && self.was_evicted() {
            self.eviction.notify_one();
        }
    }

    /// Whether pages have been evicted although all fit, as a host that reclaims idle memory does.
    pub fn was_evicted(&self) -> bool {
        self.serving_fits() && self.cold_keys.load(Relaxed) >= COLD_KEYS_TO_RELOAD
    }

    pub async fn evicted(&self) {
        self.eviction.notified().await;
    }

    pub(crate) fn note_reloaded(&self) {
        self.cold_keys.store(0, Relaxed);
    }

    /// Readers have brought this much from the disk, and so pushed as much out of memory.
    pub fn note_cold(&self, bytes: u64) {
        if self.cold_bytes.fetch_add(bytes, Relaxed) + bytes > self.budget_bytes() / CHURN_SHARE {
            self.cold_bytes.store(0, Relaxed);
            self.churn.notify_one();
        }
    }
}

/// Asking whether a page is in memory costs more than a lookup, so a warm version asks for a sample only.
#[derive(Default)]
pub struct Warmth(AtomicU32);

impl Warmth {
    pub fn is_warm(&self) -> bool {
        self.0.load(Relaxed) >= WARM_STREAK
    }

    pub fn note(&self, resident: bool) {
        if !resident {
            self.0.store(0, Relaxed);
        } else if !self.is_warm() {
            self.0.fetch_add(1, Relaxed);
        }
    }
}

/// How much page cache the process can count on, within the machine and its control groups.
fn budget_bytes() -> u64 {
    let read = |path: &Path| fs::read_to_string(path).unwrap_or_default();
    let machine = read(Path::new("/proc/meminfo"));
    let machine = machine.split_whitespace().nth(1).and_then(|kib| kib.parse::<u64>().ok());
    let mut limit = machine.map_or(u64::MAX, |kib| kib << 10);
    for line in read(Path::new("/proc/self/cgroup")).lines() {
        let (root, file, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => ("/sys/fs/cgroup", "memory.max", group),
            [_, "memory", group] => ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", group),
            _ => continue,
        };
        for group in Path::new(group.trim_start_matches('/')).ancestors() {
            limit = limit.min(read(&Path::new(root).join(group).join(file)).trim().parse().unwrap_or(limit));
        }
    }
    (limit - limit / 8).saturating_sub(OWN_BYTES)
}
