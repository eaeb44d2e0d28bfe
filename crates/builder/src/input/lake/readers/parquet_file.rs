//! Some columns and rows of a table's Parquet file, a page at a time.
//!
//! Of a remote file, only the footer and those columns are fetched, into a temporary file with holes.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_schema::{ArrowError, DataType, Field, Fields, Schema, TimeUnit};
use futures::{StreamExt, TryStreamExt, stream};
use lockstep_storage::Location;
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder, RowSelection,
};
use parquet::basic::Type as PhysicalType;
use parquet::file::FOOTER_SIZE;
use parquet::file::metadata::FooterTail;
use roaring::RoaringTreemap;

use super::Fault;
use super::columns::{Column, conform_at, places};
use super::files::Files;
use crate::Error;
use crate::blocking::{self, RANGE_BYTES};
use crate::input::arrow::parquet::{as_view, batch_rows, damaged, mended, read_footer, with_leaves};
use crate::input::old_calendar::OldCalendar;

/// It has most footers, and all of a small file. To fetch so much in vain costs less than another request.
const SPARE_BYTES: u64 = 256 << 10;
const RANGES_IN_FLIGHT: usize = 2;

/// By their places in the file, from 0.
pub(super) enum Rows {
    AllBut(RoaringTreemap),
    Only(RoaringTreemap),
}

/// A data file or a delete file.
pub(super) struct ParquetFile {
    pub files: Arc<Files>,
    pub location: Location,
    pub bytes: u64,
}

struct LocalCopy<'a> {
    file: File,
    /// It has all that lies from here on.
    tail: u64,
    source: (&'a Files, &'a Location),
    temp_dir: &'a Path,
}

impl ParquetFile {
    pub fn read(
        &self,
        columns: Vec<Column>,
        rows: &Rows,
        temp_dir: &Path,
    ) -> Result<(impl Iterator<Item = Result<RecordBatch, ArrowError>> + use<>, OldCalendar), Fault> {
        let copy = LocalCopy::with_footer((&self.files, &self.location), self.bytes, temp_dir)
            .map_err(explain_loss)?;
        let (metadata, calendar) = metadata_of(&copy.file)?;
        let (footer, places) = (metadata.metadata(), places(metadata.schema().fields(), &columns)?);
        let roots = Vec::from_iter(BTreeSet::from_iter(places.iter().copied().flatten()));
        let places = Vec::from_iter(places.iter().map(|place| roots.binary_search(place.as_ref()?).ok()));
        let mask = ProjectionMask::roots(metadata.parquet_schema(), roots);
        let chunks = footer.row_groups().iter().flat_map(|group| group.columns().iter().enumerate());
        let ranges =
            chunks.filter(|(leaf, _)| mask.leaf_included(*leaf)).map(|(_, chunk)| chunk.byte_range());
        copy.fetch(ranges.map(|(start, length)| start..start.saturating_add(length)).collect())?;

        let (count, batch_rows) = (footer.file_metadata().num_rows() as usize, batch_rows(footer));
        let mut builder = ParquetRecordBatchReaderBuilder::new_with_metadata(copy.file, metadata);
        if !matches!(rows, Rows::AllBut(deleted) if deleted.is_empty()) {
            builder = builder.with_row_selection(rows.selection(count)?);
        }
        let reader = builder.with_projection(mask).with_batch_size(batch_rows).build().map_err(damaged)?;
        let conform = move |batch: RecordBatch| {
            conform_at(&batch.into(), &columns, &places).map_err(ArrowError::ExternalError)
        };
        Ok((reader.map(move |batch| Ok(conform(batch?)?.into())), calendar))
    }
}

fn explain_loss(fault: Fault) -> Fault {
    let is_lost = matches!(fault.downcast_ref(), Some(lockstep_storage::Error::NotFound { .. }))
        || fault.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::NotFound);
    let why = "the snapshot needs this file, and it is gone, as after VACUUM or an expiry; build from a later snapshot";
    if is_lost { why.into() } else { fault }
}

/// With Parquet's own types, whatever a writer has noted for Arrow.
fn metadata_of(file: &File) -> Result<(ArrowReaderMetadata, OldCalendar), Fault> {
    let footer = Arc::new(read_footer(file, None).and_then(mended).map_err(damaged)?);
    let options = ArrowReaderOptions::new().with_skip_arrow_metadata(true);
    let metadata = ArrowReaderMetadata::try_new(footer.clone(), options)?;
    let pairs = || footer.file_metadata().key_value_metadata().into_iter().flatten();
    let calendar = OldCalendar::of(|name| pairs().find(|pair| pair.key == name)?.value.as_deref());

    let leaves = footer.file_metadata().schema_descr().columns();
    let mut are_int96 = leaves.iter().map(|leaf| leaf.physical_type() == PhysicalType::INT96);
    let has_int96 = are_int96.clone().any(|is_int96| is_int96);
    // Nanoseconds, which the reader would choose, end with the year 2262. Tables count microseconds.
    let mut retype = |leaf: Field| match are_int96.next() {
        Some(true) => leaf.with_data_type(DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into()))),
        _ => as_view(leaf),
    };
    let fields: Fields = metadata.schema().fields().iter().map(|it| with_leaves(it, &mut retype)).collect();
    let options = ArrowReaderOptions::new().with_schema(Arc::new(Schema::new(fields)));
    let calendar = if has_int96 { calendar.with_int96_as_micros() } else { calendar };
    Ok((ArrowReaderMetadata::try_new(footer.clone(), options)?, calendar))
}

impl Rows {
    fn selection(&self, count: usize) -> Result<RowSelection, Fault> {
        let (Self::AllBut(named) | Self::Only(named)) = self;
        if let Some(last) = named.max().filter(|&last| last >= count as u64) {
            return Err(format!("it has {count} rows, and its table deletes row {}", last + 1).into());
        }
        let places = || named.iter().map(|place| place as usize);
        Ok(match self {
            Self::Only(_) => {
                RowSelection::from_consecutive_ranges(places().map(|place| place..place + 1), count)
            }
            Self::AllBut(_) => {
                let starts = std::iter::once(0).chain(places().map(|place| place + 1));
                let between = starts.zip(places().chain([count])).map(|(start, end)| start..end);
                RowSelection::from_consecutive_ranges(between, count)
            }
        })
    }
}

impl<'a> LocalCopy<'a> {
    fn with_footer(source: (&'a Files, &'a Location), size: u64, temp_dir: &'a Path) -> Result<Self, Fault> {
        if let Some(path) = source.1.local_path() {
            return Ok(Self { file: File::open(path)?, tail: 0, source, temp_dir });
        }
        let file = tempfile::tempfile_in(temp_dir).map_err(Error::scratch(temp_dir))?;
        let mut copy = Self { file, tail: size, source, temp_dir };
        copy.extend_tail(size.saturating_sub(SPARE_BYTES))?;
        let (mut end, last) = ([0; FOOTER_SIZE], size.saturating_sub(FOOTER_SIZE as u64));
        copy.file.read_exact_at(&mut end, last)?;
        let footer_bytes = FooterTail::try_new(&end).map_err(damaged)?.metadata_length();
        copy.extend_tail(last.saturating_sub(footer_bytes as u64))?;
        Ok(copy)
    }

    fn extend_tail(&mut self, start: u64) -> Result<(), Fault> {
        self.fetch(std::iter::once(start..self.tail).collect())?;
        self.tail = self.tail.min(start);
        Ok(())
    }

    fn fetch(&self, ranges: Vec<Range<u64>>) -> Result<(), Fault> {
        let (files, location) = self.source;
        let fetch = |range: Range<u64>| async move {
            let bytes = files.read_range(location, range.clone()).await?;
            Ok::<_, Fault>(
                self.file.write_all_at(&bytes, range.start).map_err(Error::scratch(self.temp_dir))?,
            )
        };
        match requests(ranges, self.tail) {
            requests if requests.is_empty() => Ok(()),
            requests => blocking::wait(
                stream::iter(requests).map(Ok).try_for_each_concurrent(RANGES_IN_FLIGHT, fetch),
            ),
        }
    }
}

/// They cover what `ranges` have before `end`.
fn requests(mut ranges: Vec<Range<u64>>, end: u64) -> Vec<Range<u64>> {
    ranges.retain(|range| range.start < end);
    ranges.sort_by_key(|range| range.start);
    ranges.dedup_by(|next, last| {
        let is_near = next.start <= last.end.saturating_add(SPARE_BYTES);
        if is_near {
            last.end = last.end.max(next.end);
        }
        is_near
    });
    let split = |Range { start, end: own }: Range<u64>| {
        let end = own.min(end);
        (start..end).step_by(RANGE_BYTES as usize).map(move |start| start..end.min(start + RANGE_BYTES))
    };
    ranges.into_iter().flat_map(split).collect()
}
