//! Delta tables. `delta_kernel` reads the log and the deletion vectors.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_schema::{DataType as ArrowType, Field, SchemaRef};
use delta_kernel::engine::arrow_conversion::TryFromKernel;
use delta_kernel::expressions::Scalar;
use delta_kernel::scan::StatsOptions;
use delta_kernel::scan::state::{DvInfo, ScanFile};
use delta_kernel::schema::{DataType, PrimitiveType, StructField};
use delta_kernel::table_features::ColumnMappingMode;
use delta_kernel::{Engine, KernelError, KernelResult, SnapshotRef};
use delta_kernel_default_engine::DefaultEngineBuilder;
use lockstep_storage::{Access, Folder, Location};
use percent_encoding::percent_decode_str;
use roaring::RoaringTreemap;
use url::Url;

use super::columns::{Column, schema_of};
use super::files::Files;
use super::parquet_file::{ParquetFile, Rows};
use super::unsupported;
use crate::Options;
use crate::input::arrow::variant;
use crate::input::lake::{Fault, Opener, Piece, Reader, Snapshot};
use crate::input::tables::shown;

pub(super) struct Delta {
    log: Arc<Log>,
    state: SnapshotRef,
    snapshot: Snapshot,
    schema: SchemaRef,
}

struct Log {
    engine: Box<dyn Engine>,
    folder: Location,
    root: Url,
    access: Access,
    files: Arc<Files>,
}

/// Which of a file's rows are meant.
enum Extent {
    /// Those that it has.
    Live,
    /// Of those, the ones that it has not with this deletion vector.
    Beyond(DvInfo),
}

impl Delta {
    pub fn open(folder: Location, snapshot: Option<&str>, access: &Access) -> Result<Self, Fault> {
        // The kernel would unescape the name twice, and read another folder's log.
        if let Some(name) = folder.segments().iter().find(|name| percent_decode_str(name).ne(name.bytes())) {
            return Err(unsupported(&format!("a folder with an escape in its name, {name:?}")));
        }
        let mut root = Url::parse(&folder.root().to_string())?;
        root.path_segments_mut()
            .map_err(|()| "it has no path")?
            .pop_if_empty()
            .extend(folder.segments())
            .push("");
        let engine = engine_for(&folder, access)?;
        let files = Arc::new(Files::own(folder.clone(), access));
        let log = Arc::new(Log { engine, folder, root, files, access: access.clone() });
        let number = |name: &str| {
            name.parse().map_err(|_| {
                format!(
                    "--snapshot {name:?} is no version's number; give one, or leave it out for the latest"
                )
            })
        };
        let wanted = snapshot.map(number).transpose()?;
        let state =
            log.state_at(wanted).map_err(|fault| match wanted.map(|it| (it, log.state_at(None))) {
                Some((wanted, Ok(latest))) if wanted > latest.version() => {
                    format!("it has no version {wanted}; the latest is {}", latest.version())
                }
                Some((_, Ok(latest))) => {
                    format!("{fault} Old versions expire; the latest is {}", latest.version())
                }
                _ => fault.to_string(),
            })?;
        let schema = schema_of(
            state.schema().fields().map(|it| (it.name(), stored_column(it, ColumnMappingMode::None))),
        );
        Ok(Self { snapshot: log.snapshot_of(&state), log, state, schema })
    }

    fn pieces_of(
        &self,
        files: impl IntoIterator<Item = (ScanFile, Extent)>,
        columns: &[usize],
    ) -> Result<Vec<Piece>, Fault> {
        let piece = |(file, extent): (ScanFile, Extent)| {
            let (log, state, columns) = (self.log.clone(), self.state.clone(), columns.to_vec());
            let stored = ParquetFile {
                files: log.files.clone(),
                location: log.locate(&file.path)?,
                bytes: file.size as u64,
            };
            let (url, bytes) = (shown(&stored.location), stored.bytes);
            let open: Opener = Box::new(move |temp_dir| {
                let deleted = |vector| log.deleted(vector, &stored.location);
                let rows = match &extent {
                    Extent::Live => Rows::AllBut(deleted(&file.dv_info)?),
                    Extent::Beyond(other) => Rows::Only(deleted(other)? - deleted(&file.dv_info)?),
                };
                let (batches, calendar) =
                    stored.read(columns_in(&file, &state, &columns)?, &rows, temp_dir)?;
                Ok((Box::new(batches), calendar))
            });
            Ok(Piece { url, bytes, open })
        };
        files.into_iter().map(piece).collect()
    }
}

impl Reader for Delta {
    fn snapshot(&self) -> &Snapshot {
        &self.snapshot
    }

    fn folder(&self) -> Option<Location> {
        Some(self.log.folder.clone())
    }

    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn pieces(&self, columns: &[usize], _: &Options) -> Result<Vec<Piece>, Fault> {
        let files = self.log.files_of(&self.state)?.into_iter().map(|file| (file, Extent::Live));
        self.pieces_of(files, columns)
    }

    /// From the two snapshots' files, so the table needs no change data feed.
    fn changes(&self, earlier: &Snapshot, [columns, key]: [&[usize]; 2]) -> Result<[Vec<Piece>; 2], Fault> {
        let (log, name) = (&self.log, &earlier.name);
        let before = name.parse().ok().and_then(|version| log.state_at(Some(version)).ok());
        let before = before.ok_or_else(|| format!("its log does not have the base's snapshot {name}"))?;
        if log.snapshot_of(&before) != *earlier {
            return Err(format!("the base's snapshot {name} is another table's").into());
        } else if form_of(&before) != form_of(&self.state) {
            return Err(format!("its schema has changed after snapshot {name}").into());
        }
        let (new, old) = (log.files_of(&self.state)?, log.files_of(&before)?);
        let (came, went) = (beyond(&new, &old), beyond(&old, &new));
        let written = came.iter().filter(|(_, extent)| matches!(extent, Extent::Live));
        if written.map(|(file, _)| file.size).sum::<i64>() * 2 > new.iter().map(|file| file.size).sum() {
            return Err(format!("most of it was written after snapshot {name}").into());
        }
        Ok([self.pieces_of(came, columns)?, self.pieces_of(went, key)?])
    }
}

/// All that says how a file's columns are read.
fn form_of(state: &SnapshotRef) -> (delta_kernel::schema::SchemaRef, ColumnMappingMode, &[String]) {
    let table = state.table_configuration();
    (state.schema(), table.column_mapping_mode(), table.logical_partition_columns())
}

fn columns_in(file: &ScanFile, state: &SnapshotRef, places: &[usize]) -> Result<Vec<Column>, Fault> {
    let (schema, mode, partitioning) = form_of(state);
    let column = |field: &StructField| {
        let Some(kind) = field.data_type().as_primitive_opt().filter(|_| partitioning.contains(field.name()))
        else {
            return stored_column(field, mode);
        };
        let (name, values) = (field.physical_name(mode), &file.partition_values);
        let text = values
            .get(name)
            .or_else(|| Some(values.iter().find(|(own, _)| own.eq_ignore_ascii_case(name))?.1));
        let value = text.map(|text| match kind {
            PrimitiveType::String | PrimitiveType::Binary => Scalar::String(text.clone()),
            // It may be spelled for a type that was widened since, and is then cast.
            _ => kind.parse_scalar(text).unwrap_or_else(|_| Scalar::String(text.clone())),
        });
        let mut column = column_of(field.name(), field.data_type(), mode)?;
        column.fill = value.map(|value| value.to_array(1)).transpose().map_err(plainly)?;
        Ok(column)
    };
    places.iter().filter_map(|&place| schema.field_at_index(place)).map(column).collect()
}

fn stored_column(field: &StructField, mode: ColumnMappingMode) -> Result<Column, Fault> {
    let mut column = column_of(field.name(), field.data_type(), mode)?;
    column.id = field.column_mapping_id().filter(|_| mode == ColumnMappingMode::Id);
    // As Spark does, whose CONVERT TO DELTA takes in files of any case.
    (column.names, column.ignores_case) = (vec![field.physical_name(mode).into()], true);
    Ok(column)
}

fn column_of(name: &str, kind: &DataType, mode: ColumnMappingMode) -> Result<Column, Fault> {
    let inner = |name, kind| column_of(name, kind, mode);
    Ok(match kind {
        DataType::Primitive(_) => Column::plain(Field::new(name, ArrowType::try_from_kernel(kind)?, true)),
        DataType::Struct(kind) => Column::of_struct(
            name,
            kind.fields().map(|it| stored_column(it, mode)).collect::<Result<_, _>>()?,
        ),
        DataType::Array(kind) => Column::of_list(name, inner("element", kind.element_type())?),
        DataType::Map(kind) => {
            Column::of_map(name, inner("key", kind.key_type())?, inner("value", kind.value_type())?)
        }
        DataType::Variant(_) => return Err(format!("column {name:?}: {}", variant::REFUSAL).into()),
    })
}

/// The rows of `own` that `other` lacks.
fn beyond(own: &[ScanFile], other: &[ScanFile]) -> Vec<(ScanFile, Extent)> {
    let others: HashMap<_, _> = other.iter().map(|file| (&file.path, file)).collect();
    // A file that is added again under its name may have other rows.
    let is_same = |a: &ScanFile, b: &ScanFile| {
        (a.size, a.modification_time, &a.partition_values)
            == (b.size, b.modification_time, &b.partition_values)
    };
    let extent = |file: &ScanFile| match others.get(&file.path).filter(|other| is_same(file, other)) {
        None => Some(Extent::Live),
        Some(other) if other.dv_info == file.dv_info || !other.dv_info.has_vector() => None,
        Some(other) => Some(Extent::Beyond(other.dv_info.clone())),
    };
    own.iter().filter_map(|file| extent(file).map(|extent| (file.clone(), extent))).collect()
}

/// With a client of its own, since that one's connections end with the engine's runtime.
fn engine_for(place: &Location, access: &Access) -> Result<Box<dyn Engine>, Fault> {
    Ok(Box::new(DefaultEngineBuilder::new(Folder::at(place.clone(), access)?.bucket()).build()))
}

impl Log {
    fn state_at(&self, version: Option<u64>) -> Result<SnapshotRef, Fault> {
        let builder = delta_kernel::Snapshot::builder_for(&self.root);
        let (builder, what) = match version {
            Some(version) => (builder.at_version(version), format!("version {version}")),
            None => (builder, "the log".into()),
        };
        let state = builder.build(&*self.engine);
        Ok(state.map_err(|error| format!("cannot read {what} of this Delta table: {}", plainly(error)))?)
    }

    fn snapshot_of(&self, state: &SnapshotRef) -> Snapshot {
        let metadata = state.table_configuration().metadata();
        // A checkpoint may outlive the commit that has the time.
        let time = state.get_timestamp(&*self.engine).ok().or(metadata.created_time());
        super::snapshot(state.version().to_string(), time.unwrap_or_default(), metadata.id())
    }

    /// The oldest first.
    fn files_of(&self, state: &SnapshotRef) -> Result<Vec<ScanFile>, Fault> {
        let list = || -> KernelResult<Vec<ScanFile>> {
            let scan = state
                .clone()
                .scan_builder()
                .with_stats(StatsOptions::none())
                .without_row_transforms()
                .build()?;
            scan.scan_metadata(&*self.engine)?
                .try_fold(Vec::new(), |files, found| found?.visit_scan_files(files, Vec::push))
        };
        let mut files = list().map_err(plainly)?;
        files.sort_by(|a, b| (a.modification_time, &a.path).cmp(&(b.modification_time, &b.path)));
        Ok(files)
    }

    fn locate(&self, uri: &str) -> Result<Location, Fault> {
        let path = percent_decode_str(uri).decode_utf8()?;
        match Url::parse(uri) {
            Ok(_) => self.files.locate(&path),
            Err(_) if path.starts_with('/') => Ok(self.folder.root().join(&path)?),
            Err(_) => Ok(self.folder.join(&path)?),
        }
    }

    fn deleted(&self, vector: &DvInfo, file: &Location) -> Result<RoaringTreemap, Fault> {
        let mut rows = vector.get_row_indexes(&*self.engine, &self.root);
        // A shallow clone has vectors of its own and of its source, and the kernel does not say in which bucket one is.
        if rows.is_err() && file.root() != self.folder.root() {
            rows = vector.get_row_indexes(&*engine_for(file, &self.access)?, &self.root);
        }
        let rows = rows.map_err(|error| format!("cannot read its deletion vector: {}", plainly(error)))?;
        Ok(rows.into_iter().flatten().collect())
    }
}

/// Without the backtrace that `RUST_BACKTRACE` puts into its words.
fn plainly(error: KernelError) -> Fault {
    match error {
        KernelError::Backtraced { source, .. } => plainly(*source),
        other => other.into(),
    }
}
