//! Offers the processor to reads between small steps: the scheduler lets a busy thread keep it for milliseconds.

use std::time::{Duration, Instant};

/// Longer than a few reads take.
const LONG: Duration = Duration::from_millis(1);
const LONG_WAITS_TO_PAUSE: u32 = 2;
/// Where reads never stop, each offer would cost a whole turn, and the work would crawl.
const PAUSE: Duration = Duration::from_millis(200);

#[derive(Default)]
pub(crate) struct Yielder {
    long_waits_in_a_row: u32,
    paused_until: Option<Instant>,
}

impl Yielder {
    pub fn give_way(&mut self) {
        let started = Instant::now();
        if self.paused_until.is_some_and(|end| started < end) {
            return;
        }
        std::thread::yield_now();
        self.long_waits_in_a_row = if started.elapsed() > LONG { self.long_waits_in_a_row + 1 } else { 0 };
        if self.long_waits_in_a_row >= LONG_WAITS_TO_PAUSE {
            self.paused_until = Some(Instant::now() + PAUSE);
        }
    }
}
