//! A bounded sample of one table's recent hits, as hashes. It judges the next version, and warms it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use arc_swap::ArcSwap;
use lockstep_format::KeyHash;
use lockstep_proto::{Keys, Values};
use parking_lot::Mutex;

/// Enough to judge by. Warming needs more.
const LEAST_SLOTS: usize = 4096;
/// Under heavy traffic, hits are skipped so that the sample still reaches back this far.
const SPAN_SECONDS: f64 = 10.0;
const HALF_LIFE_SECONDS: f64 = 600.0;

#[derive(Default)]
pub struct HitSample {
    /// Has no slots until the first hit.
    ring: ArcSwap<Ring>,
    /// How many hits are skipped after each that is taken.
    skipped: AtomicUsize,
    /// Since the last tick.
    taken: AtomicUsize,
    /// Counts hits, and forgets them slowly. No read takes this lock.
    weight: Mutex<f64>,
}

#[derive(Default)]
struct Ring {
    slots: Box<[AtomicU64]>,
    written: AtomicUsize,
}

impl Ring {
    /// Keeps the latest hashes that fit.
    fn of(hashes: &[u64], slots: usize) -> Arc<Self> {
        let kept = &hashes[hashes.len().saturating_sub(slots)..];
        let slots = (0..slots).map(|slot| kept.get(slot).copied().unwrap_or(0).into()).collect();
        Arc::new(Self { slots, written: kept.len().into() })
    }
}

impl HitSample {
    #[inline]
    pub fn note(&self, keys: &Keys, values: &Values) {
        let stride = self.skipped.load(Relaxed) + 1;
        let first = if stride == 1 { 0 } else { fastrand::usize(..stride) };
        if first < keys.len() {
            let hits = (first..keys.len()).step_by(stride).filter(|&position| values.get(position).is_some());
            self.take(hits.map(|position| keys.get(position)));
        }
    }

    fn take<'a>(&self, keys: impl Iterator<Item = &'a [u8]> + Clone) {
        let count = keys.clone().count();
        if count == 0 {
            return;
        }
        let mut ring = self.ring.load();
        if ring.slots.is_empty() {
            self.ring.compare_and_swap(&*ring, Ring::of(&[], LEAST_SLOTS));
            ring = self.ring.load();
        }
        self.taken.fetch_add(count, Relaxed);
        for (place, key) in (ring.written.fetch_add(count, Relaxed)..).zip(keys) {
            // Empty again if the store has just been removed.
            if let Some(slot) = ring.slots.get(place & ring.slots.len().wrapping_sub(1)) {
                slot.store(KeyHash::of(key).0, Relaxed);
            }
        }
    }

    /// Follows the traffic, and the slots that the table is given. Says whether there were hits since the last time.
    pub fn tick(&self, seconds: f64, slots: usize) -> bool {
        let hits = (self.taken.swap(0, Relaxed) * (self.skipped.load(Relaxed) + 1)) as f64;
        let mut weight = self.weight.lock();
        *weight = *weight * 0.5f64.powf(seconds / HALF_LIFE_SECONDS) + hits;
        let slots = 1 << slots.max(LEAST_SLOTS).ilog2();
        if !self.is_empty() && self.ring.load().slots.len() != slots {
            self.ring.store(Ring::of(&self.hashes(), slots));
        }
        let stride = if self.is_full() { hits / seconds * SPAN_SECONDS / slots as f64 } else { 1.0 };
        self.skipped.store((stride as usize).saturating_sub(1), Relaxed);
        hits > 0.0
    }

    pub fn is_empty(&self) -> bool {
        self.ring.load().slots.is_empty()
    }

    pub fn is_full(&self) -> bool {
        let ring = self.ring.load();
        ring.written.load(Relaxed) >= ring.slots.len().max(1)
    }

    /// Never 0, so that a sample counts however old it is.
    pub fn weight(&self) -> u64 {
        *self.weight.lock() as u64 + self.taken.load(Relaxed) as u64 + 1
    }

    /// The oldest first.
    pub fn hashes(&self) -> Vec<u64> {
        let ring = self.ring.load();
        let written = ring.written.load(Relaxed);
        let places = written.saturating_sub(ring.slots.len())..written;
        places.map(|place| ring.slots[place % ring.slots.len()].load(Relaxed)).collect()
    }

    pub fn replace(&self, hashes: &[u64], weight: u64) {
        let slots = if hashes.is_empty() { 0 } else { hashes.len().next_power_of_two().max(LEAST_SLOTS) };
        self.ring.store(Ring::of(hashes, slots));
        *self.weight.lock() = weight as f64;
    }
}

/// Each key once, the most read first. In a full sample where nearly no key comes twice, those that come once are
/// left out: they are the traffic's long tail, and will not come again.
pub fn hottest(mut hashes: Vec<u64>, is_full: bool) -> Vec<u64> {
    hashes.sort_unstable();
    let mut counted: Vec<_> = hashes.chunk_by(|a, b| a == b).map(|run| (run.len(), run[0])).collect();
    let seen = |times: usize| counted.iter().filter(|(count, _)| *count == times).count();
    let least = if is_full && 10 * seen(2) < seen(1) { 2 } else { 1 };
    counted.retain(|(count, _)| *count >= least);
    counted.sort_unstable_by(|a, b| b.cmp(a));
    counted.into_iter().map(|(_, hash)| hash).collect()
}
