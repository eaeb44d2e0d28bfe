//! Reads from the node's own files.
//!
//! A page fault stops its thread, and with it every request queued there; so does a large value. A first
//! pass leaves such keys to the [slow path](super::slow).

use std::ops::Range;
use std::sync::Arc;

use lockstep_format::{FileKind, partition_of};
use lockstep_proto::{Gaps, Values};
use lockstep_read::{Allowance, Decoder, Fault, Form, Left, Refusal, Wanted};
use lockstep_shelf::{LocalVersion, Shelf};
use tokio::sync::Semaphore;
use tonic::Status;

use super::Batch;
use super::measure::{LARGE_RECORD_BYTES, is_resident};
use super::visit::take_turn;
use crate::budget::Hold;
use crate::callers::Share;
use crate::callers::turns::{TURN_WORK, work_of_key};

/// A warm version checks one key in this many.
const SAMPLE: usize = 256;
/// What one pass may read on a thread that answers other requests too.
pub const QUICK_BYTES: usize = LARGE_RECORD_BYTES;
/// Rows are only copied, never parsed. This is a thousand vectors of a thousand floats.
const QUICK_ROW_BYTES: usize = 4 << 20;
/// Reads of more than that, at once. The other threads stay free for cold keys.
const LARGE_READS: usize = 4;

/// Why this node gives no value for a key.
#[derive(Clone)]
pub enum Miss {
    /// Its partition is missing or damaged here.
    Elsewhere,
    /// It does not fit this answer. With its length, or 0 if that is not known.
    Remains(usize),
    Refused(Refusal),
}

/// One batch's read of this node's files.
pub(super) struct Lookup<'a> {
    pub batch: Batch<'a>,
    pub local: &'a Local,
    pub version: &'a Arc<LocalVersion>,
    pub max_bytes: usize,
    pub values: &'a mut Values,
    pub misses: Vec<(usize, Miss)>,
}

pub struct Local {
    pub shelf: Arc<Shelf>,
    pub large_reads: Arc<Semaphore>,
}

pub fn decoder<'a>(version: &'a LocalVersion, wanted: Wanted<'a>) -> Result<Decoder<'a>, Status> {
    Decoder::new(&version.decompressor, version.row_type.as_deref(), wanted)
}

impl Local {
    pub fn new(shelf: Arc<Shelf>) -> Self {
        Self { shelf, large_reads: Semaphore::new(LARGE_READS).into() }
    }

    pub fn suspect(&self, version: &LocalVersion, partition: u32, file: FileKind) {
        if let Some(partition) = version.partition(partition) {
            self.shelf.suspect(if file == FileKind::Index { partition.index() } else { partition.data() });
        }
    }

    /// Resets `values`, and fills them up to `max_bytes`. Gives the positions, in order, that other nodes must answer.
    pub(super) async fn read(
        &self,
        batch: Batch<'_>,
        max_bytes: usize,
        values: &mut Values,
        gaps: &mut Gaps,
        hold: &mut Hold,
    ) -> Result<Vec<usize>, Status> {
        let (Batch { view, keys, .. }, held_bytes) = (batch, hold.bytes());
        let Some(version) = &view.local else {
            values.reset(keys.len());
            return Ok((0..keys.len()).collect());
        };
        let mut lookup = Lookup { batch, local: self, version, max_bytes, values, misses: Vec::new() };
        let (mut left, cold) = loop {
            let work = keys.len().saturating_mul(work_of_key(view.record_bytes));
            let before_bytes = batch.joint_work_bytes();
            let mut done_bytes = before_bytes;
            let passed = match batch.share {
                Some(share) if keys.len() > 1 && work > TURN_WORK => {
                    Box::pin(lookup.pass_in_turns(share, &mut done_bytes, held_bytes, hold)).await?
                }
                share => {
                    share.inspect(|share| share.turns.spend(work));
                    lookup.quick_pass(0..keys.len(), &mut done_bytes)?
                }
            };
            // The pass is small and does not wait, so it may ask afterwards. It keeps nothing while it waits.
            let needed_bytes = held_bytes + 2 * lookup.values.total_bytes();
            if hold.try_grow_to(needed_bytes).is_ok() {
                batch.add_joint_work(done_bytes - before_bytes);
                break passed;
            }
            (*lookup.values, lookup.misses) = Default::default();
            hold.set(held_bytes);
            hold.grow_to(needed_bytes).await?;
        };
        let is_full = lookup.note(&mut left)?;
        if !left.unread.is_empty() || !cold.is_empty() {
            Box::pin(lookup.read_slowly(left.unread, cold, is_full, hold)).await?;
            hold.set(held_bytes + 2 * lookup.values.total_bytes());
        }
        let mut elsewhere = Vec::with_capacity(lookup.misses.len());
        for (position, miss) in lookup.misses {
            match miss {
                Miss::Elsewhere => elsewhere.push(position),
                Miss::Remains(length) => gaps.leave(position, length),
                Miss::Refused(refusal) => gaps.fail(position, || refusal.of_key(keys.get(position))),
            }
        }
        // Reads of a version that does not serve are no sign of what readers need.
        if view.choice.is_serving() {
            view.table().hits.note(keys, values);
        }
        elsewhere.sort_unstable();
        Ok(elsewhere)
    }
}

impl Lookup<'_> {
    pub fn is_warm(&self) -> bool {
        self.local.shelf.memory.serving_fits() && self.version.warmth.is_warm()
    }

    /// The quick pass of a large batch, with other readers' requests between its parts.
    async fn pass_in_turns(
        &mut self,
        share: &Share,
        done_bytes: &mut usize,
        held_bytes: usize,
        hold: &mut Hold,
    ) -> Result<(Left, Vec<usize>), Status> {
        let (count, key_work) = (self.batch.keys.len(), work_of_key(self.batch.view.record_bytes));
        let (mut left, mut cold) = (Left::default(), Vec::new());
        let step = (TURN_WORK / key_work).max(1);
        for start in (0..count).step_by(step) {
            // It waits only with memory that is counted.
            if start > 0 && hold.try_grow_to(held_bytes + 2 * self.values.total_bytes()).is_ok() {
                take_turn(share, hold).await;
            }
            let end = count.min(start + step);
            share.turns.spend((end - start) * key_work);
            let (Left { faults, unread, overflow, is_spent }, more_cold) =
                self.quick_pass(start..end, done_bytes)?;
            left.faults.extend(faults);
            cold.extend(more_cold);
            left.unread.extend(unread);
            if is_spent {
                left.unread.extend(end..count);
                (left.overflow, left.is_spent) = (overflow, true);
                break;
            }
        }
        Ok((left, cold))
    }

    /// Also gives the positions whose pages are not in memory. `done_bytes` is the work for the positions before these.
    fn quick_pass(
        &mut self,
        positions: Range<usize>,
        done_bytes: &mut usize,
    ) -> Result<(Left, Vec<usize>), Status> {
        let (Batch { view, keys, wanted, .. }, version) = (self.batch, &**self.version);
        let work_bytes = if wanted.form == Form::Rows { QUICK_ROW_BYTES } else { QUICK_BYTES };
        let (allowance, mut decoder) =
            (Allowance { work_bytes, answer_bytes: self.max_bytes }, decoder(version, wanted)?);
        if positions.start == 0 {
            decoder.prepare(self.values, keys.len(), view.record_bytes, allowance);
        }
        decoder.work_bytes = *done_bytes;
        let (is_warm, sample, mut cold) = (self.is_warm(), fastrand::usize(..SAMPLE), Vec::new());
        let partition_for = |position, hash| {
            let Some(partition) = version.partition_of(hash) else {
                self.misses.push((position, Miss::Elsewhere));
                return None;
            };
            if is_warm && position % SAMPLE != sample {
                return Some(partition);
            }
            let is_resident = is_resident(partition, hash);
            version.warmth.note(is_resident);
            cold.extend((!is_resident).then_some(position));
            is_resident.then_some(partition)
        };
        let left = decoder.batch(keys, positions, allowance, partition_for, self.values);
        *done_bytes = decoder.work_bytes;
        Ok((left, cold))
    }

    pub fn suspect(&self, position: usize, file: FileKind) {
        let partition = partition_of(self.batch.keys.get(position), self.version.manifest.partition_count());
        self.local.suspect(self.version, partition, file);
    }

    /// Takes a pass's faults, and says whether the answer is full.
    #[inline]
    pub fn note(&mut self, left: &mut Left) -> Result<bool, Status> {
        for (position, fault) in left.faults.drain(..) {
            match fault {
                Fault::Refused(refusal) if self.batch.partial.is_none() => {
                    return Err(refusal.of_key(self.batch.keys.get(position)));
                }
                Fault::Refused(refusal) => self.misses.push((position, Miss::Refused(refusal))),
                Fault::Damaged(damage) => {
                    self.suspect(position, damage.file);
                    self.misses.push((position, Miss::Elsewhere));
                }
            }
        }
        self.misses.extend(left.overflow.map(|(position, length)| (position, Miss::Remains(length))));
        Ok(left.overflow.is_some())
    }
}
