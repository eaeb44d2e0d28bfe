//! From sorted runs to the partitions' files, on as many threads as the memory allows.

mod parallelism;
pub(crate) mod partition;
pub(crate) mod target;

use lockstep_format::PartitionInfo;

use self::parallelism::{Parallelism, Workload};
use crate::sort::{Merge, Origin, Runs, Totals, read_bytes};
use crate::{Error, Options, PartitionOutput, Target, workers};

pub(crate) fn write_partitions(
    target: &Target,
    runs: &Runs,
    (count, dictionary): (u32, Option<&[u8]>),
    options: &Options,
    place_of: &(dyn Fn(Origin) -> String + Sync),
) -> Result<Vec<PartitionInfo>, Error> {
    let (Totals { records, bytes, largest_bytes }, partitions) = (runs.totals, count as usize);
    let (held_bytes, reading_bytes) = (runs.held_bytes(), runs.spills.len() * read_bytes(runs));
    let is_local = target.is_local();
    let work = Workload { partitions, records, bytes, largest_bytes, held_bytes, reading_bytes, is_local };
    let Parallelism { threads, lanes } = parallelism::choose(work, options);
    let usual_records = (records / u64::from(count)) as usize;
    let groups = workers::map(threads, &options.progress, partitions.div_ceil(lanes), |group| {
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
