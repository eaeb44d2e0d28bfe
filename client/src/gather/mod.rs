//! Asks replicas for a batch of keys, failing over and hedging. Nodes forward with this too.

mod hedging;
mod in_flight;
mod ledger;

use std::pin::pin;
use std::time::Duration;

use lockstep_proto::v1::{BatchGetResponse, Origin, Partial};
use lockstep_proto::{Gaps, Keys, Values, is_from_node};
use tokio::time::{Instant, sleep_until, timeout};
use tonic::{Code, Status};

pub use self::hedging::Hedging;
use self::in_flight::InFlight;
use self::ledger::Ledger;
pub use self::ledger::{PART_BYTES, Turn};

/// After this long another replica is asked, whatever the budget says.
const PATIENCE: Duration = Duration::from_secs(1);
/// Added to the hedge's delay, since many keys and large values are slow for a good reason.
const DELAY_PER_KEY: Duration = Duration::from_micros(10);
const DELAY_PER_BYTE: Duration = Duration::from_nanos(100);

pub trait Replicas: Sync {
    type Id: Copy + Eq + Send + Sync;

    /// Whom to ask for the key at `position`, once `attempt` others have been asked.
    fn candidate(&self, position: usize, attempt: usize) -> Option<Self::Id>;

    /// The answer may have gaps.
    fn ask(
        &self,
        replica: Self::Id,
        keys: Keys,
        turn: Turn,
    ) -> impl Future<Output = Result<BatchGetResponse, Status>> + Send;

    /// The replica failed, or another answered in its place. `is_silent` if it let the deadline pass.
    fn distrust(&self, replica: Self::Id, is_silent: bool);
}

#[derive(Clone, Copy)]
pub struct Terms {
    /// Without it, the first key that fails is the failure of all.
    pub partial: Option<Partial>,
    /// Of all values together, with those that were there before.
    pub max_bytes: usize,
    pub deadline: Option<Instant>,
}

/// Whether asking again, or asking another node, would give the same refusal.
pub fn is_final(status: &Status) -> bool {
    use Code::*;
    matches!(status.code(), InvalidArgument | OutOfRange | NotFound | Unauthenticated | PermissionDenied)
}

/// Fills in `values` or `gaps` at `positions`, and gives the distinct origins of the answers that it used.
pub async fn gather<R: Replicas>(
    replicas: &R,
    hedging: &Hedging,
    terms: Terms,
    (keys, positions): (&Keys, impl IntoIterator<Item = usize>),
    values: &mut Values,
    gaps: &mut Gaps,
) -> Result<Vec<Origin>, Status> {
    let mut ledger = Ledger::new(terms, keys, positions, values, gaps);
    let (mut requests, mut waiting_for) = (InFlight::new(), Vec::new());
    let (delay, mut hedged_at) = (hedging.delay + DELAY_PER_KEY * ledger.left as u32, Instant::now());
    let before_deadline = |at: Instant| terms.deadline.map_or(at, |deadline| deadline.min(at));
    let mut timer = pin!(sleep_until(before_deadline(hedged_at + delay)));
    hedging.earn();
    loop {
        for (request, batch) in
            ledger.next_requests(|position, attempt| replicas.candidate(position, attempt))?
        {
            if let Turn::Rest { bytes } = request.turn {
                hedged_at = Instant::now();
                let due = hedged_at + delay + (DELAY_PER_BYTE * bytes as u32).min(2 * PATIENCE);
                let due = due.max(timer.deadline());
                timer.as_mut().reset(before_deadline(due));
            }
            waiting_for.push(request.replica);
            requests.push(async move { (replicas.ask(request.replica, batch, request.turn).await, request) });
        }
        if ledger.left == 0 {
            waiting_for.into_iter().for_each(|overtaken| replicas.distrust(overtaken, false));
            return Ok(ledger.origins);
        }
        tokio::select! {
            biased;
            (answer, request) = requests.next() => {
                waiting_for.iter().position(|other| *other == request.replica).map(|at| waiting_for.swap_remove(at));
                if answer.as_ref().is_err_and(|status| !is_final(status) && status.code() != Code::FailedPrecondition) {
                    replicas.distrust(request.replica, false);
                }
                ledger.take(request, answer)?;
            }
            () = &mut timer => {
                if terms.deadline.is_some_and(|deadline| Instant::now() >= deadline) {
                    waiting_for.drain(..).for_each(|silent| replicas.distrust(silent, true));
                    ledger.give_up(&Status::unavailable("no answer in time"))?;
                } else if hedged_at.elapsed() >= PATIENCE || hedging.spend() {
                    hedged_at = Instant::now();
                    ledger.hedge();
                }
                timer.as_mut().reset(before_deadline(Instant::now() + 4 * delay));
            }
        }
    }
}

/// Asks the holders of a partition one by one, for what is too large to ask of two at once. `distrust` hears of those
/// that were out of reach or too slow.
pub async fn ask_in_turn<Id: Copy, T, F: Future<Output = Result<T, Status>>>(
    holders: impl IntoIterator<Item = Id>,
    patience: Duration,
    ask: impl Fn(Id) -> F,
    distrust: impl Fn(Id),
) -> Result<T, Status> {
    let mut failure = Status::unavailable("no other node has it");
    for holder in holders {
        let (is_heard, status) = match timeout(patience, ask(holder)).await {
            Ok(Err(status)) if !is_final(&status) => (is_from_node(&status), status),
            Ok(settled) => return settled,
            Err(_) => (false, Status::unavailable("no answer in time")),
        };
        if !is_heard {
            distrust(holder);
        }
        failure = status;
    }
    Err(failure)
}
