//! Reads from the node's own files.
//!
//! A page fault stops its thread, and with it every request queued there; so does a large value. A first
//! pass sets such keys aside. Another thread then finds their sizes, and only a request that is within its
//! limits, and has been given the memory, goes on to read them.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use lockstep_proto::{Keys, Values};
use lockstep_read::{Form, Shaping, Wanted};
use lockstep_shelf::threads::READS;
use lockstep_shelf::{LocalVersion, PAGE_BYTES, Shelf};
use tokio::sync::Semaphore;
use tonic::Status;

use super::limits::{check_answer, check_work};
use super::lookup::{Batch, Left, Pass};
use super::measure::{self, LARGE_RECORD_BYTES};
use super::slow::{Slow, lengths_of};
use crate::budget::Hold;

/// A warm version checks one key in this many.
const SAMPLE: usize = 256;
/// What one pass may read on a thread that answers other requests too.
const QUICK_BYTES: usize = LARGE_RECORD_BYTES;
/// Rows are only copied, never parsed. This is a thousand vectors of a thousand floats.
const QUICK_ROW_BYTES: usize = 4 << 20;
/// Reads of more than that, at once. The other threads stay free for cold keys.
const LARGE_READS: usize = 4;
/// Records that a large read asks the disk for together.
const READ_AHEAD_KEYS: usize = 32;
/// What the slow path keeps for each key, beside the key.
const BYTES_PER_KEY: usize = 128;

pub enum Looked {
    /// But for these positions, in order, whose partition is missing or damaged here.
    Answered { elsewhere: Vec<usize> },
    /// The values exceed the room that was given.
    TooLarge { lengths: Vec<usize> },
}

pub struct Local {
    pub shelf: Arc<Shelf>,
    disk_readers: Arc<Semaphore>,
    large_reads: Semaphore,
}

impl Local {
    pub fn new(shelf: Arc<Shelf>) -> Self {
        Self {
            shelf,
            disk_readers: Arc::new(Semaphore::new(READS.threads)),
            large_reads: Semaphore::new(LARGE_READS),
        }
    }

    /// Runs work that waits for the disk. Work whose request is cancelled never piles up before the threads.
    pub async fn on_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Status> {
        let reader = self.disk_readers.clone().acquire_owned().await;
        let done = READS.run(move || {
            let _reader = reader;
            Ok(work())
        });
        done.await.map_err(|error: io::Error| Status::internal(error.to_string()))
    }

    /// Resets and fills `values`.
    pub async fn read(
        &self,
        batch: Batch<'_>,
        room_bytes: Option<usize>,
        values: &mut Values,
        hold: &mut Hold,
    ) -> Result<Looked, Status> {
        let (Batch { view, keys, wanted }, held_bytes) = (batch, hold.bytes());
        let Some(local) = &view.local else {
            values.reset(keys.len());
            return Ok(Looked::Answered { elsewhere: (0..keys.len()).collect() });
        };
        let shaping = &Shaping::new(wanted, local.row_type.as_deref())?;
        let allowance = if wanted.form == Form::Rows { QUICK_ROW_BYTES } else { QUICK_BYTES };
        let pass = Pass { shelf: &self.shelf, local, keys, shaping, allowance };
        let Left { slow, cold_count, mut elsewhere } = loop {
            values.reset(keys.len());
            if keys.len() > 1 {
                values.reserve_bytes(
                    shaping.likely_bytes(view.record_bytes).saturating_mul(keys.len()).min(allowance),
                );
            }
            let is_warm = self.shelf.memory.serving_fits() && local.warmth.is_warm();
            let sample = fastrand::usize(..SAMPLE);
            let left = pass.run(0..keys.len(), |position| !is_warm || position % SAMPLE == sample, values)?;
            // The pass is small and does not wait, so it may ask afterwards. It keeps nothing while it waits.
            let needed_bytes = held_bytes + 2 * values.total_bytes();
            if hold.try_grow_to(needed_bytes).is_ok() {
                break left;
            }
            *values = Values::default();
            hold.grow_to(needed_bytes).await?;
        };
        if !slow.is_empty() {
            view.store.metrics.cold_keys.inc_by(cold_count as u64);
            self.shelf.memory.note_cold_keys(cold_count as u64);
            match Box::pin(self.read_slow(batch, local, slow, room_bytes, values, hold)).await? {
                Looked::Answered { elsewhere: more } => elsewhere.extend(more),
                too_large => return Ok(too_large),
            }
            hold.set(held_bytes + 2 * values.total_bytes());
        }
        if room_bytes.is_some_and(|room| values.total_bytes() > room) {
            return Ok(Looked::TooLarge { lengths: lengths_of(values) });
        }
        // Reads of a version that does not serve are no sign of what readers need.
        if view.origin.epoch != 0 {
            view.store.hits.note(keys, values);
        }
        elsewhere.sort_unstable();
        elsewhere.dedup();
        Ok(Looked::Answered { elsewhere })
    }

    async fn read_slow(
        &self,
        batch: Batch<'_>,
        local: &Arc<LocalVersion>,
        positions: Vec<usize>,
        room_bytes: Option<usize>,
        values: &mut Values,
        hold: &mut Hold,
    ) -> Result<Looked, Status> {
        let (keys, shaping) = (batch.keys, &Shaping::new(batch.wanted, local.row_type.as_deref())?);
        hold.grow_to(hold.bytes() + keys.total_bytes() + BYTES_PER_KEY * positions.len()).await?;
        let slow = self.measure(local, keys, positions).await?;
        let work_bytes: usize = slow.sizes.iter().map(|size| size.record_bytes.max(size.plain_bytes)).sum();
        self.shelf.memory.note_cold((work_bytes + *PAGE_BYTES * slow.sizes.len()) as u64);

        let lengths = slow.lengths(shaping, values);
        let total_bytes: Option<usize> = lengths.as_ref().map(|lengths| lengths.iter().sum());
        check_answer(total_bytes.unwrap_or(0))?;
        check_work(work_bytes)?;
        if let Some(lengths) = lengths.filter(|_| room_bytes.is_some_and(|room| total_bytes > Some(room))) {
            return Ok(Looked::TooLarge { lengths });
        }
        hold.grow_to(hold.bytes() + slow.memory_bytes(shaping, total_bytes)).await?;

        let (mut sound, mut elsewhere) = (Vec::new(), Vec::new());
        for (&position, size) in slow.positions.iter().zip(&slow.sizes) {
            size.unreadable.iter().for_each(|file| self.shelf.suspect(file));
            if size.unreadable.is_some() { elsewhere.push(position) } else { sound.push(position) }
        }
        let shown_bytes: usize =
            slow.sizes.iter().map(|size| shaping.most_shown_bytes(size.plain_bytes)).sum();
        elsewhere.extend(if work_bytes + shown_bytes <= QUICK_BYTES {
            let pass = Pass { shelf: &self.shelf, local, keys, shaping, allowance: usize::MAX };
            pass.run(sound.into_iter(), |_| false, values)?.elsewhere
        } else {
            self.read_large(batch, local, sound, values, hold).await?
        });
        elsewhere.sort_unstable();
        let distinct = elsewhere.len();
        for (position, first) in slow.repeats {
            let first = slow.positions[first];
            if elsewhere[..distinct].binary_search(&first).is_ok() {
                elsewhere.push(position);
            } else {
                check_answer(values.total_bytes() + values.get(first).map_or(0, <[u8]>::len))?;
                values.repeat(first, position);
            }
        }
        hold.grow_to(2 * values.total_bytes()).await?;
        Ok(Looked::Answered { elsewhere })
    }

    async fn measure(
        &self,
        local: &Arc<LocalVersion>,
        keys: &Keys,
        slow: Vec<usize>,
    ) -> Result<Slow, Status> {
        let (mut firsts, mut positions, mut repeats) = (HashMap::new(), Vec::new(), Vec::new());
        for position in slow {
            match *firsts.entry(keys.get(position)).or_insert(positions.len()) {
                first if first < positions.len() => repeats.push((position, first)),
                _ => positions.push(position),
            }
        }
        let (local, distinct) =
            (local.clone(), positions.iter().map(|&position| keys.get(position)).collect());
        let sizes = self.on_disk(move || measure::measure(&local, &distinct, QUICK_BYTES)).await?;
        Ok(Slow { positions, sizes, repeats })
    }

    async fn read_large(
        &self,
        Batch { keys, wanted: Wanted { form, transform }, .. }: Batch<'_>,
        local: &Arc<LocalVersion>,
        positions: Vec<usize>,
        values: &mut Values,
        hold: &mut Hold,
    ) -> Result<Vec<usize>, Status> {
        let _turn = self.large_reads.acquire().await;
        let (shelf, local, keys, transform) =
            (self.shelf.clone(), local.clone(), keys.clone(), transform.cloned());
        let (mut filled, lent) = (std::mem::take(values), hold.lend());
        let read = move || {
            let mut elsewhere = Vec::new();
            let shaping =
                Shaping::new(Wanted { form, transform: transform.as_ref() }, local.row_type.as_deref());
            let outcome = shaping.and_then(|shaping| {
                let pass = Pass {
                    shelf: &shelf,
                    local: &local,
                    keys: &keys,
                    shaping: &shaping,
                    allowance: usize::MAX,
                };
                positions.chunks(READ_AHEAD_KEYS).try_for_each(|window| {
                    if !local.warmth.is_warm() {
                        window.iter().for_each(|&position| measure::request(&local, keys.get(position)));
                    }
                    elsewhere.extend(pass.run(window.iter().copied(), |_| false, &mut filled)?.elsewhere);
                    Ok(())
                })
            });
            (outcome.map(|()| elsewhere), filled, lent)
        };
        let outcome;
        (outcome, *values, *hold) = self.on_disk(read).await?;
        outcome
    }
}
