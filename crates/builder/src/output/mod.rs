//! From sorted runs to the partitions' files, on as many threads as the memory allows.

mod parallelism;
pub(crate) mod partition;
pub(crate) mod target;

use lockstep_format::PartitionInfo;

use self::parallelism::{Parallelism, Workload};
use crate::sort::{Merge, Runs, Totals, read_bytes};
use crate::{Error, Target, workers};

pub(crate) fn write_partitions(
    target: &Target,
    runs: &Runs<'_>,
    count: u32,
    dictionary: Option<&[u8]>,
) -> Result<Vec<PartitionInfo>, Error> {
    let (Totals { records, bytes, largest_bytes }, partitions) = (runs.totals, count as usize);
    let (held_bytes, reading_bytes) = (runs.held_bytes(), runs.spills.len() * read_bytes(runs));
    let (options, is_local) = (runs.options, target.is_local());
    let work = Workload { partitions, records, bytes, largest_bytes, held_bytes, reading_bytes, is_local };
    let Parallelism { threads, lanes } = parallelism::choose(work, options);
    let usual_records = (records / u64::from(count)) as usize;
    let groups = workers::map(threads, &options.progress, partitions.div_ceil(lanes), |group| {
        let numbers = (group * lanes) as u32..count.min(((group + 1) * lanes) as u32);
        let merges =
            numbers.clone().map(|number| Merge::new(runs, number, count)).collect::<Result<_, _>>()?;
        let infos = target.write_partitions(numbers, count, dictionary, |outputs| {
            partition::fill(outputs, merges, usual_records + usual_records / 64, &options.progress)
        })?;
        options.progress.advance(infos.len() as u64);
        Ok(infos)
    })?;
    Ok(groups.concat())
}
