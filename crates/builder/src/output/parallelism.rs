//! How many partitions are written at once. Pure.

use lockstep_format::{MD5_LANES, writer_memory_bytes};

use crate::Options;

/// With smaller records, a second thread is worth more than the little memory that it takes.
const LARGE_RECORD_BYTES: usize = 1 << 20;
/// Beside its partitions: an index, and the parts of an upload.
const THREAD_BYTES: usize = 24 << 20;
/// The files that wait for their upload take this much of the temporary folder, or a quarter of the version.
const STAGED_BYTES: u64 = 2 << 30;
/// Each has two files, or four with a base, and a process is often allowed only 1,024.
const MOST_OPEN_PARTITIONS: usize = 256;

#[derive(Clone, Copy)]
pub(super) struct Workload {
    pub partitions: usize,
    pub records: u64,
    pub bytes: u64,
    pub largest_bytes: usize,
    /// By the runs in memory.
    pub held_bytes: usize,
    /// What one partition holds of the spilled runs and of the base.
    pub reading_bytes: usize,
    pub is_local: bool,
    pub compresses_all: bool,
}

pub(super) struct Parallelism {
    pub threads: usize,
    /// A thread writes so many partitions side by side, since their MD5s together cost little more than one.
    pub lanes: usize,
}

pub(super) fn choose(work: Workload, options: &Options) -> Parallelism {
    let Workload { partitions: count, records, bytes, largest_bytes, is_local, .. } = work;
    let free_bytes = options.memory_bytes.saturating_sub(work.held_bytes);
    let lane_bytes = writer_memory_bytes(records as usize / count) + work.reading_bytes + 3 * largest_bytes;
    let least_threads = if largest_bytes < LARGE_RECORD_BYTES { 2 } else { 1 };
    let threads =
        (free_bytes / (THREAD_BYTES + lane_bytes)).max(least_threads).min(options.threads).clamp(1, count);

    let by_memory = (free_bytes / threads).saturating_sub(THREAD_BYTES) / lane_bytes;
    let staged = STAGED_BYTES.max(bytes / 4) / (bytes / count as u64).max(1);
    let by_disk = if is_local { MD5_LANES } else { staged as usize / threads };
    let by_files = MOST_OPEN_PARTITIONS / threads / if options.base.is_some() { 2 } else { 1 };
    // Compressing takes far longer than MD5, and more memory.
    let most = if work.compresses_all { 1 } else { by_memory.min(by_disk).min(by_files).clamp(1, MD5_LANES) };
    // In even rounds, so that no thread is left to do the last one alone.
    let share = count.div_ceil(threads);
    Parallelism { threads, lanes: share.div_ceil(share.div_ceil(most)) }
}
