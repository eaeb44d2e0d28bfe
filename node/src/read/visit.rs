//! One read or page as its reader's: it waits for its turn, counts against the limit, and is logged if it is slow.
//!
//! Only the node that the reader asked has one, so what is forwarded counts once.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::{Code, Status};

use super::{Query, Reader, View};
use crate::budget::{Awaited, Hold, Waits};
use crate::callers::turns::REQUEST_WORK;
use crate::callers::{Caller, Refusal, Share};

/// No threshold is lower, so a fast read need not look it up.
const LEAST_SLOW: Duration = Duration::from_millis(1);

pub(super) struct Visit<'a> {
    pub hold: &'a mut Hold,
    /// `None` while the reader has the node to itself.
    pub share: Option<&'a Share>,
    pub is_over_limit: bool,
    charged_keys: usize,
    reader: &'a Reader,
    caller: &'a Caller,
    /// For the log.
    store: &'a str,
    keys: usize,
    started: Instant,
    has_ended: bool,
}

impl<'a> Visit<'a> {
    /// A page begins with no keys, since they are known only afterwards.
    #[inline]
    pub fn begin(
        reader: &'a Reader,
        caller: &'a Caller,
        store: &'a str,
        keys: usize,
        hold: &'a mut Hold,
    ) -> Self {
        hold.waits = Waits::default();
        let started = Instant::now();
        Self {
            hold,
            share: None,
            is_over_limit: false,
            charged_keys: 0,
            reader,
            caller,
            store,
            keys,
            started,
            has_ended: false,
        }
    }

    /// Chooses the version, unless an `earlier` view has.
    #[inline]
    pub async fn admit(
        &mut self,
        allowed: Result<(), Status>,
        query: &Query<'_>,
        earlier: Option<View>,
    ) -> Result<View, Status> {
        self.enter().await;
        allowed?;
        let view = self.reader.view_for(query, earlier, &mut self.hold.waits).await?;
        self.charge().map(|()| view)
    }

    /// Requests that are not allowed take turns too: refusing is work.
    #[inline]
    pub async fn enter(&mut self) {
        let callers = &self.reader.settings.callers;
        self.share = callers.share_of(self.caller, callers.time_of(self.started));
        if let Some(share) = self.share {
            take_turn(share, self.hold).await;
            share.turns.spend(REQUEST_WORK);
        }
    }

    #[inline]
    pub fn charge(&mut self) -> Result<(), Status> {
        let now = self.reader.settings.callers.time_of(self.started);
        // Other reads have moved the limit's clock on while this one waited.
        if self.caller.keys.take(self.keys, now + self.hold.waits.total()) {
            self.charged_keys = self.keys;
            return Ok(());
        }
        self.is_over_limit = true;
        let (name, limit) = (&self.caller.name, self.caller.keys.per_second());
        Err(Status::resource_exhausted(format!(
            "overloaded: reader {name} is past its limit of {limit} keys a second on this node; try again later"
        )))
    }

    /// With the number of keys that have an answer, and the code of any other's failure. Gives the time that it took.
    #[inline]
    pub fn answered(mut self, keys: usize, failure: Option<Code>) -> Duration {
        let counts = &self.caller.counts;
        counts.reads.inc();
        counts.keys.inc_by(keys as u64);
        failure.inspect(|&code| counts.note_failure(code));
        // The keys that remain will be asked for again.
        self.caller.keys.correct(self.charged_keys, keys);
        self.keys = self.keys.max(keys);
        self.end(failure.unwrap_or(Code::Ok))
    }

    pub fn failed(mut self, code: Code) {
        // A reader that tries again must not run into its limit, which would hide the failure.
        self.caller.keys.correct(self.charged_keys, 0);
        match self.is_over_limit {
            true => _ = self.caller.counts.refusals(Refusal::OverLimit).inc(),
            false => self.caller.counts.note_failure(code),
        }
        self.end(code);
    }

    #[inline]
    fn end(&mut self, outcome: Code) -> Duration {
        self.has_ended = true;
        let elapsed = self.started.elapsed();
        if elapsed >= LEAST_SLOW {
            self.log_if_slow(elapsed, outcome);
        }
        elapsed
    }

    /// Without the failure's message, or the name of an unknown store: either may be a key, or part of one.
    #[cold]
    fn log_if_slow(&mut self, elapsed: Duration, outcome: Code) {
        let settings = &self.reader.settings;
        if !(1..=elapsed.as_millis() as u64).contains(&settings.config().slow_read_milliseconds) {
            return;
        }
        self.caller.counts.slow_reads.inc();
        if !settings.callers.may_log(self.caller, settings.callers.time_of(self.started + elapsed)) {
            return;
        }
        let waits = &mut self.hold.waits;
        waits.cut_short(elapsed);
        let ms = |time: Duration| time.as_millis() as u64;
        tracing::warn!(
            reader = self.caller.name,
            store = self.reader.known_name(self.store),
            keys = self.keys,
            ?outcome,
            total_ms = ms(elapsed),
            disk_ms = ms(waits.of(Awaited::Disk)),
            peer_ms = ms(waits.of(Awaited::Peer)),
            fence_ms = ms(waits.of(Awaited::Fence)),
            memory_ms = ms(waits.of(Awaited::Memory)),
            turn_ms = ms(waits.of(Awaited::Turn)),
            "a slow read"
        );
    }
}

impl Drop for Visit<'_> {
    /// The slowest reads are those that their readers give up on.
    #[inline]
    fn drop(&mut self) {
        if !self.has_ended {
            self.end(Code::Cancelled);
        }
    }
}

pub(super) async fn take_turn(share: &Share, hold: &mut Hold) {
    if share.turns.is_over() {
        let waiting = hold.waits.begin(Awaited::Turn);
        Box::pin(share.turns.wait()).await;
        hold.waits.end(waiting);
    }
}

/// Takes one of a few places, if there is such a bound. The work must own it, since that may outlast its request.
pub(super) async fn wait_for_place(
    places: Option<&Arc<Semaphore>>,
    awaited: Awaited,
    hold: &mut Hold,
) -> Option<OwnedSemaphorePermit> {
    let (places, waiting) = (places?, hold.waits.begin(awaited));
    let place = places.clone().acquire_owned().await.ok();
    hold.waits.end(waiting);
    place
}
