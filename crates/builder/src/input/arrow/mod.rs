//! Parquet, Arrow IPC, the parts of a table, and batches that a caller has in memory.

mod entry;
pub(super) mod extensions;
pub(super) mod failures;
mod ipc;
mod pandas;
pub(super) mod parquet;
mod plain;
mod typed;
pub(super) mod variant;

use std::fs::File;
use std::path::Path;
use std::sync::{Arc, Mutex};

use ::parquet::arrow::ProjectionMask;
use ::parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use arrow_array::{RecordBatch, RecordBatchReader};
use arrow_schema::Schema as ArrowSchema;
use lockstep_rows::{Number, Value};

use self::entry::Entry;
use self::failures::{guarded, words_of};
use self::pandas::RangeIndex;
use self::typed::Numbers;
use super::old_calendar::OldCalendar;
use super::part::{BatchIterator, Part};
use super::{Context, Source, Stream, lock};
use crate::cell::Cell;
use crate::record::budget::Claim;
use crate::record::collect::Collector;
use crate::record::content::ContentType;
use crate::record::key::Key;
use crate::record::layout::{Layout, Style};
use crate::record::schema::{Schema, Type};
use crate::sort::Origin;
use crate::{Columns, Description, Error, Oddities, Progress};

/// Arrays have spare capacity, and share pages with the batches beside theirs.
const ARRAY_SLACK: usize = 3;
const BATCH_ROWS: usize = 4096;

pub type BatchReader = Box<dyn RecordBatchReader + Send>;

struct Position {
    /// `None` after the end or an error.
    reader: Option<BatchIterator>,
    /// What is left of a batch that is too large for one thread's turn.
    rest: Option<RecordBatch>,
    row: u64,
}

pub(crate) struct Batches {
    position: Mutex<Position>,
    context: Context,
    table: Table,
    /// Counts rows, where there are no bytes to count.
    pub progress: Option<Arc<Progress>>,
}

/// How a table's columns make records.
struct Table {
    layout: Layout,
    /// For each stored column, its place in a batch, which may hold only those that are used.
    places: Vec<usize>,
    /// The stored columns that make a record.
    used: Vec<usize>,
    /// The column after the stored ones.
    index: Option<RangeIndex>,
    calendar: OldCalendar,
}

struct BatchRows<'a> {
    batch: &'a RecordBatch,
    first_row: u64,
    /// By stored column, in a typed build.
    numbers: Vec<Option<Numbers<'a>>>,
}

impl Table {
    fn new(found: &ArrowSchema, context: &Context, schema: &mut Schema) -> Result<Self, Error> {
        let (fields, metadata) = (found.fields(), pandas::Metadata::of(found));
        let mut names: Vec<_> = fields.iter().map(|field| field.name().clone()).collect();
        let index = metadata.range_index(&names, &context.columns);
        names.extend(index.as_ref().map(|index| index.name.clone()));
        let unwanted = if context.columns.value.is_empty() { metadata.unnamed_indexes() } else { Vec::new() };
        let declared = |column: usize| match fields.get(column) {
            Some(field) => typed::type_of(field),
            None => Ok(lockstep_rows::Type::Number(Number::Int64)),
        };
        let layout = Layout::new(&context.columns, &names, &context.constants, Style::Usual)
            .and_then(|layout| layout.without(&unwanted).with_types(&context.columns, declared))
            .map_err(|cause| context.error(cause))?;
        layout.describe(schema, |column, path, schema| match fields.get(column) {
            Some(field) => plain::describe(field, path, schema),
            None => _ = schema.add(path, Type::Number),
        });
        let calendar = OldCalendar::of(|name| found.metadata().get(name).map(String::as_str));
        let used = layout.used().into_iter().filter(|&column| column < fields.len()).collect();
        let (table, periods) =
            (Self { layout, places: (0..fields.len()).collect(), used, index, calendar }, metadata.periods());
        for &column in &table.used {
            pandas::refuse_periods(&fields[column], &periods)
                .and_then(|()| extensions::check(&fields[column]))
                .map_err(|cause| context.error(format!("column {}: {cause}", table.layout.show(column))))?;
        }
        Ok(table)
    }

    /// For batches that have only the columns that are used, which it gives.
    fn narrow(&mut self) -> Vec<usize> {
        self.used.iter().enumerate().for_each(|(place, &column)| self.places[column] = place);
        self.used.clone()
    }

    /// `first_row` is the batch's place in the table, from 1.
    fn rows_of<'a>(&self, batch: &'a RecordBatch, first_row: u64) -> BatchRows<'a> {
        let (fields, mut numbers) = (batch.schema_ref().fields(), Vec::new());
        if self.layout.row_type().is_some() {
            numbers.resize_with(self.places.len(), || None);
            for &column in &self.used {
                let place = self.places[column];
                numbers[column] = Numbers::of(&fields[place], batch.column(place));
            }
        }
        BatchRows { batch, first_row, numbers }
    }

    #[inline]
    fn assemble(
        &self,
        &BatchRows { batch, first_row, ref numbers }: &BatchRows<'_>,
        row: usize,
        key: &mut Key,
        value: &mut Vec<u8>,
    ) -> Cell {
        let entry = |column: usize| {
            let place = *self.places.get(column)?;
            let (field, array) = (batch.schema_ref().field(place), batch.column(place));
            Some(Entry { field, array, row, calendar: self.calendar })
        };
        let index = || {
            self.index
                .as_ref()
                .map_or(Value::Null, |index| Value::Integer(index.at(first_row + row as u64).into()))
        };
        self.layout.assemble(
            key,
            value,
            |column, out| match entry(column) {
                Some(entry) => plain::write(entry, out, 0),
                None => Ok(index().spell(out)),
            },
            |column, kind, out| {
                let copied = numbers.get(column).and_then(|numbers| numbers.as_ref()?.pack(kind, row, out));
                Some(copied.map(Ok).unwrap_or_else(|| match entry(column) {
                    Some(entry) => typed::pack(kind, entry, out),
                    None => kind.pack_value(index(), out),
                }))
            },
        )
    }

    fn check_end(&self, rows: u64, context: &Context) -> Result<(), Error> {
        self.index.as_ref().map_or(Ok(()), |index| index.check(rows)).map_err(|cause| context.error(cause))
    }
}

impl Batches {
    pub fn new(reader: BatchReader, context: Context, schema: &mut Schema) -> Result<Self, Error> {
        let table = Table::new(&reader.schema(), &context, schema)?;
        Ok(Self::start(reader, context, table))
    }

    fn start(reader: BatchIterator, context: Context, table: Table) -> Self {
        let position = Mutex::new(Position { reader: Some(reader), rest: None, row: 1 });
        Self { position, context, table, progress: None }
    }

    pub(super) fn ipc_file(file: File, context: Context, schema: &mut Schema) -> Result<Self, Error> {
        Self::new(Box::new(guarded(&context.url, || ipc::file(file).map_err(words_of))?), context, schema)
    }

    pub(super) fn ipc_stream(stream: Stream, context: Context, schema: &mut Schema) -> Result<Self, Error> {
        Self::new(Box::new(guarded(&context.url, || ipc::stream(stream).map_err(words_of))?), context, schema)
    }

    pub(super) fn parquet(file: File, context: Context, schema: &mut Schema) -> Result<Self, Error> {
        let metadata = guarded(&context.url, || parquet::metadata(&file))?;
        let mut table = Table::new(metadata.schema(), &context, schema)?;
        let batch_rows = parquet::batch_rows(metadata.metadata());
        let mask = ProjectionMask::roots(metadata.parquet_schema(), table.narrow());
        let builder = ParquetRecordBatchReaderBuilder::new_with_metadata(file, metadata);
        let reader = guarded(&context.url, || {
            builder.with_projection(mask).with_batch_size(batch_rows).build().map_err(parquet::unreadable)
        })?;
        Ok(Self::start(Box::new(reader), context, table))
    }

    pub(super) fn part(
        part: &Part,
        temp_dir: &Path,
        context: Context,
        schema: &mut Schema,
    ) -> Result<Self, Error> {
        let mut table = Table::new(&part.schema, &context, schema)?;
        table.narrow();
        let (reader, calendar) = guarded(&context.url, || part.open(temp_dir))?;
        Ok(Self::start(reader, context, Table { calendar, ..table }))
    }

    fn next(&self, claim: &mut Claim) -> Result<Option<(RecordBatch, u64)>, Error> {
        let position = &mut *lock(&self.position);
        if position.rest.is_none()
            && let Some(mut reader) = position.reader.take()
        {
            position.rest = guarded(&self.context.url, || reader.next().transpose().map_err(words_of))?;
            match &position.rest {
                Some(batch) => {
                    // Its size is known only now. The file's next batch waits for the budget too.
                    claim.cover(batch.get_array_memory_size() / ARRAY_SLACK);
                    position.reader = Some(reader);
                }
                None => self.table.check_end(position.row - 1, &self.context)?,
            }
        }
        let Some(batch) = position.rest.take() else { return Ok(None) };
        let (first_row, rows) = (position.row, batch.num_rows().min(BATCH_ROWS));
        position.row += rows as u64;
        position.rest = (rows < batch.num_rows()).then(|| batch.slice(rows, batch.num_rows() - rows));
        Ok(Some((batch.slice(0, rows), first_row)))
    }
}

impl Source for Batches {
    fn layout(&mut self) -> Option<&mut Layout> {
        Some(&mut self.table.layout)
    }

    fn work(&self, collector: &mut Collector<'_>) -> Result<bool, Error> {
        let mut claim = collector.claim();
        let Some((batch, first_row)) = self.next(&mut claim)? else { return Ok(false) };
        let rows = self.table.rows_of(&batch, first_row);
        for row in 0..batch.num_rows() {
            let origin = Origin::new(self.context.number, first_row + row as u64);
            collector.record(origin, false, |key, value| self.table.assemble(&rows, row, key, value))?;
        }
        self.progress.iter().for_each(|progress| progress.advance(batch.num_rows() as u64));
        Ok(true)
    }
}

/// Calls `each` with the key and value of every row that is kept, exactly as a build makes them, for callers that sort
/// by other means. The description covers this batch alone.
pub fn encode_batch(
    batch: &RecordBatch,
    columns: &Columns,
    mut each: impl FnMut(&[u8], &[u8]),
) -> Result<(Description, Oddities), Error> {
    let (context, mut schema) = (Context::in_memory(columns), Schema::default());
    let table = Table::new(batch.schema_ref(), &context, &mut schema)?;
    table.check_end(batch.num_rows() as u64, &context)?;
    let (mut key, mut value, mut content, mut oddities) =
        (Key::default(), Vec::new(), ContentType::Json, Oddities::default());
    let rows = table.rows_of(batch, 1);
    for row in 0..batch.num_rows() {
        let kind = table.assemble(&rows, row, &mut key, &mut value);
        let kind = kind.map_err(|cause| Error::file("a row", cause))?;
        if !key.oddities.admit(kind, columns.nulls) {
            continue;
        }
        content = content.max(ContentType::of(kind));
        oddities.add(key.oddities);
        lockstep_format::check_sizes(&key.bytes, &value)?;
        each(&key.bytes, &value);
    }
    let row = table.layout.row_type().map(|row| row.info());
    Ok((Description { content_type: content.to_string(), schema: schema.fields(), row }, oddities))
}
