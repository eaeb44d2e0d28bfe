//! The files of a snapshot.
//!
//! The library's scan drops position deletes once a partition column is widened, and takes a cut manifest for a short one.

use std::collections::HashMap;
use std::sync::Arc;

use iceberg::spec::{
    DataContentType, DataFileFormat, Literal, Manifest, ManifestEntry, ManifestFile, ManifestList,
    PartitionSpec, PrimitiveLiteral, Snapshot, TableMetadata, Transform,
};

use super::{header, plainly};
use crate::input::lake::Fault;
use crate::input::lake::readers::files::Files;
use crate::input::lake::readers::parquet_file::ParquetFile;
use crate::input::lake::readers::unsupported;
use crate::{Error, Options, blocking, workers};

/// A partition spec's id, and the values. `None` in a table that is not partitioned.
pub(super) type Partition = Option<(i32, Vec<Option<Literal>>)>;

/// A data file or a delete file, without its statistics.
pub(super) struct Listed {
    pub path: String,
    pub content: Content,
    /// A delete applies only to what is no newer.
    pub sequence: i64,
    pub partition: Partition,
    format: DataFileFormat,
    bytes: u64,
    is_encrypted: bool,
}

pub(super) enum Content {
    /// With the partition's values that stand for columns, by their fields' ids.
    Rows(HashMap<i32, Option<Literal>>),
    Positions,
    /// For the data file of this path.
    Vector {
        path: String,
        start: u64,
        length: u64,
    },
    /// Of the fields with these ids.
    Values(Vec<i32>),
}

/// The oldest first.
pub(super) fn list(
    state: &Snapshot,
    metadata: &TableMetadata,
    files: &Files,
    options: &Options,
) -> Result<Vec<Listed>, Fault> {
    let read = |path: &str| blocking::wait(files.read(&files.locate(path)?));
    let list = ManifestList::parse_with_version(&read(state.manifest_list())?, metadata.format_version());
    let list = list.map_err(|error| format!("{}: {}", state.manifest_list(), plainly(error)))?;
    let shares = workers::map(options.readers(), &options.progress, list.entries().len(), |number| {
        let manifest = &list.entries()[number];
        let listed = read(&manifest.manifest_path).and_then(|bytes| files_of(manifest, &bytes));
        listed.map_err(|cause| Error::file(&manifest.manifest_path, cause))
    })?;
    let mut all = Vec::from_iter(shares.into_iter().flatten());
    // Some writers' summaries are wrong, so only an empty list is doubted: a file that was cut after its header.
    let stated = state.summary().additional_properties.get("total-data-files");
    if list.entries().is_empty() && stated.is_some_and(|files| files != "0") {
        return Err(format!("{} lists no manifest; it is cut short", state.manifest_list()).into());
    }
    all.sort_by(|a, b| (a.sequence, &a.path).cmp(&(b.sequence, &b.path)));
    Ok(all)
}

fn files_of(manifest: &ManifestFile, bytes: &[u8]) -> Result<Vec<Listed>, Fault> {
    let parsed = Manifest::parse_avro(&header::mended(bytes)?).map_err(|error| {
        format!("{}; if Spark reads this table, build with lockstep.spark.build", plainly(error))
    })?;
    let (spec, live) =
        (&parsed.metadata().partition_spec, parsed.entries().iter().filter(|it| it.is_alive()));
    let listed = Vec::from_iter(live.map(|entry| Listed::of(entry, manifest, spec)));
    let stated = manifest.added_files_count.unwrap_or(0) + manifest.existing_files_count.unwrap_or(0);
    match listed.len() < stated as usize {
        true => Err(format!("it lists {} of its {stated} files; it is cut short", listed.len()).into()),
        false => Ok(listed),
    }
}

impl Listed {
    fn of(entry: &ManifestEntry, manifest: &ManifestFile, spec: &PartitionSpec) -> Self {
        let file = entry.data_file();
        let values = spec.fields().iter().zip(file.partition().fields());
        let constants = values.clone().filter(|(field, _)| field.transform == Transform::Identity);
        let [start, length] =
            [file.content_offset(), file.content_size_in_bytes()].map(|it| it.unwrap_or(0) as u64);
        let content = match (file.content_type(), file.file_format()) {
            (DataContentType::Data, _) => {
                Content::Rows(constants.map(|(field, value)| (field.source_id, value.clone())).collect())
            }
            (DataContentType::EqualityDeletes, _) => Content::Values(file.equality_ids().unwrap_or_default()),
            (_, DataFileFormat::Puffin) => {
                Content::Vector { path: file.referenced_data_file().unwrap_or_default(), start, length }
            }
            _ => Content::Positions,
        };
        let values = values.map(|(_, value)| value.as_ref().map(widest));
        Self {
            path: file.file_path().into(),
            content,
            sequence: entry.sequence_number().unwrap_or(manifest.sequence_number),
            partition: (!spec.is_unpartitioned()).then(|| (manifest.partition_spec_id, values.collect())),
            format: file.file_format(),
            bytes: file.file_size_in_bytes(),
            is_encrypted: file.key_metadata().is_some(),
        }
    }

    pub fn stored(&self, files: &Arc<Files>) -> Result<ParquetFile, Fault> {
        match self.format {
            _ if self.is_encrypted => Err(unsupported("encryption")),
            DataFileFormat::Avro => Err(unsupported("Avro files")),
            DataFileFormat::Orc => Err(unsupported("ORC files")),
            _ => Ok(ParquetFile {
                files: files.clone(),
                location: files.locate(&self.path)?,
                bytes: self.bytes,
            }),
        }
    }
}

/// A partition stays the same one when its column is widened.
fn widest(value: &Literal) -> Literal {
    match value.as_primitive_literal() {
        Some(PrimitiveLiteral::Int(value)) => Literal::long(value),
        Some(PrimitiveLiteral::Float(value)) => Literal::double(value.0),
        _ => value.clone(),
    }
}
