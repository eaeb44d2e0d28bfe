//! A build from start to end: sort, choose the layout, write the partitions, write the manifest.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use lockstep_format::Manifest;

use crate::merge::merge;
use crate::sort::{Origin, Runs, Sorter};
use crate::{Description, Error, Options, Samples, Stage, Target, workers};

/// What a build did.
#[derive(Debug)]
#[non_exhaustive]
pub struct Report {
    /// The version's absolute URL.
    pub url: String,
    pub manifest: Manifest,
    pub duplicates_dropped: u64,
    pub bad_rows: u64,
    /// What the user should know about how the input was read, such as the first bad rows.
    pub notes: Vec<String>,
}

/// Builds a version at `url`, which may be a plain path, from keys and values in any order.
pub fn build_records(
    url: &str,
    records: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
    options: &Options,
) -> Result<Manifest, Error> {
    let target = Target::open(url, options)?;
    target.expect_unfinished()?;
    let mut sorter = Sorter::new(options.sort_bytes(), &options.temp_dir);
    for (row, (key, value)) in (1..).zip(records) {
        sorter.push(key.as_ref(), value.as_ref(), Origin::new(0, row))?;
    }
    sorter.seal();
    let description =
        Description { content_type: "application/octet-stream".into(), schema: BTreeMap::new() };
    write(&target, &Runs::of([sorter]), description, options, &|origin| format!("record {}", origin.row()))
}

fn write(
    target: &Target,
    runs: &Runs,
    description: Description,
    options: &Options,
    place_of: &(dyn Fn(Origin) -> String + Sync),
) -> Result<Manifest, Error> {
    let count = target.partition_count(runs.records, runs.bytes);
    options.progress.begin(Stage::Writing, count.into());
    let mut dictionary = target.inherited_dictionary();
    if options.compress && dictionary.is_none() {
        let mut samples = Samples::default();
        merge(runs, (0, 1), options, place_of, |item| {
            Ok(if samples.offer(item.value()) { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })?;
        dictionary = Some(samples.train());
    }
    let writers = options.writers(runs.held_bytes());
    let partitions = workers::map(writers, &options.progress, count as usize, |number| {
        let partition = (number as u32, count);
        let info = target.write_partition(partition, dictionary.as_deref(), |output| {
            merge(runs, partition, options, place_of, |item| {
                output.push(item.hash(), item.key(), item.value()).map(ControlFlow::Continue)
            })
        })?;
        options.progress.advance(1);
        Ok(info)
    })?;
    target.finish(description, dictionary, partitions)
}
