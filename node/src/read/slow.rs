//! The keys that a first pass set aside, because they are cold or too many bytes.
//!
//! Another thread finds their sizes. Only those that fit the answer are then read, a slice at a time: each slice is
//! given its memory first, and none starts once the reader has gone.

use std::collections::HashMap;
use std::sync::Arc;

use lockstep_format::{FileKind, KeyHash};
use lockstep_proto::v1::Transform;
use lockstep_proto::{Keys, Values};
use lockstep_read::{Allowance, Decoder, Form, Left, Shaping, Size, Wanted};
use lockstep_shelf::{LocalVersion, PAGE_BYTES};
use tokio::sync::OwnedSemaphorePermit;
use tonic::Status;

use super::Batch;
use super::limits::{MAX_WORK_BYTES, check_answer, too_much_work};
use super::local::{Lookup, Miss, QUICK_BYTES, decoder};
use super::measure;
use super::visit::wait_for_place;
use crate::budget::{Awaited, Hold};

/// The most work in one slice, unless that is of one value.
const SLICE_BYTES: usize = 4 << 20;
/// The disk is asked for so many records at a time.
const KEYS_AHEAD: usize = 128;
/// What the slow path keeps for each key, beside the key.
const BYTES_PER_KEY: usize = 128;

/// What another thread needs of a batch.
struct Job {
    version: Arc<LocalVersion>,
    keys: Keys,
    form: Form,
    transform: Option<Transform>,
    _place: Option<OwnedSemaphorePermit>,
}

impl Job {
    fn decoder(&self) -> Result<Decoder<'_>, Status> {
        decoder(&self.version, Wanted { form: self.form, transform: self.transform.as_ref() })
    }

    fn measure(&self, positions: Vec<usize>, is_warm: bool) -> Result<Vec<(usize, Option<Size>)>, Status> {
        let keys: Vec<_> = positions.iter().map(|&position| self.keys.get(position)).collect();
        let sizes = measure::measure(&self.version, &keys, &self.decoder()?.shaping, is_warm);
        Ok(positions.into_iter().zip(sizes).collect())
    }

    /// Also gives the work that it did.
    fn read(
        &self,
        positions: &[usize],
        allowance: Allowance,
        reads_ahead: bool,
        values: &mut Values,
    ) -> Result<(Left, usize), Status> {
        let (Self { version, keys, .. }, mut decoder) = (self, self.decoder()?);
        let request = |positions: &&[usize]| {
            let ahead = positions.iter().filter(|_| reads_ahead);
            ahead.for_each(|&position| measure::request(version, keys.get(position)));
        };
        let positions = positions.chunks(KEYS_AHEAD).inspect(request).flatten().copied();
        let left = decoder.batch(keys, positions, allowance, |_, hash| version.partition_of(hash), values);
        Ok((left, decoder.work_bytes))
    }
}

/// Takes the next slice off `due`, and gives its most work.
fn next_slice<'a>(due: &mut &'a [(usize, Size)]) -> (&'a [(usize, Size)], usize) {
    let (mut count, mut work_bytes) = (0, 0);
    for more_bytes in due.iter().map(|&(_, size)| size.most_work_bytes()) {
        if count > 0 && work_bytes + more_bytes > SLICE_BYTES {
            break;
        }
        (count, work_bytes) = (count + 1, work_bytes + more_bytes);
    }
    (due.split_off(..count).unwrap_or_default(), work_bytes)
}

/// The most that reading a slice and encoding its values take, if the answer has so many bytes left.
fn memory_bytes(shaping: &Shaping<'_>, slice: &[(usize, Size)], free_bytes: usize) -> usize {
    let kept_bytes =
        slice.iter().map(|&(_, size)| shaping.most_kept_bytes(size)).sum::<usize>().min(free_bytes);
    let scratch_bytes = slice.iter().map(|&(_, size)| shaping.most_scratch_bytes(size)).max().unwrap_or(0);
    kept_bytes + kept_bytes.max(scratch_bytes)
}

impl Lookup<'_> {
    fn free_bytes(&self) -> usize {
        self.max_bytes.saturating_sub(self.values.total_bytes())
    }

    pub async fn read_slowly(
        &mut self,
        unread: Vec<usize>,
        cold: Vec<usize>,
        is_full: bool,
        hold: &mut Hold,
    ) -> Result<(), Status> {
        let (Batch { view, keys, wanted, partial, share, .. }, version) = (self.batch, self.version);
        let _place = wait_for_place(share.map(|share| &share.disk_reads), Awaited::Disk, hold).await;
        let (shaping, memory) =
            (&Shaping::new(wanted, version.row_type.as_deref())?, &self.local.shelf.memory);
        view.table().metrics.cold_keys.inc_by(cold.len() as u64);
        memory.note_cold_keys(cold.len() as u64);
        let is_warm = self.is_warm() && cold.is_empty();
        hold.grow_to(hold.bytes() + keys.total_bytes() + BYTES_PER_KEY * (unread.len() + cold.len())).await?;

        let (mut firsts, mut distinct, mut repeats) = (HashMap::new(), Vec::new(), Vec::new());
        for position in cold.into_iter().chain(unread) {
            if version.partition_of(KeyHash::of(keys.get(position))).is_none() {
                self.misses.push((position, Miss::Elsewhere));
            } else if is_full && shaping.kept_bytes(Size::default()).is_none() {
                // Measuring would tell nothing.
                self.misses.push((position, Miss::Remains(0)));
            } else {
                match *firsts.entry(keys.get(position)).or_insert(distinct.len()) {
                    first if first < distinct.len() => repeats.push((position, first)),
                    _ => distinct.push(position),
                }
            }
        }
        let (form, transform) = (wanted.form, wanted.transform.cloned());
        let job = Arc::new(Job { version: version.clone(), keys: keys.clone(), form, transform, _place });
        let (measuring, is_heavy) = (job.clone(), !distinct.is_empty());
        let sizes = hold.offload_if(is_heavy, move || measuring.measure(distinct, is_warm)).await??;
        let readable = || sizes.iter().filter_map(|&(_, size)| size);
        let read_bytes: usize = readable().map(|size| size.record_bytes.max(size.plain_bytes)).sum();
        memory.note_cold((read_bytes + *PAGE_BYTES * sizes.len()) as u64);
        let small_records = readable().map(|size| size.record_bytes).filter(|&bytes| bytes <= QUICK_BYTES);
        let is_loaded = !is_warm && small_records.sum::<usize>() <= QUICK_BYTES;

        let length_of = |size| shaping.kept_bytes(size).unwrap_or(0);
        if partial.is_none() {
            let all = readable().chain(repeats.iter().filter_map(|&(_, first)| sizes[first].1));
            check_answer(
                self.values.total_bytes() + all.map(length_of).sum::<usize>(),
                self.batch.room_bytes,
            )?;
            (self.batch.joint_work_bytes() + read_bytes <= MAX_WORK_BYTES)
                .then_some(())
                .ok_or_else(too_much_work)?;
        }
        let (mut due, mut free_bytes) = (Vec::new(), self.free_bytes());
        for &(position, size) in &sizes {
            let Some(size) = size else {
                [FileKind::Index, FileKind::Data].into_iter().for_each(|file| self.suspect(position, file));
                self.misses.push((position, Miss::Elsewhere));
                continue;
            };
            if length_of(size) > free_bytes || self.batch.is_prompt() && size.most_work_bytes() > QUICK_BYTES
            {
                self.misses.push((position, Miss::Remains(length_of(size))));
            } else {
                free_bytes -= length_of(size);
                due.push((position, size));
            }
        }
        // All at once where the lengths are known: reads that each had half of their memory would wait for each other.
        let base_bytes = hold.bytes() - 2 * self.values.total_bytes();
        hold.grow_to(base_bytes + 2 * (self.max_bytes - free_bytes)).await?;
        self.read_slices(&job, shaping, &due, is_loaded, base_bytes, hold).await?;
        self.repeat(repeats.into_iter().map(|(position, first)| (position, sizes[first].0)), base_bytes, hold)
            .await
    }

    async fn read_slices(
        &mut self,
        job: &Arc<Job>,
        shaping: &Shaping<'_>,
        mut due: &[(usize, Size)],
        is_loaded: bool,
        base_bytes: usize,
        hold: &mut Hold,
    ) -> Result<(), Status> {
        let mut left_work_bytes = MAX_WORK_BYTES;
        while !due.is_empty() {
            let (slice, work_bytes) = next_slice(&mut due);
            let slice_bytes = memory_bytes(shaping, slice, self.free_bytes());
            hold.grow_to(base_bytes + 2 * self.values.total_bytes() + slice_bytes).await?;

            let is_heavy = !is_loaded || work_bytes > QUICK_BYTES || left_work_bytes < MAX_WORK_BYTES;
            let _turn =
                wait_for_place(is_heavy.then_some(&self.local.large_reads), Awaited::Disk, hold).await;
            let joint_bytes = MAX_WORK_BYTES.saturating_sub(self.batch.joint_work_bytes());
            let allowance =
                Allowance { work_bytes: left_work_bytes.min(joint_bytes), answer_bytes: self.max_bytes };
            let positions: Vec<_> = slice.iter().map(|&(position, _)| position).collect();
            let reads_ahead = is_heavy && !self.version.warmth.is_warm();
            let (job, mut values) = (job.clone(), std::mem::take(self.values));
            let read = move || (job.read(&positions, allowance, reads_ahead, &mut values), values);
            let passed;
            (passed, *self.values) = hold.offload_if(is_heavy, read).await?;

            let (mut left, done_bytes) = passed?;
            left_work_bytes = left_work_bytes.saturating_sub(done_bytes);
            self.batch.add_joint_work(done_bytes);
            let is_full = self.note(&mut left)?;
            if !is_full && !left.unread.is_empty() && self.batch.partial.is_none() {
                return Err(too_much_work());
            } else if is_full || !left.unread.is_empty() {
                let unread = left.unread.into_iter().chain(due.iter().map(|&(position, _)| position));
                self.misses.extend(unread.map(|position| (position, Miss::Remains(0))));
                break;
            }
        }
        Ok(())
    }

    /// Gives each position what came of the first one with its key.
    async fn repeat(
        &mut self,
        repeats: impl Iterator<Item = (usize, usize)>,
        base_bytes: usize,
        hold: &mut Hold,
    ) -> Result<(), Status> {
        self.misses.sort_unstable_by_key(|&(position, _)| position);
        let distinct = self.misses.len();
        for (position, first) in repeats {
            let length = self.values.get(first).map_or(0, <[u8]>::len);
            match self.misses[..distinct].binary_search_by_key(&first, |&(position, _)| position) {
                Ok(at) => self.misses.push((position, self.misses[at].1.clone())),
                Err(_) if length > self.free_bytes() => self.misses.push((position, Miss::Remains(length))),
                Err(_) => {
                    hold.grow_to(base_bytes + 2 * (self.values.total_bytes() + length)).await?;
                    self.values.repeat(first, position);
                }
            }
        }
        Ok(())
    }
}
