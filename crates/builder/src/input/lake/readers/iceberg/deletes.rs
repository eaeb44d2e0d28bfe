//! A snapshot's delete files, each read once: positions, deletion vectors, and values to compare with.

use std::collections::{BTreeMap, HashMap};
use std::io::Cursor;
use std::path::Path;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{ArrayRef, BooleanArray, RecordBatch};
use arrow_row::{RowConverter, SortField};
use arrow_select::filter::filter_record_batch;
use iceberg::metadata_columns::{delete_file_path_field, delete_file_pos_field};
use iceberg::scan::{FileScanTask, FileScanTaskDeleteFile as DeleteFile};
use iceberg::spec::{DataContentType, DataFileFormat, NestedFieldRef, TableMetadata};
use roaring::RoaringTreemap;
use xxhash_rust::xxh3::xxh3_128;

use super::columns::{Projection, StoredFile};
use super::unsupported;
use crate::input::lake::Fault;
use crate::input::lake::readers::files::Files;
use crate::input::lake::readers::parquet_file::Rows;
use crate::{Error, Options, blocking, workers};

const VECTOR_MAGIC: [u8; 4] = [0xD1, 0xD3, 0x39, 0x64];

/// Of a row's compared values. As bytes, since a `u128` would be padded.
type RowHash = [u8; 16];

/// What is deleted of one data file.
#[derive(Default)]
pub(super) struct Deleted {
    pub places: RoaringTreemap,
    pub equal: Vec<Applied>,
}

/// The equality deletes that compare the same fields.
struct Comparison {
    fields: Vec<NestedFieldRef>,
    /// Sorted, each with the number of a file that has it.
    rows: Vec<(RowHash, u32)>,
}

#[derive(Clone)]
pub(super) struct Applied {
    comparison: Arc<Comparison>,
    /// The delete files that apply, sorted. The others are older, or of other partitions.
    files: Vec<u32>,
}

enum Content {
    /// By the data file's path.
    Places(HashMap<String, RoaringTreemap>),
    Values(Vec<RowHash>),
}

impl Deleted {
    /// What [`filter`] needs after the wanted columns.
    pub fn compared_fields(&self) -> impl Iterator<Item = NestedFieldRef> {
        self.equal.iter().flat_map(|applied| applied.comparison.fields.clone())
    }
}

/// For each task.
pub(super) fn load(
    tasks: &[FileScanTask],
    metadata: &TableMetadata,
    files: &Arc<Files>,
    options: &Options,
) -> Result<Vec<Deleted>, Fault> {
    let name = |file: &DeleteFile| (file.file_path.clone(), file.content_offset);
    let all: BTreeMap<_, _> =
        tasks.iter().flat_map(FileScanTask::deletes).map(|file| (name(file), file)).collect();
    let (names, all): (Vec<_>, Vec<_>) = all.into_iter().unzip();
    let mut contents = workers::map(options.readers(), &options.progress, all.len(), |number| {
        let read = read(all[number], metadata, files, &options.temp_dir);
        read.map_err(|cause| Error::file(format!("the delete file {}", all[number].file_path), cause))
    })?;

    let mut rows_by_ids = BTreeMap::<_, Vec<_>>::new();
    for ((number, file), content) in (0..).zip(&all).zip(&mut contents) {
        if let Content::Values(hashes) = content {
            let rows = std::mem::take(hashes).into_iter().map(|hash| (hash, number));
            rows_by_ids.entry(compared_ids(file)).or_default().extend(rows);
        }
    }
    let mut comparisons = HashMap::new();
    for (ids, mut rows) in rows_by_ids {
        rows.sort_unstable();
        comparisons.insert(ids, Arc::new(Comparison { fields: fields_of(ids, metadata)?, rows }));
    }

    let of_task = |task: &FileScanTask| {
        let mut numbers =
            Vec::from_iter(task.deletes().iter().filter_map(|file| names.binary_search(&name(file)).ok()));
        numbers.sort_unstable();
        let (mut places, mut by_ids) = (RoaringTreemap::new(), BTreeMap::<_, Vec<_>>::new());
        for number in numbers {
            match &contents[number] {
                Content::Places(by_path) => {
                    by_path.get(task.data_file_path()).into_iter().for_each(|more| places |= more)
                }
                Content::Values(_) => {
                    by_ids.entry(compared_ids(all[number])).or_default().push(number as u32)
                }
            }
        }
        let applied = |(ids, files)| Applied { comparison: comparisons[ids].clone(), files };
        Deleted { places, equal: by_ids.into_iter().map(applied).collect() }
    };
    Ok(tasks.iter().map(of_task).collect())
}

/// The first `width` columns of the rows that no equality delete matches.
pub(super) fn filter(batch: &RecordBatch, width: usize, equal: &[Applied]) -> Result<RecordBatch, Fault> {
    if equal.is_empty() {
        return Ok(batch.clone());
    }
    let (mut are_kept, mut rest) = (vec![true; batch.num_rows()], &batch.columns()[width..]);
    for Applied { comparison, files } in equal {
        let (compared, rows) =
            (rest.split_off(..comparison.fields.len()).unwrap_or_default(), &comparison.rows);
        for (is_kept, hash) in are_kept.iter_mut().zip(hashes(compared)?) {
            let same =
                rows[rows.partition_point(|row| row.0 < hash)..].iter().take_while(|row| row.0 == hash);
            *is_kept &= same.into_iter().all(|(_, file)| files.binary_search(file).is_err());
        }
    }
    Ok(filter_record_batch(&batch.project(&Vec::from_iter(0..width))?, &BooleanArray::from(are_kept))?)
}

fn compared_ids(file: &DeleteFile) -> &[i32] {
    file.equality_ids.as_deref().unwrap_or_default()
}

/// A column that was dropped since still counts. Its latest type holds the values of all earlier ones.
fn fields_of(ids: &[i32], metadata: &TableMetadata) -> Result<Vec<NestedFieldRef>, Fault> {
    let latest = |&id: &i32| {
        let having =
            metadata.schemas_iter().filter_map(|it| Some((it.schema_id(), it.as_struct().field_by_id(id)?)));
        Some(having.max_by_key(|(schema, _)| *schema)?.1.clone())
    };
    let fields = ids.iter().map(latest).collect::<Option<Vec<_>>>().filter(|fields| !fields.is_empty());
    fields.ok_or_else(|| unsupported("equality deletes on a nested field"))
}

fn hashes(columns: &[ArrayRef]) -> Result<Vec<RowHash>, Fault> {
    let converter =
        RowConverter::new(columns.iter().map(|it| SortField::new(it.data_type().clone())).collect())?;
    Ok(converter.convert_columns(columns)?.iter().map(|row| xxh3_128(row.as_ref()).to_be_bytes()).collect())
}

fn read(
    file: &DeleteFile,
    metadata: &TableMetadata,
    files: &Arc<Files>,
    temp_dir: &Path,
) -> Result<Content, Fault> {
    let place = (&*file.file_path, file.file_size_in_bytes);
    let stored = StoredFile::new(files, place, file.file_format, file.key_metadata.as_deref())?;
    let batches = |fields| {
        let projection = Arc::new(Projection { fields, ..Projection::default() });
        stored.read(&projection, &Rows::AllBut(RoaringTreemap::new()), temp_dir).map(|(batches, _)| batches)
    };
    if file.file_type == DataContentType::EqualityDeletes {
        let mut all = Vec::new();
        for batch in batches(fields_of(compared_ids(file), metadata)?)? {
            all.extend(hashes(batch?.columns())?);
        }
        return Ok(Content::Values(all));
    }
    let mut by_path = HashMap::<String, RoaringTreemap>::new();
    if file.file_format == DataFileFormat::Puffin {
        let [start, length] =
            [file.content_offset, file.content_size_in_bytes].map(|it| it.unwrap_or(0) as u64);
        let blob = blocking::wait(files.read_range(&stored.location, start..start.saturating_add(length)))?;
        let places = deletion_vector(&blob).ok_or("its deletion vector is damaged")?;
        by_path.insert(file.referenced_data_file.clone().unwrap_or_default(), places);
        return Ok(Content::Places(by_path));
    }
    for batch in batches(vec![delete_file_path_field().clone(), delete_file_pos_field().clone()])? {
        let batch = batch?;
        for row in batch.column(0).as_string::<i32>().iter().zip(batch.column(1).as_primitive::<Int64Type>())
        {
            let (Some(path), Some(place @ 0..)) = row else {
                return Err("a row lacks its path or its position".into());
            };
            by_path.entry(path.into()).or_default().insert(place as u64);
        }
    }
    Ok(Content::Places(by_path))
}

/// A length, a magic number and a Roaring bitmap, and the checksum of the latter two.
fn deletion_vector(blob: &[u8]) -> Option<RoaringTreemap> {
    let (body, checksum) = blob.get(4..)?.split_last_chunk()?;
    let bitmap = body
        .strip_prefix(&VECTOR_MAGIC)
        .filter(|_| crc32fast::hash(body) == u32::from_be_bytes(*checksum))?;
    RoaringTreemap::deserialize_from(Cursor::new(bitmap)).ok()
}
