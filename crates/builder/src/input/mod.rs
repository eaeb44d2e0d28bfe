//! Reads tables of any format on all threads.

pub(crate) mod arrow;
mod avro;
mod blocks;
mod compression;
mod csv;
pub(crate) mod discover;
mod json;
pub(crate) mod lake;
mod old_calendar;
mod open;
mod part;
mod signatures;
mod strays;
pub(crate) mod tables;
pub(crate) mod voldemort;

use std::io::Read;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use crate::record::collect::{Collector, Shared};
use crate::record::layout::{Constant, Layout};
use crate::sort::Origin;
use crate::workers::lock;
use crate::{Columns, Error, Options, Stage, workers};
use discover::{Input, InputFile};
use lake::{Catalog, Snapshot, Table};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Csv,
    Tsv,
    /// JSON Lines, or one array.
    Json,
    Parquet,
    Avro,
    /// Arrow IPC, as a file or a stream.
    Arrow,
    Voldemort,
}

impl Format {
    fn declares_types(self) -> bool {
        matches!(self, Self::Parquet | Self::Arrow | Self::Avro)
    }
}

/// How a delimited file writes a quote within a quoted cell.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quotes {
    /// `""`, as spreadsheets do.
    Double,
    /// `\"`, as Spark does.
    Backslash,
    /// Nothing is quoted, as in Hadoop's text output.
    None,
    /// Nothing is quoted, `\n` and the like are escapes, and `\N` is null, as in Postgres's `COPY`.
    Escapes,
}

/// How input is read. Whatever is `None` is detected.
#[derive(Clone, Debug, Default)]
pub struct Reading {
    pub columns: Columns,
    pub format: Option<Format>,
    /// A label such as `windows-1252`, for text without a byte-order mark. By default UTF-8.
    pub encoding: Option<String>,
    pub delimiter: Option<u8>,
    pub quotes: Option<Quotes>,
    /// Backslashes are only characters, even where they look like a database's escapes.
    pub no_escapes: bool,
    /// A cell of this text, without quotes, is null.
    pub null_text: Option<String>,
    pub header: Option<bool>,
    /// Lines to pass over at the top of each delimited file.
    pub skip_lines: u64,
    pub max_bad_rows: u64,
    /// Of a table: Delta's version, or Iceberg's snapshot id, branch or tag. By default the latest.
    pub snapshot: Option<String>,
    /// The inputs are then the names of its tables.
    pub catalog: Option<Catalog>,
    /// Read the files of a Delta, Iceberg or Hudi table, or of a Spark stream, whatever its log says of them.
    pub ignore_table_log: bool,
    /// Voldemort's `stores.xml`, and the store in it if it has several.
    pub stores_xml: Option<PathBuf>,
    pub voldemort_store: Option<String>,
    /// Import the folder of one Voldemort server, though it may hold only a share of its store.
    pub one_server: bool,
}

/// What messages call a table that is no file.
const IN_MEMORY: &str = "the data";

fn in_memory(columns: &Columns) -> &'static str {
    if columns.are_deletes { "the deletes" } else { IN_MEMORY }
}

type Stream = Box<dyn Read + Send>;

/// An open file. Threads take turns to read a block of it, and parse their blocks at the same time.
pub(crate) trait Source: Send + Sync {
    /// `None` if it differs from row to row, and has no type.
    fn layout(&mut self) -> Option<&mut Layout>;

    /// Handles one block; `false` when none was left.
    fn work(&self, collector: &mut Collector<'_>) -> Result<bool, Error>;
}

/// What a source knows of its file.
pub(crate) struct Context {
    pub number: usize,
    pub url: String,
    pub columns: Columns,
    pub constants: Vec<Constant>,
}

impl Context {
    pub fn in_memory(columns: &Columns) -> Self {
        Self { number: 0, url: in_memory(columns).into(), columns: columns.clone(), constants: Vec::new() }
    }

    pub fn error(&self, cause: impl ToString) -> Error {
        Error::file(&self.url, cause)
    }
}

/// Rows to read.
pub enum Rows {
    /// Files, folders, patterns and tables, local or in object storage; `-` is standard input.
    Files(Vec<String>),
    /// Of a [`Reading`], only the columns and the limit on bad rows apply.
    Batches(arrow::BatchReader),
}

/// [`Rows`] that are known to be there.
pub(crate) struct Found {
    files: Vec<InputFile>,
    /// Until they are read.
    batches: Mutex<Option<arrow::BatchReader>>,
    is_in_memory: bool,
    /// If it is the only input.
    pub table: Option<Table>,
}

impl Found {
    pub fn of(rows: Rows, reading: &Reading, options: &Options) -> Result<Self, Error> {
        let inputs = match rows {
            Rows::Files(inputs) => discover::discover(&inputs, reading, &options.access)?,
            Rows::Batches(batches) => {
                let file = InputFile { shown: in_memory(&reading.columns).into(), ..InputFile::default() };
                return Ok(Self {
                    is_in_memory: true,
                    batches: Mutex::new(Some(batches)),
                    ..Self::of_files(vec![file])
                });
            }
        };
        let (is_lone, mut found) = (inputs.len() == 1, Self::of_files(Vec::new()));
        for input in inputs {
            match input {
                Input::Files(files) => found.files.extend(files),
                Input::Table(table) => {
                    found
                        .files
                        .extend(table.files(&reading.columns, options)?.into_iter().map(InputFile::of_table));
                    found.table = is_lone.then_some(table);
                }
            }
        }
        Ok(found)
    }

    /// The rows that came after `earlier`, and those that went; or else why they are not known.
    pub fn changes(table: &Table, earlier: &Snapshot, columns: &Columns) -> Result<[Self; 2], String> {
        Ok(table
            .changes(earlier, columns)?
            .map(|files| Self::of_files(files.into_iter().map(InputFile::of_table).collect())))
    }

    fn of_files(files: Vec<InputFile>) -> Self {
        Self { files, batches: Mutex::default(), is_in_memory: false, table: None }
    }

    /// As in a merge that only deletes.
    pub fn is_nothing(&self) -> bool {
        self.files.is_empty()
    }

    pub fn place_of(&self, origin: Origin) -> String {
        let (file, row) = (&self.files[origin.file()], origin.row());
        match (self.is_in_memory, &*file.shown) {
            (true, IN_MEMORY) => format!("row {row}"),
            (_, shown) => format!("{shown} {} {row}", file.unit.get().unwrap_or(&"row")),
        }
    }

    pub fn read<'a>(&self, shared: &'a Shared<'a>) -> Result<Vec<Collector<'a>>, Error> {
        let progress = &shared.options.progress;
        progress.begin(Stage::Reading, self.files.iter().map(|file| file.size).sum());
        let collectors = read(&self.files, shared, |number, collector| {
            let Some(batches) = lock(&self.batches).take() else {
                return open::open(&self.files[number], number, collector);
            };
            let context = Context::in_memory(&shared.reading.columns);
            let mut source = arrow::Batches::new(batches, context, &mut collector.schema)?;
            source.progress = Some(progress.clone());
            Ok(Some(Box::new(source)))
        })?;
        shared.unseen.check()?;
        Ok(collectors)
    }
}

#[derive(Clone)]
enum Opened {
    Nothing,
    Source(Arc<dyn Source>),
    /// Other files may know the type of a column that is all null in this one.
    Later,
}

/// Each thread opens files while there are any, and then helps with those that others still read. A second
/// round opens those that waited. `open` gives `None` for a file without rows.
fn read<'a>(
    files: &[InputFile],
    shared: &'a Shared<'a>,
    open: impl Fn(usize, &mut Collector<'_>) -> Result<Option<Box<dyn Source>>, Error> + Sync,
) -> Result<Vec<Collector<'a>>, Error> {
    let advise = |number: usize, error| strays::advise(error, &files[number], files);
    let open_and_agree = |number: usize, is_last_round: bool, collector: &mut Collector<'_>| {
        let Some(mut source) = open(number, collector)? else { return Ok(Opened::Nothing) };
        let InputFile { shown, stored, .. } = &files[number];
        let may_wait = !is_last_round && files.len() > 1 && stored.is_some();
        let is_agreed = source.layout().map_or(Ok(true), |it| collector.agree_on_type(it, shown, may_wait));
        is_agreed.map(|is_agreed| if is_agreed { Opened::Source(source.into()) } else { Opened::Later })
    };
    let slots: Vec<_> = files.iter().map(|_| Mutex::new(Opened::Later)).collect();
    let rounds = [false, true].map(|is_last| (is_last, Mutex::new(slots.iter().enumerate())));
    workers::run(shared.options.readers(), &shared.options.progress, |crew| {
        let mut collector = Collector::new(shared)?;
        let drain = |number: usize, collector: &mut Collector<'_>| {
            let slot = &slots[number];
            let Opened::Source(source) = lock(slot).clone() else { return Ok(()) };
            while source.work(collector).map_err(|error| advise(number, error))? {
                crew.check()?;
            }
            *lock(slot) = Opened::Nothing;
            crew.check()
        };
        for (is_last, next) in &rounds {
            // The slot is locked before the queue is released, so that helpers wait for the file to open.
            let take = || lock(next).next().map(|(number, slot)| (number, lock(slot)));
            while let Some((number, mut opening)) = take() {
                if let Opened::Later = *opening {
                    // If it fails to open, no other thread tries again.
                    *opening = Opened::Nothing;
                    *opening = open_and_agree(number, *is_last, &mut collector)
                        .map_err(|error| advise(number, error))?;
                }
                drop(opening);
                drain(number, &mut collector)?;
            }
            (0..files.len()).try_for_each(|number| drain(number, &mut collector))?;
        }
        Ok(collector.seal())
    })
}
