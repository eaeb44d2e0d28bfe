//! A build from start to end: sort, choose the layout, write the partitions, write the manifest.

mod changes;
mod removals;

use std::collections::BTreeMap;

use lockstep_format::{Manifest, default_partition_count};

pub use self::removals::Deletes;
use self::removals::{Removals, Removed};
use crate::input::Found;
use crate::input::arrow::BatchReader;
use crate::input::voldemort::Import;
use crate::output::overlay::Base;
use crate::output::write;
use crate::provenance::Provenance;
use crate::record::collect::{Collected, Shared};
use crate::record::content::ContentType;
use crate::record::fit;
use crate::sort::{Action, Entry, Origin, PlaceOf, Runs, Sorter};
use crate::{
    Columns, Description, Error, Fingerprint, Format, Options, Reading, Rows, Snapshot, Tally, Target,
    Version,
};

/// Partitions of so many times the usual size are worth a word.
const OUTGROWN: u32 = 4;

/// What a build did.
#[derive(Debug)]
#[non_exhaustive]
pub struct Report {
    /// The version's absolute URL.
    pub url: String,
    pub manifest: Manifest,
    /// Of a merge.
    pub tally: Option<Tally>,
    /// Of the table, if the version has its rows and no others.
    pub snapshot: Option<Snapshot>,
    /// How much of that table was read, if there was a base.
    pub extent: Option<String>,
    /// If the options ask for it.
    pub fingerprint: Option<Fingerprint>,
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
    if options.merge {
        return Err(Error::Options("a merge takes rows, and not finished records".into()));
    }
    let (target, place_of) =
        (Target::open(url, options)?, |origin: Origin| format!("record {}", origin.row()));
    let runs = sort(Action::Put, records, options.sort_bytes(), options, &place_of)?;
    let description =
        Description { content_type: ContentType::Bytes.to_string(), schema: BTreeMap::new(), row: None };
    Ok(write(&target, &runs, None, description)?.0)
}

fn sort<'a>(
    action: Action,
    records: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
    limit_bytes: usize,
    options: &'a Options,
    place_of: PlaceOf<'a>,
) -> Result<Runs<'a>, Error> {
    let mut sorter = Sorter::new(limit_bytes, options)?;
    for (row, (key, value)) in (1..).zip(records) {
        sorter.push(&Entry::plain(action, key.as_ref(), value.as_ref(), Origin::new(0, row)))?;
    }
    sorter.seal();
    Ok(Runs::of(vec![sorter], options, place_of))
}

pub fn build_files(
    url: &str,
    inputs: &[String],
    reading: &Reading,
    options: &Options,
) -> Result<Report, Error> {
    build(url, Rows::Files(inputs.into()), None, reading, options)
}

pub fn build_batches(
    url: &str,
    batches: BatchReader,
    reading: &Reading,
    options: &Options,
) -> Result<Report, Error> {
    build(url, Rows::Batches(batches), None, reading, options)
}

/// Builds a version at `url`. A merge that only deletes has no files as its `rows`.
pub fn build(
    url: &str,
    rows: Rows,
    deletes: Option<Deletes>,
    reading: &Reading,
    options: &Options,
) -> Result<Report, Error> {
    if deletes.is_some() && !options.merge {
        return Err(Error::Options("--deletes removes keys from a base: give --base and --merge".into()));
    }
    let target = Target::open(url, options)?;
    if let (Rows::Files(inputs), Some(Format::Voldemort)) = (&rows, reading.format) {
        return import(&target, inputs, reading, options);
    }
    expect_key(reading)?;
    let (base, has_rows) = (target.merge_base(), !matches!(&rows, Rows::Files(inputs) if inputs.is_empty()));
    if let Some(base) = base.filter(|_| has_rows) {
        fit::expect_same_typing(base.manifest(), reading.columns.types.is_some()).map_err(Error::Options)?;
    }
    let found = Found::of(rows, reading, options)?;
    found.table.iter().try_for_each(|table| table.expect_apart(target.folder().location()))?;
    let removals = deletes.map(|deletes| Removals::of(deletes, reading, options)).transpose()?;
    let Some(table) = found.table.as_ref().filter(|_| !options.merge) else {
        return sort_and_write(&target, &found, removals.as_ref(), base, reading);
    };

    let provenance = Provenance::new(table.snapshot(), reading, options);
    let (mut report, extent) = match target
        .base()
        .map(|base| changes::build(&target, table, base, &provenance, reading))
    {
        Some(Ok((report, since))) => (report, Some(format!("read only what changed since snapshot {since}"))),
        other => {
            let extent = other.and_then(Result::err).map(|why| format!("read all of the table, since {why}"));
            (sort_and_write(&target, &found, None, None, reading)?, extent)
        }
    };
    if report.duplicates_dropped > 0 && reading.columns.latest_by.is_none() {
        report.notes.push("a table's rows have no order, so after any commit --duplicates may keep another row of a key; use --latest-by".into());
    }
    provenance.write(&target, &report.manifest)?;
    (report.snapshot, report.extent) = (Some(table.snapshot().clone()), extent);
    Ok(report)
}

/// Keeps the records of `base` that neither the rows nor the removals touch.
fn sort_and_write(
    target: &Target,
    found: &Found,
    removals: Option<&Removals>,
    base: Option<&Version>,
    reading: &Reading,
) -> Result<Report, Error> {
    let options = target.options();
    let place_of_removal = |origin| removals.map(|it| it.place_of(origin)).unwrap_or_default();
    let removed = removals.map(|it| it.sort(options, &place_of_removal)).transpose()?;
    let Removed { runs: removed, notes, bad_rows, has_stamps, latest_by_name } = removed.unwrap_or_default();

    let place_of = |origin| found.place_of(origin);
    let left_bytes = options.sort_bytes() - removed.as_ref().map_or(0, Runs::held_bytes);
    let mut shared = Shared::new(reading, options, &place_of).within(left_bytes).after(bad_rows);
    if let Some(base) = base {
        shared = shared.onto(base.manifest(), base.row_type());
    }
    let mut collected = Collected::of(found.read(&shared)?, &shared)?;
    collected.notes.extend(notes);
    removed.into_iter().for_each(|runs| collected.runs.add_deletes(runs));
    if reading.columns.latest_by.is_some() && found.is_nothing() && !has_stamps {
        collected
            .notes
            .push("the deletes have nothing in the column of --latest-by, so all of them apply".into());
    }
    let by_names = || reading.columns.stamp_place(latest_by_name.as_ref());
    let stamp_place = shared.latest_by().map_or_else(by_names, |(_, place)| place.clone());
    if base.is_some() && reading.columns.latest_by.is_some() && stamp_place.is_none() {
        collected.notes.push("the value does not have the column of --latest-by, so even an older change replaces the base's row".into());
    }
    let is_earlier_snapshot = !options.merge;
    report(target, collected, base.map(|version| Base { version, stamp_place, is_earlier_snapshot }))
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
    let Columns { key, value, types, latest_by, .. } = &reading.columns;
    let is_plain = key.is_empty() && value.is_empty() && types.is_none() && latest_by.is_none();
    let ([folder], true) = (inputs, is_plain && !options.merge) else {
        return Err(Error::Options(
            "a Voldemort import takes one folder, and no --key, --value, --typed, --latest-by or --merge"
                .into(),
        ));
    };
    let import = Import::open(folder, reading, options)?;
    let place_of = |origin| import.place_of(origin);
    let shared = Shared::new(reading, options, &place_of);
    let mut report = report(target, Collected::of(import.read(&shared)?, &shared)?, None)?;
    if !import.has_checksums() {
        report.notes.push("the store has no checksums: keys were checked against its index, and values only against their replicas".into());
    }
    Ok(report)
}

fn report(target: &Target, collected: Collected<'_>, base: Option<Base<'_>>) -> Result<Report, Error> {
    let Collected { runs, description, mut notes, bad_rows, .. } = collected;
    let (manifest, tally) = write(target, &runs, base.as_ref(), description)?;
    if target.is_finished() {
        notes.push("the folder already holds this version, so nothing was written".into());
    }
    if tally.absent > 0 && tally.removed + tally.outdated_deletes == 0 {
        notes.push(
            "the base has none of the keys to delete; check that they are spelled as its keys are".into(),
        );
    }
    let usual_count = default_partition_count(manifest.records(), manifest.bytes());
    if base.is_some()
        && usual_count >= OUTGROWN * manifest.partition_count().max(default_partition_count(0, 0))
    {
        notes.push("the data has outgrown the base's partitions; build once in full, without --base".into());
    }
    let duplicates_dropped = runs.totals.records - tally.added - tally.replaced - tally.outdated;
    Ok(Report {
        url: target.url(),
        manifest,
        tally: runs.options.merge.then_some(tally),
        snapshot: None,
        extent: None,
        fingerprint: runs.options.fingerprint.then_some(tally.fingerprint),
        duplicates_dropped,
        bad_rows,
        notes,
    })
}
