//! From sorted runs to a finished version, on as many threads as the memory allows.

pub(crate) mod overlay;
mod parallelism;
pub(crate) mod partition;
pub(crate) mod target;

use lockstep_format::{Manifest, PartitionInfo};

use self::overlay::{Base, Overlay, Step, Tally};
use self::parallelism::{Parallelism, Workload};
use crate::record::content::ContentType;
use crate::sort::{Runs, Totals, read_bytes};
use crate::{Description, Error, Samples, Stage, Target, Version, workers};

#[derive(Default)]
struct Written {
    partitions: Vec<PartitionInfo>,
    tally: Tally,
    /// What the typed rows need that a merge kept.
    content: ContentType,
}

pub(crate) fn write(
    target: &Target,
    runs: &Runs<'_>,
    base: Option<&Base<'_>>,
    mut description: Description,
) -> Result<(Manifest, Tally), Error> {
    if base.is_none() {
        target.expect_rows(runs.totals.records)?;
    }
    let count = target.partition_count(runs.totals.records, runs.totals.bytes);
    runs.options.progress.begin(Stage::Writing, count.into());
    let mut dictionary = target.inherited_dictionary();
    if runs.options.compress || dictionary.is_some() {
        dictionary = Some(samples(runs, base)?.dictionary(dictionary.as_deref()));
    }
    let Written { partitions, tally, content } =
        write_partitions(target, runs, base, count, dictionary.as_deref())?;
    if base.is_some_and(|base| base.is_earlier_snapshot)
        && tally.replaced + tally.removed != runs.totals.removals
    {
        return Err(Error::Options("a new row has the key of one that stays".into()));
    }
    if let Ok(own) = description.content_type.parse::<ContentType>() {
        description.content_type = own.max(content).to_string();
    }
    Ok((target.finish(description, dictionary, partitions)?, tally))
}

/// The first values of the new version.
fn samples(runs: &Runs<'_>, base: Option<&Base<'_>>) -> Result<Samples, Error> {
    let (mut samples, mut plain) = (Samples::default(), Vec::new());
    let count = base.map_or(1, |base| base.version.manifest().partition_count());
    for number in 0..count {
        let mut overlay = Overlay::new(runs, base, number, count)?;
        let mut old =
            base.map(|base| base.version.stream(number).map(|it| (base.version, it))).transpose()?;
        loop {
            let current = old.as_ref().and_then(|(version, stream)| Some((*version, stream.current()?)));
            let (is_wanted, passes_old) = match (overlay.next(current.map(|(_, record)| record))?, current) {
                (None, _) => break,
                (Some(Step::Put { item, replaces }), _) => (samples.offer(item.value()), replaces),
                (Some(Step::Keep), Some((version, (_, record)))) => {
                    (samples.offer(version.plain(record.value, &mut plain)?), true)
                }
                _ => (true, true),
            };
            if !is_wanted {
                return Ok(samples);
            }
            if let Some((version, stream)) = old.as_mut().filter(|_| passes_old) {
                stream.advance().map_err(version.failed(number))?;
            }
        }
    }
    Ok(samples)
}

/// In the partition that has the largest.
fn usual_record_bytes(version: &Version) -> usize {
    let sizes = version.manifest().partitions().iter().map(|it| it.data.size / it.records.max(1));
    sizes.max().unwrap_or(0) as usize
}

fn write_partitions(
    target: &Target,
    runs: &Runs<'_>,
    base: Option<&Base<'_>>,
    count: u32,
    dictionary: Option<&[u8]>,
) -> Result<Written, Error> {
    let (Totals { records, bytes, largest_bytes, .. }, options) = (runs.totals, runs.options);
    let kept = base.map(|base| base.version);
    let recoded = kept.filter(|_| target.inherited_dictionary().as_deref() != dictionary);
    let work = Workload {
        partitions: count as usize,
        records: records + kept.map_or(0, |base| base.manifest().records()),
        bytes: bytes + kept.map_or(0, |base| base.manifest().bytes()),
        largest_bytes: target.base().map_or(0, usual_record_bytes).max(largest_bytes),
        held_bytes: runs.held_bytes(),
        reading_bytes: runs.spills.len() * read_bytes(runs) + target.base().map_or(0, Version::stream_bytes),
        is_local: target.is_local(),
        compresses_all: dictionary.is_some() && (kept.is_none() || recoded.is_some()),
    };
    let Parallelism { threads, lanes } = parallelism::choose(work, options);
    let usual_records = (work.records / u64::from(count)) as usize;
    let groups = workers::map(threads, &options.progress, work.partitions.div_ceil(lanes), |group| {
        let numbers = (group * lanes) as u32..count.min(((group + 1) * lanes) as u32);
        let overlays = numbers.clone().map(|number| Overlay::new(runs, base, number, count));
        let mut overlays: Vec<_> = overlays.collect::<Result<_, _>>()?;
        let infos = target.write_partitions(numbers, count, dictionary, |outputs| {
            partition::fill(
                outputs,
                &mut overlays,
                recoded,
                usual_records + usual_records / 64,
                &options.progress,
            )
        })?;
        options.progress.advance(infos.len() as u64);
        Ok(Vec::from_iter(infos.into_iter().zip(overlays).map(|(info, it)| (info, it.tally, it.content))))
    })?;
    let mut written = Written::default();
    for (info, tally, content) in groups.concat() {
        written.partitions.push(info);
        written.tally.add(tally);
        written.content = written.content.max(content);
    }
    Ok(written)
}
