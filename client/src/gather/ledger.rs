//! What is still open of a batch, and whom to ask for it next. No I/O and no clock.

use lockstep_proto::v1::{BatchGetResponse, Origin};
use lockstep_proto::{Gaps, Keys, MAX_BATCH_KEYS, MAX_REQUEST_BYTES, Values, answer_too_large};
use tonic::Status;

use super::{Terms, is_final};

const USUAL_KEY_BYTES: usize = 64;
/// What remains of an answer is asked for in parts of this size, or of one value.
pub const PART_BYTES: usize = 8 << 20;

/// Why a replica is asked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Turn {
    First,
    /// Another has failed, or is slow.
    Again,
    /// For keys that its last answer left, whose values take about so much.
    Rest {
        bytes: usize,
    },
}

#[derive(Clone, Copy, Default)]
struct Slot {
    position: usize,
    attempts: u32,
    in_flight: u32,
    /// Of its value, if a gap has told it.
    length: u32,
    /// One replica is being asked for it part by part, so others that leave it are not.
    is_followed: bool,
    is_settled: bool,
}

pub(super) struct Request<Id> {
    pub replica: Id,
    pub turn: Turn,
    slots: Vec<usize>,
    /// How many of the slots are asked for now. The others wait for the next part.
    sent: usize,
}

pub(super) struct Ledger<'a, Id> {
    pub left: usize,
    pub origins: Vec<Origin>,
    terms: Terms,
    keys: &'a Keys,
    values: &'a mut Values,
    gaps: &'a mut Gaps,
    slots: Vec<Slot>,
    /// For their next replica.
    due: Vec<usize>,
    /// For the same replica again, with the average length of its values.
    rest: Option<(Id, Vec<usize>, usize)>,
    /// What the parts that are under way may add to the values.
    promised_bytes: usize,
    failure: Option<Status>,
}

impl<'a, Id: Copy + Eq> Ledger<'a, Id> {
    pub fn new(
        terms: Terms,
        keys: &'a Keys,
        positions: impl IntoIterator<Item = usize>,
        values: &'a mut Values,
        gaps: &'a mut Gaps,
    ) -> Self {
        let slots: Vec<_> =
            positions.into_iter().map(|position| Slot { position, ..Slot::default() }).collect();
        let (left, origins, due) = (slots.len(), Vec::new(), (0..slots.len()).collect());
        Self {
            left,
            origins,
            terms,
            keys,
            values,
            gaps,
            slots,
            due,
            rest: None,
            promised_bytes: 0,
            failure: None,
        }
    }

    fn is_prompt(&self) -> bool {
        self.terms.partial.is_some_and(|partial| partial.prompt)
    }

    fn open_slots(&self) -> impl Iterator<Item = &Slot> {
        self.slots.iter().filter(|slot| !slot.is_settled)
    }

    /// Groups the keys that are due by their next replica, into requests within the limits.
    pub fn next_requests(
        &mut self,
        candidate: impl Fn(usize, usize) -> Option<Id>,
    ) -> Result<Vec<(Request<Id>, Keys)>, Status> {
        let (due, mut requests) = (std::mem::take(&mut self.due), Vec::<(Request<Id>, Keys)>::new());
        for &at in &due {
            let slot = &mut self.slots[at];
            let Some(replica) = candidate(slot.position, slot.attempts as usize) else {
                if slot.in_flight == 0 {
                    let none = || Status::unavailable("no replica has the partition intact");
                    self.fail(at, &self.failure.clone().unwrap_or_else(none))?;
                }
                continue;
            };
            let turn = if slot.attempts == 0 { Turn::First } else { Turn::Again };
            (slot.attempts, slot.in_flight) = (slot.attempts + 1, slot.in_flight + 1);
            let takes_it = |(request, batch): &(Request<Id>, Keys)| {
                request.replica == replica
                    && batch.len() < MAX_BATCH_KEYS
                    && batch.total_bytes() < MAX_REQUEST_BYTES / 2
            };
            let chosen = requests.iter().rposition(takes_it).unwrap_or_else(|| {
                // Enough for most, since a key goes to the nearest of several replicas.
                let (count, mut batch) =
                    ((due.len() / (requests.len() + 1)).min(MAX_BATCH_KEYS), Keys::default());
                batch.reserve(
                    count,
                    count * self.keys.total_bytes().div_ceil(self.keys.len()).min(USUAL_KEY_BYTES),
                );
                requests.push((Request { replica, turn, slots: Vec::with_capacity(count), sent: 0 }, batch));
                requests.len() - 1
            });
            let (request, batch) = &mut requests[chosen];
            request.slots.push(at);
            request.sent += 1;
            batch.push(self.keys.get(slot.position));
        }
        if let Some((replica, slots, usual_bytes)) = self.rest.take() {
            requests.extend(self.next_part(replica, slots, usual_bytes)?);
        }
        Ok(requests)
    }

    /// Asks for as many of the keys as are likely to fit. `None` if not even the first does.
    fn next_part(
        &mut self,
        replica: Id,
        slots: Vec<usize>,
        usual_bytes: usize,
    ) -> Result<Option<(Request<Id>, Keys)>, Status> {
        let mut free_bytes = self.terms.max_bytes.saturating_sub(self.values.total_bytes());
        if self.terms.partial.is_some() {
            free_bytes = free_bytes.saturating_sub(self.promised_bytes);
        } else if self.open_slots().map(|slot| slot.length as usize).sum::<usize>() > free_bytes {
            return Err(answer_too_large());
        }
        let is_out_of_bytes =
            self.terms.partial.is_some() && self.slots[slots[0]].length.max(1) as usize > free_bytes;
        if self.is_prompt() || is_out_of_bytes || !self.gaps.can_explain() {
            slots.into_iter().for_each(|at| self.leave(at));
            return Ok(None);
        }
        let (mut batch, mut bytes) = (Keys::default(), 0);
        for &at in &slots {
            let slot = &mut self.slots[at];
            (slot.is_followed, slot.in_flight) = (true, slot.in_flight + 1);
        }
        for slot in slots.iter().map(|&at| &self.slots[at]) {
            let length = if slot.length > 0 { slot.length as usize } else { usual_bytes + usual_bytes / 8 };
            if !batch.is_empty() && bytes + length > free_bytes.min(PART_BYTES) {
                break;
            }
            bytes = free_bytes.min(bytes + length);
            batch.push(self.keys.get(slot.position));
        }
        self.promised_bytes += bytes;
        Ok(Some((Request { replica, turn: Turn::Rest { bytes }, sent: batch.len(), slots }, batch)))
    }

    pub fn take(
        &mut self,
        Request { replica, turn, slots, sent }: Request<Id>,
        answer: Result<BatchGetResponse, Status>,
    ) -> Result<(), Status> {
        for &at in &slots {
            self.slots[at].in_flight -= 1;
            self.slots[at].is_followed &= !matches!(turn, Turn::Rest { .. });
        }
        if let Turn::Rest { bytes } = turn {
            self.promised_bytes -= bytes;
        }
        let BatchGetResponse { origin, values, gaps } = match answer {
            Ok(answer)
                if answer.values.len() == sent
                    && answer.gaps.iter().all(|gap| (gap.position as usize) < sent) =>
            {
                answer
            }
            Ok(_) => return self.refuse(&slots, Status::internal("an answer does not match its keys")),
            // The keys that wait for the next part have no share in this.
            Err(status) if is_final(&status) => {
                self.refuse(&slots[..sent], status).map(|()| BatchGetResponse::default())?
            }
            Err(status) => return self.refuse(&slots, status),
        };
        let (left, answered_bytes) = (self.left, values.total_bytes());
        self.settle(&slots[..sent], values, gaps.iter().map(|gap| gap.position as usize));
        self.origins.extend(origin.filter(|origin| self.left < left && !self.origins.contains(origin)));

        let (mut rest, mut known) = (Vec::new(), (answered_bytes, sent.saturating_sub(gaps.len())));
        for gap in gaps {
            let at = slots[gap.position as usize];
            if let Some(status) = gap.failure() {
                self.refuse(&[at], status)?;
                continue;
            }
            self.slots[at].length = self.slots[at].length.max(gap.length);
            known = (known.0 + gap.length as usize, known.1 + usize::from(gap.length > 0));
            rest.push(at);
        }
        rest.extend(&slots[sent..]);
        rest.retain(|&at| !self.slots[at].is_settled && !self.slots[at].is_followed);
        self.rest = (!rest.is_empty()).then(|| (replica, rest, known.0 / known.1.max(1)));
        Ok(())
    }

    /// Takes the values that are still open from an answer, but for those at its gaps.
    fn settle(&mut self, slots: &[usize], answer: Values, gaps: impl Iterator<Item = usize>) {
        let (mut gaps, is_first) = (gaps.peekable(), slots.iter().all(|&at| !self.slots[at].is_settled));
        for (index, &at) in slots.iter().enumerate() {
            let slot = &mut self.slots[at];
            if gaps.next_if_eq(&index).is_none() && !std::mem::replace(&mut slot.is_settled, true) {
                self.left -= 1;
                if !is_first && let Some(value) = answer.get(index) {
                    self.values.set(slot.position, value);
                }
            }
        }
        if is_first {
            self.values.adopt(answer, slots.iter().map(|&at| self.slots[at].position));
        }
    }

    fn refuse(&mut self, slots: &[usize], status: Status) -> Result<(), Status> {
        if is_final(&status) {
            return slots.iter().try_for_each(|&at| self.fail(at, &status));
        }
        self.due.extend(slots.iter().filter(|&&at| !self.slots[at].is_settled));
        self.failure = Some(status);
        Ok(())
    }

    /// Has every open key asked of its next replica too.
    pub fn hedge(&mut self) {
        self.slots.iter_mut().for_each(|slot| slot.is_followed = false);
        self.due.extend((0..self.slots.len()).filter(|&at| !self.slots[at].is_settled));
    }

    pub fn give_up(&mut self, status: &Status) -> Result<(), Status> {
        (0..self.slots.len()).try_for_each(|at| self.fail(at, status))
    }

    fn fail(&mut self, at: usize, status: &Status) -> Result<(), Status> {
        if self.slots[at].is_settled {
            return Ok(());
        } else if self.terms.partial.is_none() {
            return Err(status.clone());
        } else if self.is_prompt() {
            self.leave(at);
        } else {
            self.gaps.fail(self.slots[at].position, || status.clone());
            (self.slots[at].is_settled, self.left) = (true, self.left - 1);
        }
        Ok(())
    }

    fn leave(&mut self, at: usize) {
        self.gaps.leave(self.slots[at].position, self.slots[at].length as usize);
        (self.slots[at].is_settled, self.left) = (true, self.left - 1);
    }
}
