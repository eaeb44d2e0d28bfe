//! Asks replicas for a batch of keys, failing over and hedging. Nodes forward with this too.

use std::pin::pin;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use lockstep_proto::v1::{BatchGetResponse, Origin};
use lockstep_proto::{Keys, MAX_BATCH_KEYS, MAX_REQUEST_BYTES, Values};
use tokio::time::{Instant, sleep_until};
use tonic::{Code, Status};

use crate::in_flight::InFlight;

/// After this long another replica is asked, whatever the budget says.
const PATIENCE: Duration = Duration::from_secs(1);
/// Added to the hedge's delay, since a large batch is slow for a good reason.
const DELAY_PER_KEY: Duration = Duration::from_micros(10);
const REQUESTS_PER_HEDGE: u32 = 10;
const SAVED_HEDGES: u32 = 100;
const USUAL_KEY_BYTES: usize = 64;

pub trait Replicas: Sync {
    type Id: Copy + Eq + Send + Sync;

    /// How long to wait in all, unless the caller has a deadline of its own.
    const LIMIT: Option<Duration> = None;

    /// Whom to ask for the key at `position`, once `attempt` others have been asked.
    fn candidate(&self, position: usize, attempt: usize) -> Option<Self::Id>;

    /// Gives the answer, and the positions in `keys` that it leaves open.
    fn ask(
        &self,
        replica: Self::Id,
        keys: Keys,
    ) -> impl Future<Output = Result<(BatchGetResponse, Vec<u32>), Status>> + Send;

    /// The replica failed, or another answered in its place.
    fn distrust(&self, replica: Self::Id);
}

/// Limits hedges to a share of all requests, so that they cannot deepen an overload.
#[derive(Debug)]
pub struct Hedging {
    delay: Duration,
    spent: AtomicU32,
}

impl Hedging {
    pub fn after(delay: Duration) -> Self {
        Self { delay, spent: AtomicU32::new(0) }
    }

    fn earn(&self) {
        let _ = self.spent.try_update(Relaxed, Relaxed, |spent| spent.checked_sub(1));
    }

    fn spend(&self) -> bool {
        let pay = |spent| (spent < SAVED_HEDGES * REQUESTS_PER_HEDGE).then_some(spent + REQUESTS_PER_HEDGE);
        self.spent.try_update(Relaxed, Relaxed, pay).is_ok()
    }
}

/// Whether asking again, or asking another node, would give the same refusal.
pub fn is_final(status: &Status) -> bool {
    use Code::*;
    matches!(status.code(), InvalidArgument | OutOfRange | NotFound | Unauthenticated | PermissionDenied)
}

#[derive(Clone, Copy, Default)]
struct Open {
    position: usize,
    attempts: usize,
    in_flight: usize,
    done: bool,
}

/// Fills in `values` at `positions`, and gives the distinct origins of the answers that it used.
pub async fn gather<R: Replicas>(
    replicas: &R,
    hedging: &Hedging,
    keys: &Keys,
    positions: impl IntoIterator<Item = usize>,
    values: &mut Values,
) -> Result<Vec<Origin>, Status> {
    let mut open: Vec<Open> =
        positions.into_iter().map(|position| Open { position, ..Open::default() }).collect();
    let mut left = open.len();
    let mut due: Vec<usize> = (0..left).collect();
    let (mut requests, mut waiting_for, mut origins) = (InFlight::new(), Vec::new(), Vec::new());
    let mut failure = None;
    let delay = hedging.delay + DELAY_PER_KEY * left as u32;
    let mut hedged_at = Instant::now();
    let (mut timer, end) = (pin!(sleep_until(hedged_at + delay)), R::LIMIT.map(|limit| hedged_at + limit));
    hedging.earn();
    while left > 0 {
        for (replica, slots, batch) in assign(replicas, keys, &mut open, std::mem::take(&mut due)) {
            waiting_for.push(replica);
            requests.push(async move { (replica, slots, replicas.ask(replica, batch).await) });
        }
        if open.iter().any(|key| !key.done && key.in_flight == 0) {
            return Err(failure.unwrap_or_else(|| Status::unavailable("no replica has the partition intact")));
        }
        tokio::select! {
            biased;
            (replica, slots, answer) = requests.next() => {
                waiting_for.iter().position(|other| *other == replica).map(|at| waiting_for.swap_remove(at));
                match answer {
                    Ok((answer, unanswered)) if answer.values.len() == slots.len() => {
                        let taken = take(answer.values, &unanswered, &slots, &mut open, values);
                        left -= taken;
                        origins.extend(answer.origin.filter(|origin| taken > 0 && !origins.contains(origin)));
                    }
                    Ok(_) => failure = Some(Status::internal("an answer has the wrong number of values")),
                    Err(status) if is_final(&status) => return Err(status),
                    Err(status) => {
                        if status.code() != Code::FailedPrecondition {
                            replicas.distrust(replica);
                        }
                        failure = Some(status);
                    }
                }
                for slot in slots {
                    open[slot].in_flight -= 1;
                    due.extend((!open[slot].done).then_some(slot));
                }
            }
            () = &mut timer => {
                if end.is_some_and(|end| Instant::now() >= end) {
                    return Err(Status::unavailable("no answer in time"));
                }
                if hedged_at.elapsed() >= PATIENCE || hedging.spend() {
                    hedged_at = Instant::now();
                    due.extend((0..open.len()).filter(|&slot| !open[slot].done));
                }
                let next = Instant::now() + 4 * delay;
                timer.as_mut().reset(end.map_or(next, |end| end.min(next)));
            }
        }
    }
    waiting_for.into_iter().for_each(|overtaken| replicas.distrust(overtaken));
    Ok(origins)
}

/// Groups keys by their next replica, into requests within the limits.
fn assign<R: Replicas>(
    replicas: &R,
    keys: &Keys,
    open: &mut [Open],
    due: Vec<usize>,
) -> Vec<(R::Id, Vec<usize>, Keys)> {
    let mut groups: Vec<(R::Id, Vec<usize>, Keys)> = Vec::new();
    for &slot in &due {
        let key = &mut open[slot];
        let Some(replica) = replicas.candidate(key.position, key.attempts) else { continue };
        key.attempts += 1;
        key.in_flight += 1;
        let has_room =
            |batch: &Keys| batch.len() < MAX_BATCH_KEYS && batch.total_bytes() < MAX_REQUEST_BYTES / 2;
        let at = groups.iter().rposition(|(other, _, batch)| *other == replica && has_room(batch));
        let at = at.unwrap_or_else(|| {
            // Enough for most, since a key goes to the nearest of several replicas.
            let (room, mut batch) = ((due.len() / (groups.len() + 1)).min(MAX_BATCH_KEYS), Keys::default());
            batch.reserve(room, room * keys.total_bytes().div_ceil(keys.len()).min(USUAL_KEY_BYTES));
            groups.push((replica, Vec::with_capacity(room), batch));
            groups.len() - 1
        });
        groups[at].1.push(slot);
        groups[at].2.push(keys.get(key.position));
    }
    groups
}

/// Takes what is still open from an answer, and gives the number of keys that it settled.
fn take(
    answer: Values,
    unanswered: &[u32],
    slots: &[usize],
    open: &mut [Open],
    values: &mut Values,
) -> usize {
    if unanswered.is_empty() && slots.iter().all(|&slot| !open[slot].done) {
        slots.iter().for_each(|&slot| open[slot].done = true);
        values.adopt(answer, slots.iter().map(|&slot| open[slot].position));
        return slots.len();
    }
    values.reserve_bytes(answer.total_bytes());
    let mut taken = 0;
    for (at, (&slot, value)) in (0..).zip(slots.iter().zip(answer.iter())) {
        let key = &mut open[slot];
        if !key.done && unanswered.binary_search(&at).is_err() {
            key.done = true;
            taken += 1;
            value.into_iter().for_each(|value| values.set(key.position, value));
        }
    }
    taken
}
