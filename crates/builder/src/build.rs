//! A build from start to end: sort, choose the layout, write the partitions, write the manifest.

use std::collections::BTreeMap;

use lockstep_format::Manifest;

use crate::input::arrow::BatchReader;
use crate::input::discover::discover;
use crate::input::voldemort::Import;
use crate::output::write_partitions;
use crate::record::collect::{Collected, Collector, ContentType, Shared};
use crate::sort::{Merge, Origin, Runs, Sorter};
use crate::{Columns, Description, Error, Format, Options, Reading, Samples, Stage, Target, input};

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
    let mut sorter = Sorter::new(options.sort_bytes(), options)?;
    for (row, (key, value)) in (1..).zip(records) {
        sorter.push(key.as_ref(), value.as_ref(), Origin::new(0, row))?;
    }
    sorter.seal();
    let description =
        Description { content_type: ContentType::Bytes.to_string(), schema: BTreeMap::new(), row: None };
    let place_of = |origin: Origin| format!("record {}", origin.row());
    write(&target, &Runs::of(vec![sorter], options, &place_of), description)
}

/// Builds a version from files, folders and patterns, local or in object storage; `-` is standard input.
pub fn build_files(
    url: &str,
    inputs: &[String],
    reading: &Reading,
    options: &Options,
) -> Result<Report, Error> {
    let target = Target::open(url, options)?;
    if reading.format == Some(Format::Voldemort) {
        return import(&target, inputs, reading, options);
    }
    expect_key(reading)?;
    let files = discover(inputs, reading, &options.access)?;
    options.progress.begin(Stage::Reading, files.iter().map(|file| file.size).sum());
    let place_of = |origin: Origin| {
        let file = &files[origin.file()];
        format!("{} {} {}", file.shown, file.unit.get().unwrap_or(&"row"), origin.row())
    };
    let shared = Shared::new(reading, options, &place_of);
    report(&target, input::read_files(&files, &shared)?, &shared)
}

/// Builds a version from Arrow batches. Of `reading`, only the columns and the limit on bad rows apply.
pub fn build_batches(
    url: &str,
    batches: BatchReader,
    reading: &Reading,
    options: &Options,
) -> Result<Report, Error> {
    let target = Target::open(url, options)?;
    expect_key(reading)?;
    let place_of = |origin: Origin| format!("row {}", origin.row());
    let shared = Shared::new(reading, options, &place_of);
    report(&target, input::read_batches(batches, &shared)?, &shared)
}

fn expect_key(reading: &Reading) -> Result<(), Error> {
    if reading.columns.key.is_empty() {
        return Err(Error::Options("say which column is the key, with --key".into()));
    }
    if reading.stores_xml.is_some() {
        return Err(Error::Options("--stores-xml goes with --format voldemort".into()));
    }
    Ok(())
}

fn import(target: &Target, inputs: &[String], reading: &Reading, options: &Options) -> Result<Report, Error> {
    let Columns { key, value, types, .. } = &reading.columns;
    let ([folder], true) = (inputs, key.is_empty() && value.is_empty() && types.is_none()) else {
        return Err(Error::Options(
            "a Voldemort import takes one folder, and no --key, --value or --typed".into(),
        ));
    };
    let import = Import::open(folder, reading, options)?;
    let place_of = |origin| import.place_of(origin);
    let shared = Shared::new(reading, options, &place_of);
    let mut report = report(target, import.read(&shared)?, &shared)?;
    if !import.has_checksums() {
        report.notes.push("the store has no checksums: keys were checked against its index, and values only against their replicas".into());
    }
    Ok(report)
}

fn report(target: &Target, collectors: Vec<Collector<'_>>, shared: &Shared<'_>) -> Result<Report, Error> {
    let Collected { runs, description, mut notes, bad_rows } = Collected::of(collectors, shared)?;
    let manifest = write(target, &runs, description)?;
    notes.extend(
        target.is_finished().then(|| "the folder already holds this version, so nothing was written".into()),
    );
    let duplicates_dropped = runs.totals.records - manifest.records();
    Ok(Report { url: target.url(), manifest, duplicates_dropped, bad_rows, notes })
}

fn write(target: &Target, runs: &Runs<'_>, description: Description) -> Result<Manifest, Error> {
    target.expect_rows(runs.totals.records)?;
    let count = target.partition_count(runs.totals.records, runs.totals.bytes);
    runs.options.progress.begin(Stage::Writing, count.into());
    let mut dictionary = target.inherited_dictionary();
    if runs.options.compress || dictionary.is_some() {
        let (mut samples, mut merge) = (Samples::default(), Merge::new(runs, 0, 1)?);
        while merge.next()?.is_some_and(|item| samples.offer(item.value())) {}
        dictionary = Some(samples.dictionary(dictionary.as_deref()));
    }
    let partitions = write_partitions(target, runs, count, dictionary.as_deref())?;
    target.finish(description, dictionary, partitions)
}
