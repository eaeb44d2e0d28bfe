//! A snapshot's delete files, each read once: positions, deletion vectors, and values to compare with.
//!
//! The library would compare each row with every equality delete in turn.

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
use iceberg::spec::{NestedFieldRef, TableMetadata};
use roaring::RoaringTreemap;
use xxhash_rust::xxh3::xxh3_128;

use super::columns::by_id;
use super::manifests::{Content, Listed, Partition};
use crate::input::arrow::failures::{guarded, words_of};
use crate::input::lake::Fault;
use crate::input::lake::readers::columns::Column;
use crate::input::lake::readers::files::Files;
use crate::input::lake::readers::parquet_file::Rows;
use crate::input::lake::readers::unsupported;
use crate::{Options, blocking, workers};

const VECTOR_MAGIC: [u8; 4] = [0xD1, 0xD3, 0x39, 0x64];

/// Of a row's compared values. As bytes, since a `u128` would be padded.
type RowHash = [u8; 16];

/// What is deleted of one data file.
#[derive(Default)]
pub(super) struct Deleted {
    pub places: RoaringTreemap,
    pub equal: Equal,
}

/// The equality deletes that are newer than one data file.
#[derive(Clone, Default)]
pub(super) struct Equal {
    comparisons: Vec<Arc<Comparison>>,
    /// The data file's.
    sequence: i64,
}

/// The equality deletes of one partition that compare the same fields.
struct Comparison {
    fields: Vec<NestedFieldRef>,
    /// Sorted, each with its file's sequence number.
    rows: Vec<(RowHash, i64)>,
    newest: i64,
}

#[derive(Default)]
struct Deletes {
    /// By the data file's path.
    places: HashMap<String, RoaringTreemap>,
    values: Vec<RowHash>,
}

/// For each of `data`, which has the oldest first.
pub(super) fn load(
    data: &[Listed],
    mut deletes: Vec<Listed>,
    metadata: &TableMetadata,
    files: &Arc<Files>,
    options: &Options,
) -> Result<Vec<Deleted>, Fault> {
    // A compaction leaves those behind that it has applied.
    let mut oldest = HashMap::new();
    for file in data {
        scopes(&file.partition).for_each(|scope| _ = oldest.entry(scope).or_insert(file.sequence));
    }
    deletes.retain(|file| {
        !matches!(file.content, Content::Values(_))
            || oldest.get(&file.partition).is_some_and(|&oldest| oldest < file.sequence)
    });
    let contents = workers::map(options.readers(), &options.progress, deletes.len(), |number| {
        let (file, temp_dir) = (&deletes[number], &options.temp_dir);
        guarded(&format!("the delete file {}", file.path), || read(file, metadata, files, temp_dir))
    })?;

    // A file may have been added twice.
    let mut numbers = HashMap::<_, Vec<_>>::new();
    data.iter().enumerate().for_each(|(number, file)| numbers.entry(&file.path).or_default().push(number));
    let mut all = Vec::from_iter(data.iter().map(|_| Deleted::default()));
    let mut compared = HashMap::<_, BTreeMap<_, Vec<_>>>::new();
    for (file, Deletes { places, values }) in deletes.iter().zip(contents) {
        for (path, places) in places {
            let older =
                numbers.get(&path).into_iter().flatten().filter(|&&it| data[it].sequence <= file.sequence);
            older.for_each(|&number| all[number].places |= &places);
        }
        if let Content::Values(ids) = &file.content {
            let rows = compared.entry(&file.partition).or_default().entry(ids).or_default();
            rows.extend(values.into_iter().map(|hash| (hash, file.sequence)));
        }
    }
    let mut comparisons = HashMap::<_, Vec<_>>::new();
    for (partition, by_ids) in compared {
        for (ids, mut rows) in by_ids {
            rows.sort_unstable();
            let newest = rows.iter().map(|row| row.1).max().unwrap_or(0);
            let comparison = Comparison { fields: fields_of(ids, metadata)?, rows, newest };
            comparisons.entry(partition).or_default().push(Arc::new(comparison));
        }
    }
    for (deleted, &Listed { sequence, ref partition, .. }) in all.iter_mut().zip(data) {
        let own = scopes(partition).filter_map(|scope| comparisons.get(scope)).flatten();
        deleted.equal =
            Equal { comparisons: own.filter(|it| it.newest > sequence).cloned().collect(), sequence };
    }
    Ok(all)
}

/// Deletes of no partition apply to all.
fn scopes(partition: &Partition) -> impl Iterator<Item = &Partition> {
    [&None].into_iter().chain(partition.is_some().then_some(partition))
}

impl Equal {
    /// What [`Self::filter`] needs after the wanted columns.
    pub fn fields(&self) -> impl Iterator<Item = NestedFieldRef> {
        self.comparisons.iter().flat_map(|comparison| comparison.fields.clone())
    }

    /// The first `width` columns of the rows that no delete matches.
    pub fn filter(&self, batch: RecordBatch, width: usize) -> Result<RecordBatch, Fault> {
        if self.comparisons.is_empty() {
            return Ok(batch);
        }
        let (mut are_kept, mut rest) = (vec![true; batch.num_rows()], &batch.columns()[width..]);
        for Comparison { fields, rows, .. } in self.comparisons.iter().map(Arc::as_ref) {
            let compared = rest.split_off(..fields.len()).unwrap_or_default();
            for (is_kept, hash) in are_kept.iter_mut().zip(hashes(compared)?) {
                let newer = rows.get(rows.partition_point(|row| *row <= (hash, self.sequence)));
                *is_kept &= newer.is_none_or(|row| row.0 != hash);
            }
        }
        Ok(filter_record_batch(&batch.project(&Vec::from_iter(0..width))?, &BooleanArray::from(are_kept))?)
    }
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
    file: &Listed,
    metadata: &TableMetadata,
    files: &Arc<Files>,
    temp_dir: &Path,
) -> Result<Deletes, Fault> {
    let (stored, mut deletes) = (file.stored(files)?, Deletes::default());
    let batches = |fields: Vec<NestedFieldRef>| {
        let columns =
            fields.iter().map(|field| by_id(field).map(Column::required)).collect::<Result<_, _>>()?;
        stored.read(columns, &Rows::AllBut(RoaringTreemap::new()), temp_dir).map(|(batches, _)| batches)
    };
    match &file.content {
        Content::Values(ids) => {
            for batch in batches(fields_of(ids, metadata)?)? {
                deletes.values.extend(hashes(batch.map_err(words_of)?.columns())?);
            }
        }
        Content::Vector { path, start, length } => {
            let blob = files.read_range(&stored.location, *start..start.saturating_add(*length));
            let places = deletion_vector(&blocking::wait(blob)?).ok_or("its deletion vector is damaged")?;
            deletes.places.insert(path.clone(), places);
        }
        _ => {
            for batch in batches(vec![delete_file_path_field().clone(), delete_file_pos_field().clone()])? {
                let batch = batch.map_err(words_of)?;
                let (paths, places) =
                    (batch.column(0).as_string_view(), batch.column(1).as_primitive::<Int64Type>());
                for row in paths.iter().zip(places) {
                    let (Some(path), Some(place @ 0..)) = row else {
                        return Err("a row lacks its path or its position".into());
                    };
                    deletes.places.entry(path.into()).or_default().insert(place as u64);
                }
            }
        }
    }
    Ok(deletes)
}

/// A length, a magic number and a Roaring bitmap, and the checksum of the latter two.
fn deletion_vector(blob: &[u8]) -> Option<RoaringTreemap> {
    let (body, checksum) = blob.get(4..)?.split_last_chunk()?;
    let bitmap = body
        .strip_prefix(&VECTOR_MAGIC)
        .filter(|_| crc32fast::hash(body) == u32::from_be_bytes(*checksum))?;
    RoaringTreemap::deserialize_from(Cursor::new(bitmap)).ok()
}
