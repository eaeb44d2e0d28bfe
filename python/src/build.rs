//! A build on one machine.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};

use arrow_schema::{DataType, Fields};
use lockstep_builder::{
    Catalog, Columns, Deletes, Duplicates, Nulls, Options, Reading, Rows, Stage, Tally, Types,
    advice_on_types, parse_memory,
};
use lockstep_format::Manifest;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::BuildError;
use crate::arrow::batches_of;
use crate::call::SIGNAL_CHECK;
use crate::keys::KeyList;

/// `lockstep._build.Settings`.
#[derive(FromPyObject)]
pub struct Settings {
    pub output: String,
    key: Vec<String>,
    value: Vec<String>,
    partitions: Option<u32>,
    compress: Option<String>,
    base: Option<String>,
    content_type: Option<String>,
    storage_options: BTreeMap<String, String>,
    literal_keys: bool,
    types: Option<Vec<(String, String)>>,
    integer_keys: bool,
    nulls: Option<String>,
    allow_empty: bool,
    duplicates: String,
    latest_by: Option<String>,
    merge: bool,
    max_bad_rows: u64,
    snapshot: Option<String>,
    catalog: Option<String>,
    warehouse: Option<String>,
    ignore_table_log: bool,
    memory: Option<String>,
    threads: Option<usize>,
    temp_dir: Option<PathBuf>,
}

impl Settings {
    pub fn columns(&self) -> PyResult<Columns> {
        let types =
            self.types.as_ref().map(|types| Types::new(types.iter().map(|(name, kind)| (&**name, &**kind))));
        let types = types.transpose().map_err(PyValueError::new_err)?;
        if self.literal_keys && self.integer_keys {
            return Err(PyValueError::new_err("give literal_keys or integer_keys, not both"));
        }
        Ok(Columns {
            key: self.key.clone(),
            value: self.value.clone(),
            literal_keys: self.literal_keys,
            integer_keys: self.integer_keys,
            nulls: match self.nulls.as_deref() {
                None => None,
                Some("skip") => Some(Nulls::Skip),
                Some("keep") => Some(Nulls::Keep),
                Some(_) => return Err(PyValueError::new_err("nulls must be 'skip', 'keep' or None")),
            },
            types,
            latest_by: self.latest_by.clone(),
            are_deletes: false,
        })
    }

    fn reading(&self) -> PyResult<Reading> {
        Ok(Reading {
            columns: self.columns()?,
            max_bad_rows: self.max_bad_rows,
            snapshot: self.snapshot.clone(),
            catalog: self.catalog.clone().map(|url| Catalog { url, warehouse: self.warehouse.clone() }),
            ignore_table_log: self.ignore_table_log,
            ..Reading::default()
        })
    }

    fn rows_of(&self, table: &Bound<'_, PyAny>, value: &[String]) -> PyResult<Rows> {
        if let Ok(input) = table.extract::<PathBuf>() {
            return Ok(Rows::Files(vec![input.to_string_lossy().into()]));
        }
        let batches = batches_of(table)?;
        if table.get_type().module()?.to_str()?.split('.').next() == Some("polars") {
            self.refuse_polars_objects(table.py(), batches.schema().fields(), value)?;
        }
        Ok(Rows::Batches(batches))
    }

    /// Polars hands over an `Object` as its address, and has no other binary type of a fixed size.
    fn refuse_polars_objects(&self, python: Python<'_>, fields: &Fields, value: &[String]) -> PyResult<()> {
        let names: Vec<_> = fields.iter().map(|field| field.name()).collect();
        let used = python.import("lockstep._frames")?.call_method1("used", (names, &self.key, value))?;
        let mut used = used.extract::<Vec<usize>>()?.into_iter().map(|column| &fields[column]);
        match used.find(|field| matches!(field.data_type(), DataType::FixedSizeBinary(_))) {
            Some(field) => Err(BuildError::new_err(format!(
                "column {:?} is a Polars Object, of which Arrow gets only memory addresses; \
                 convert it with .map_elements(str, return_dtype=polars.String), or drop it",
                field.name()
            ))),
            None => Ok(()),
        }
    }

    pub fn options(&self) -> PyResult<Options> {
        let defaults = Options::default();
        let memory = self.memory.as_deref().map(parse_memory).transpose();
        let memory = memory.map_err(|advice| PyValueError::new_err(format!("memory: {advice}")))?;
        Ok(Options {
            partitions: self.partitions,
            compress: match self.compress.as_deref() {
                None => false,
                Some("zstd") => true,
                Some(_) => return Err(PyValueError::new_err("compress must be 'zstd' or None")),
            },
            duplicates: match self.duplicates.as_str() {
                "fail" => Duplicates::Fail,
                "first" => Duplicates::First,
                "last" => Duplicates::Last,
                _ => return Err(PyValueError::new_err("duplicates must be 'fail', 'first' or 'last'")),
            },
            allow_empty: self.allow_empty,
            base: self.base.clone(),
            merge: self.merge,
            content_type: self.content_type.clone(),
            access: defaults.access.with_options(&self.storage_options).map_err(PyValueError::new_err)?,
            memory_bytes: memory.unwrap_or(defaults.memory_bytes),
            threads: self.threads.unwrap_or(defaults.threads),
            temp_dir: self.temp_dir.clone().unwrap_or(defaults.temp_dir),
            ..defaults
        })
    }
}

/// The builder's messages name the command line's flags; here those are arguments.
pub fn reword(message: impl ToString) -> String {
    let arguments = [
        ("--allow-empty", "allow_empty=True"),
        ("--base", "base"),
        ("--catalog", "catalog"),
        ("--deletes", "deletes"),
        ("--duplicates first or last", "duplicates='first' or 'last'"),
        ("--duplicates", "duplicates"),
        ("--ignore-table-log", "ignore_table_log=True"),
        ("--integer-keys", "integer_keys=True"),
        ("--latest-by", "latest_by"),
        ("--literal-keys", "literal_keys=True"),
        ("--max-bad-rows", "max_bad_rows"),
        ("--memory", "memory"),
        ("--merge", "merge=True"),
        ("--nulls skip", "nulls='skip'"),
        ("--nulls keep", "nulls='keep'"),
        ("--nulls", "nulls"),
        ("--snapshot", "snapshot"),
        ("--temp-dir", "temp_dir"),
        ("--type NAME=TYPE", "types={NAME: TYPE}"),
        ("--typed", "typed=True"),
        ("--type", "types"),
        ("--value", "value"),
        ("--warehouse", "warehouse"),
        ("--key", "key"),
    ];
    arguments.iter().fold(message.to_string(), |text, (flag, argument)| text.replace(flag, argument))
}

pub fn failed(error: impl ToString) -> PyErr {
    BuildError::new_err(reword(error))
}

/// The first fields of `lockstep.Version`.
pub type Summary = (String, String, u64, u64, u32);

pub fn summarize(url: String, manifest: &Manifest) -> Summary {
    (url, manifest.digest().into(), manifest.records(), manifest.bytes(), manifest.partition_count())
}

/// The version, the other fields of `lockstep.Version`, warnings, advice, and how much of a table was read.
type Built = (Summary, Counts, Option<String>, Vec<String>, Option<String>, Option<String>);
/// Bad rows, duplicates, and the keys that a merge added, replaced and removed.
type Counts = (u64, u64, u64, u64, u64);

/// Now and then `watch` is told whether the build is writing yet, and how much it has done of how much.
#[pyfunction]
pub fn build(
    py: Python<'_>,
    data: Option<&Bound<'_, PyAny>>,
    deletes: Option<&Bound<'_, PyAny>>,
    settings: Settings,
    watch: Option<Py<PyAny>>,
) -> PyResult<Built> {
    let options = settings.options()?;
    let rows = data.map_or(Ok(Rows::Files(Vec::new())), |data| settings.rows_of(data, &settings.value))?;
    let deletes = deletes.map(|deletes| match deletes.cast::<KeyList>() {
        Ok(keys) => Ok(Deletes::Keys(keys.borrow().0.iter().map(Vec::from).collect())),
        Err(_) => settings.rows_of(deletes, &settings.key).map(Deletes::Rows),
    });
    let deletes = deletes.transpose()?;
    let reading = settings.reading()?;
    // The build gets a thread of its own, because only Python's main thread hears Ctrl-C.
    let report = py.detach(|| {
        std::thread::scope(|scope| {
            let ((sender, receiver), progress) = (mpsc::channel(), options.progress.clone());
            scope.spawn(move || {
                sender
                    .send(lockstep_builder::build(&settings.output, rows, deletes, &reading, &options))
                    .is_ok()
            });
            loop {
                match receiver.recv_timeout(SIGNAL_CHECK) {
                    Err(RecvTimeoutError::Timeout) => {
                        let (stage, done, total) = progress.now();
                        let tell = |py: Python<'_>| {
                            py.check_signals()?;
                            watch.iter().try_for_each(|watch| {
                                watch.call1(py, (stage == Stage::Writing, done, total)).map(drop)
                            })
                        };
                        Python::attach(tell).inspect_err(|_| progress.cancel())?;
                    }
                    ended => return ended.map_err(failed)?.map_err(failed),
                }
            }
        })
    })?;
    let advice = advice_on_types(&report.manifest).map(reword);
    let notes = report.notes.iter().map(reword).collect();
    let Tally { added, replaced, removed, .. } = report.tally.unwrap_or_default();
    let counts = (report.bad_rows, report.duplicates_dropped, added, replaced, removed);
    Ok((
        summarize(report.url, &report.manifest),
        counts,
        report.snapshot.map(|it| it.name),
        notes,
        advice,
        report.extent.map(reword),
    ))
}
