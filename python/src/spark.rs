//! The steps of a build whose sort is Spark's. Rows travel between them as a hash, a key and a value.

use arrow_array::RecordBatch;
use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use lockstep_builder::{Description, Oddities, Samples, Target, encode_batch, show_key};
use lockstep_format::{KeyHash, PartitionInfo};
use pyo3::prelude::*;

use crate::arrow::{Batches, batches_of};
use crate::build::{Settings, Summary, failed, reword, summarize};

type Failure = Box<dyn std::error::Error + Send + Sync>;

/// Spark has only signed integers. With this bit flipped they sort as the hashes do.
const SIGN: u64 = 1 << 63;

type Encoded = (Vec<u8>, [Vec<u8>; 2], [Vec<u8>; 2], [u64; 2], String, String);

/// One batch as the buffers of three Arrow columns, then the two numbers of its oddities, its content type, and its description as JSON.
#[pyfunction]
pub fn encode(batch: &Bound<'_, PyAny>, settings: Settings) -> PyResult<Encoded> {
    let mut batches = batches_of(batch)?;
    let empty = RecordBatch::new_empty(batches.schema());
    let batch = batches.next().transpose().map_err(failed)?.unwrap_or(empty);
    let (mut hashes, mut columns) = (Vec::new(), [(); 2].map(|()| [0i64.to_ne_bytes().to_vec(), Vec::new()]));
    let description = encode_batch(&batch, &settings.columns()?, |key, value| {
        hashes.extend((KeyHash::of(key).0 ^ SIGN).to_ne_bytes());
        for ([offsets, bytes], cell) in columns.iter_mut().zip([key, value]) {
            bytes.extend_from_slice(cell);
            offsets.extend((bytes.len() as i64).to_ne_bytes());
        }
    });
    let ((description, odd), [keys, values]) = (description.map_err(failed)?, columns);
    let json = serde_json::to_string(&description).map_err(failed)?;
    Ok((hashes, keys, values, [odd.respelled, odd.signs], description.content_type, json))
}

/// Fails if all rows together have two readings, and otherwise gives what the user should hear of them.
#[pyfunction]
pub fn judge_oddities(rows: u64, respelled: u64, signs: u64) -> PyResult<Option<String>> {
    let oddities = Oddities { respelled, signs };
    oddities.refusal().map_or_else(|| Ok(oddities.note(rows).map(reword)), |cause| Err(failed(cause)))
}

/// Fails if Spark reads a table's files without its log. Spark knows more URLs than we do; those pass.
#[pyfunction]
pub fn refuse_table_files(py: Python<'_>, url: &str, settings: Settings) -> PyResult<()> {
    let access = settings.options()?.access;
    match py.detach(|| lockstep_builder::refuse_table_files(url, &access)) {
        Err(refusal @ lockstep_builder::Error::File { .. }) => Err(failed(refusal)),
        _ => Ok(()),
    }
}

/// The dictionary for sorted rows, from the base's if there is one.
#[pyfunction]
pub fn train(py: Python<'_>, rows: &Bound<'_, PyAny>, inherited: Option<&[u8]>) -> PyResult<Vec<u8>> {
    let (mut rows, mut samples) = (Rows::of(rows)?, Samples::default());
    py.detach(|| {
        while let Some((_, _, value)) = rows.peek().map_err(failed)?
            && samples.offer(value)
        {
            rows.row += 1;
        }
        Ok(samples.dictionary(inherited))
    })
}

/// A cursor over batches of a hash, a key and a value.
struct Rows {
    batches: Batches,
    batch: Option<RecordBatch>,
    row: usize,
}

type Row<'a> = (KeyHash, &'a [u8], &'a [u8]);

impl Rows {
    fn of(batches: &Bound<'_, PyAny>) -> PyResult<Self> {
        Ok(Self { batches: batches_of(batches)?, batch: None, row: 0 })
    }

    fn peek(&mut self) -> Result<Option<Row<'_>>, Failure> {
        while self.batch.as_ref().is_none_or(|batch| self.row == batch.num_rows()) {
            let Some(batch) = self.batches.next().transpose()? else { return Ok(None) };
            (self.batch, self.row) = (Some(batch), 0);
        }
        Ok(self.batch.as_ref().map(|batch| {
            let hash = batch.column(0).as_primitive::<Int64Type>().value(self.row);
            let cell = |column: usize| batch.column(column).as_binary::<i64>().value(self.row);
            (KeyHash(hash as u64 ^ SIGN), cell(1), cell(2))
        }))
    }
}

#[pyclass(frozen, name = "Target")]
pub struct SparkTarget(Target);

#[pymethods]
impl SparkTarget {
    #[new]
    fn new(py: Python<'_>, settings: Settings) -> PyResult<Self> {
        let options = settings.options()?;
        py.detach(|| Target::open(&settings.output, &options)).map(Self).map_err(failed)
    }

    /// The output's and the base's absolute URLs, since executors have other working directories.
    fn urls(&self) -> (String, Option<String>) {
        (self.0.url(), self.0.base_url())
    }

    /// The number of partitions for these rows, and the base's dictionary. Fails if rows are needed, and there are none.
    fn plan(&self, records: u64, bytes: u64) -> PyResult<(u32, Option<Vec<u8>>)> {
        self.0.expect_rows(records).map_err(failed)?;
        Ok((self.0.partition_count(records, bytes), self.0.inherited_dictionary()))
    }

    /// Writes each partition that the sorted rows have, and returns their numbers and manifest entries.
    fn write(
        &self,
        py: Python<'_>,
        rows: &Bound<'_, PyAny>,
        count: u32,
        dictionary: Option<&[u8]>,
    ) -> PyResult<Vec<(u32, String)>> {
        let mut rows = Rows::of(rows)?;
        py.detach(|| {
            let mut written = Vec::new();
            while let Some((hash, _, _)) = rows.peek()? {
                let number = hash.partition(count);
                let info = self.write_partition(&mut rows, (number, count), dictionary)?;
                written.push((number, serde_json::to_string(&info)?));
            }
            Ok::<_, Failure>(written)
        })
        .map_err(failed)
    }

    /// Writes the partitions that got no rows, and then the manifest.
    fn finish(
        &self,
        py: Python<'_>,
        written: Vec<Option<String>>,
        records: u64,
        description: (String, String),
        dictionary: Option<Vec<u8>>,
    ) -> PyResult<Summary> {
        py.detach(|| {
            let (count, mut partitions) = (written.len() as u32, Vec::<PartitionInfo>::new());
            for (number, entry) in (0..).zip(written) {
                partitions.push(match entry {
                    Some(entry) => serde_json::from_str(&entry)?,
                    None => self
                        .0
                        .write_partition((number, count), dictionary.as_deref(), |_| Ok::<_, Failure>(()))?,
                });
            }
            let found: u64 = partitions.iter().map(|partition| partition.records).sum();
            if found != records {
                return Err(format!(
                    "the DataFrame had {records} rows and then {found}; it must be deterministic"
                )
                .into());
            }
            self.0.expect_written(&partitions)?;
            let description =
                Description { content_type: description.0, ..serde_json::from_str(&description.1)? };
            let manifest = self.0.finish(description, dictionary, partitions)?;
            Ok::<_, Failure>(summarize(self.0.url(), &manifest))
        })
        .map_err(failed)
    }
}

impl SparkTarget {
    fn write_partition(
        &self,
        rows: &mut Rows,
        (number, count): (u32, u32),
        dictionary: Option<&[u8]>,
    ) -> Result<PartitionInfo, Failure> {
        let (mut last_hash, mut last_key) = (None, Vec::new());
        self.0.write_partition((number, count), dictionary, |output| {
            while let Some((hash, key, value)) =
                rows.peek()?.filter(|(hash, ..)| hash.partition(count) == number)
            {
                if last_hash == Some(hash) && last_key == key {
                    return Err(
                        format!("duplicate key {}; keep one row of each key first", show_key(key)).into()
                    );
                }
                output.push(hash, key, value)?;
                last_hash = Some(hash);
                key.clone_into(&mut last_key);
                rows.row += 1;
            }
            Ok(())
        })
    }
}
