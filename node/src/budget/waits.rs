//! What a request has waited for. The clock is read only where it does wait.

use std::time::{Duration, Instant};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Awaited {
    /// Another thread, which reads cold keys, large values and pages.
    Disk,
    Peer,
    /// A version to answer from.
    Fence,
    Memory,
    /// Behind the reader's own requests, while it shares the node.
    Turn,
}

/// Small, since every hold has one.
#[derive(Clone, Copy, Default)]
pub struct Waits {
    micros: [u32; 5],
    current: Option<Awaited>,
}

/// A wait that has begun.
pub struct Waiting {
    since: Instant,
    explained: Duration,
    outer: Option<Awaited>,
}

impl Waits {
    pub fn of(&self, awaited: Awaited) -> Duration {
        Duration::from_micros(self.micros[awaited as usize].into())
    }

    pub fn total(&self) -> Duration {
        Duration::from_micros(self.micros.into_iter().map(u64::from).sum())
    }

    pub fn add(&mut self, awaited: Awaited, time: Duration) {
        let micros = &mut self.micros[awaited as usize];
        *micros = micros.saturating_add(time.as_micros().try_into().unwrap_or(u32::MAX));
    }

    pub fn add_all(&mut self, other: Self) {
        self.micros.iter_mut().zip(other.micros).for_each(|(own, more)| *own = own.saturating_add(more));
    }

    pub fn begin(&mut self, awaited: Awaited) -> Waiting {
        Waiting { since: Instant::now(), explained: self.total(), outer: self.current.replace(awaited) }
    }

    /// Leaves out the waits within this one.
    pub fn end(&mut self, Waiting { since, explained, outer }: Waiting) {
        self.cut_short(explained + since.elapsed());
        self.current = outer;
    }

    /// Gives the wait that is under way all of the time that no other explains.
    pub fn cut_short(&mut self, elapsed: Duration) {
        if let Some(awaited) = self.current.take() {
            self.add(awaited, elapsed.saturating_sub(self.total()));
        }
    }
}
