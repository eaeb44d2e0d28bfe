//! From sorted runs to the partitions' files, on as many threads as the memory allows.

pub(crate) mod partition;
pub(crate) mod target;

use lockstep_format::{MD5_LANES, PartitionInfo, writer_memory_bytes};

use crate::sort::{Merge, Origin, Runs, Totals, read_bytes};
use crate::{Error, Options, PartitionOutput, Target, workers};

/// With smaller records, a second thread is worth more than the little memory that it takes.
const LARGE_RECORD_BYTES: usize = 1 << 20;
/// Beside its partitions: an index, and the parts of an upload.
const THREAD_BYTES: usize = 24 << 20;
/// The files that wait for their upload take this much of the temporary folder, or a quarter of the version.
const STAGED_BYTES: u64 = 2 << 30;
/// Each has two files, and a process is often allowed only 1,024.
const MOST_OPEN_PARTITIONS: usize = 256;

#[derive(Clone, Copy)]
struct Crew {
    threads: usize,
    /// A thread writes so many partitions side by side, since their MD5s together cost little more than one.
    lanes: usize,
}

fn crew(runs: &Runs, count: usize, is_local: bool, options: &Options) -> Crew {
    let free_bytes = options.memory_bytes.saturating_sub(runs.held_bytes());
    let reading_bytes = runs.spills.len() * read_bytes(runs);
    let Totals { records, bytes, largest_bytes } = runs.totals;
    let lane_bytes = writer_memory_bytes(records as usize / count) + reading_bytes + 3 * largest_bytes;
    let least_threads = if largest_bytes < LARGE_RECORD_BYTES { 2 } else { 1 };
    let threads =
        (free_bytes / (THREAD_BYTES + lane_bytes)).max(least_threads).min(options.threads).clamp(1, count);

    let by_memory = (free_bytes / threads).saturating_sub(THREAD_BYTES) / lane_bytes;
    let staged = STAGED_BYTES.max(bytes / 4) / (bytes / count as u64).max(1);
    let by_disk = if is_local { MD5_LANES } else { staged as usize / threads };
    // Compressing and patching take far longer than MD5, and more memory.
    let most = if options.compress || options.base.is_some() {
        1
    } else {
        by_memory.min(by_disk).min(MOST_OPEN_PARTITIONS / threads).clamp(1, MD5_LANES)
    };
    // In even rounds, so that no thread is left to do the last one alone.
    let share = count.div_ceil(threads);
    Crew { threads, lanes: share.div_ceil(share.div_ceil(most)) }
}

pub(crate) fn write_partitions(
    target: &Target,
    runs: &Runs,
    (count, dictionary): (u32, Option<&[u8]>),
    options: &Options,
    place_of: &(dyn Fn(Origin) -> String + Sync),
) -> Result<Vec<PartitionInfo>, Error> {
    let Crew { threads, lanes } = crew(runs, count as usize, target.is_local(), options);
    let usual_records = (runs.totals.records / u64::from(count)) as usize;
    let groups = workers::map(threads, &options.progress, (count as usize).div_ceil(lanes), |group| {
        let numbers = (group * lanes) as u32..count.min(((group + 1) * lanes) as u32);
        let merge = |number| Merge::new(runs, (number, count), options, place_of);
        let merges = numbers.clone().map(merge).collect::<Result<_, _>>()?;
        let infos = target.write_partitions(numbers, count, dictionary, |outputs| {
            outputs.iter_mut().for_each(|output| output.expect_records(usual_records + usual_records / 64));
            fill(outputs, merges, options)
        })?;
        options.progress.advance(infos.len() as u64);
        Ok(infos)
    })?;
    Ok(groups.concat())
}

fn fill(
    outputs: &mut [PartitionOutput<'_>],
    mut merges: Vec<Merge<'_>>,
    options: &Options,
) -> Result<(), Error> {
    loop {
        for (output, merge) in outputs.iter_mut().zip(&mut merges) {
            while !output.has_piece()
                && let Some(item) = merge.next()?
            {
                output.push(item.hash(), item.key(), item.value())?;
            }
        }
        if !outputs.iter().any(PartitionOutput::has_piece) {
            return Ok(());
        }
        PartitionOutput::flush_together(outputs)?;
        options.progress.check()?;
    }
}
