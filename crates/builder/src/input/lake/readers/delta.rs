//! Delta tables. `delta_kernel` reads the log, and gives a file's columns the table's names and types.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_schema::{ArrowError, Schema, SchemaRef};
use delta_kernel::engine::arrow_conversion::TryFromKernel;
use delta_kernel::engine::arrow_data::ArrowEngineData;
use delta_kernel::engine::arrow_utils::{fixup_parquet_read, parquet_read_plan};
use delta_kernel::scan::state::{DvInfo, ScanFile, transform_to_logical};
use delta_kernel::scan::{Scan, StatsOptions};
use delta_kernel::{Engine, KernelError, KernelResult, SnapshotRef};
use delta_kernel_default_engine::DefaultEngineBuilder;
use lockstep_storage::{Access, Folder, Location};
use parquet::arrow::ProjectionMask;
use percent_encoding::percent_decode_str;
use roaring::RoaringTreemap;
use url::Url;

use super::files::{Files, shown};
use super::parquet_file::{ParquetFile, Rows};
use crate::Options;
use crate::input::lake::{Fault, Opener, Piece, Reader, Snapshot};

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
    files: Files,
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
        let mut root = Url::parse(&folder.root().to_string())?;
        root.path_segments_mut()
            .map_err(|()| "it has no path")?
            .pop_if_empty()
            .extend(folder.segments())
            .push("");
        // A client of its own, since its connections end with the engine's runtime.
        let engine =
            Box::new(DefaultEngineBuilder::new(Folder::at(folder.clone(), access)?.bucket()).build());
        let files = Files::new(folder.clone(), access.clone(), None);
        let log = Arc::new(Log { engine, folder, root, files });
        let number =
            |name: &str| name.parse().map_err(|_| format!("--snapshot {name:?} is no version's number"));
        let state = log.state_at(snapshot.map(number).transpose()?)?;
        let schema = Arc::new(Schema::try_from_kernel(&*state.schema())?);
        Ok(Self { snapshot: log.snapshot_of(&state), log, state, schema })
    }
}

impl Reader for Delta {
    fn snapshot(&self) -> &Snapshot {
        &self.snapshot
    }

    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn pieces(&self, columns: &[usize], _: &Options) -> Result<Vec<Piece>, Fault> {
        let (scan, files) = self.log.scan(&self.state, columns)?;
        files.into_iter().map(|file| self.log.piece(&scan, file, Extent::Live)).collect()
    }

    /// From the two snapshots' files, so the table needs no change data feed.
    fn changes(&self, earlier: &Snapshot, [columns, key]: [&[usize]; 2]) -> Result<[Vec<Piece>; 2], Fault> {
        let (log, name) = (&self.log, &earlier.name);
        let before = name.parse().ok().and_then(|version| log.state_at(Some(version)).ok());
        let before = before.ok_or_else(|| format!("its log does not have the base's snapshot {name}"))?;
        if log.snapshot_of(&before) != *earlier {
            return Err(format!("the base's snapshot {name} is another table's").into());
        } else if before.schema() != self.state.schema() {
            return Err(format!("its schema has changed after snapshot {name}").into());
        }
        let ((new_scan, new), (old_scan, old)) = (log.scan(&self.state, columns)?, log.scan(&before, key)?);
        let (came, went) = (beyond(&new, &old), beyond(&old, &new));
        let written = came.iter().filter(|(_, extent)| matches!(extent, Extent::Live));
        if written.map(|(file, _)| file.size).sum::<i64>() * 2 > new.iter().map(|file| file.size).sum() {
            return Err(format!("most of it was written after snapshot {name}").into());
        }
        let pieces = |scan, files: Vec<_>| -> Result<_, Fault> {
            files.into_iter().map(|(file, extent)| log.piece(scan, file, extent)).collect()
        };
        Ok([pieces(&new_scan, came)?, pieces(&old_scan, went)?])
    }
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

    /// With its files, the oldest first.
    fn scan(&self, state: &SnapshotRef, columns: &[usize]) -> Result<(Arc<Scan>, Vec<ScanFile>), Fault> {
        let schema = state.schema();
        let names =
            Vec::from_iter(columns.iter().filter_map(|&place| Some(schema.field_at_index(place)?.name())));
        let list = || -> KernelResult<_> {
            let builder = state.clone().scan_builder().with_schema(schema.project(&names)?);
            let (scan, mut files) = (builder.with_stats(StatsOptions::none()).build()?, Vec::new());
            for found in scan.scan_metadata(&*self.engine)? {
                files = found?.visit_scan_files(files, Vec::push)?;
            }
            files.sort_by(|a: &ScanFile, b| {
                (a.modification_time, &a.path).cmp(&(b.modification_time, &b.path))
            });
            Ok((Arc::new(scan), files))
        };
        list().map_err(plainly)
    }

    fn piece(self: &Arc<Self>, scan: &Arc<Scan>, file: ScanFile, extent: Extent) -> Result<Piece, Fault> {
        let path = percent_decode_str(&file.path).decode_utf8()?;
        let location = match Url::parse(&file.path) {
            Ok(_) => self.files.locate(&path)?,
            Err(_) if path.starts_with('/') => self.folder.root().join(&path)?,
            Err(_) => self.folder.join(&path)?,
        };
        let (url, bytes, log, scan) = (shown(&location), file.size as u64, self.clone(), scan.clone());
        let open: Opener = Box::new(move |temp_dir| {
            let rows = match &extent {
                Extent::Live => Rows::AllBut(log.deleted(&file.dv_info)?),
                Extent::Beyond(other) => Rows::Only(log.deleted(other)? - log.deleted(&file.dv_info)?),
            };
            let parquet = ParquetFile::open(&log.files, &location, bytes, temp_dir)?;
            let (order, mask) =
                parquet_read_plan(scan.physical_schema(), &parquet.metadata).map_err(plainly)?;
            let (calendar, log, scan, transform) =
                (parquet.calendar, log.clone(), scan.clone(), file.transform.clone());
            let as_the_table_has_it = move |batch| -> KernelResult<RecordBatch> {
                let (physical, logical) = (scan.physical_schema(), scan.logical_schema());
                // With partition columns alone it would panic.
                let data = Box::new(match physical.num_fields() {
                    0 => ArrowEngineData::new(batch),
                    _ => fixup_parquet_read(batch, &order, None, None, Some(physical))?,
                });
                let data = transform_to_logical(&*log.engine, data, physical, logical, transform.clone())?;
                Ok(ArrowEngineData::try_from_engine_data(data)?.into())
            };
            let batches = parquet.read(mask.unwrap_or_else(ProjectionMask::all), &rows)?.map(move |batch| {
                as_the_table_has_it(batch?).map_err(|error| ArrowError::ExternalError(plainly(error)))
            });
            Ok((Box::new(batches), calendar))
        });
        Ok(Piece { url, bytes, open })
    }

    fn deleted(&self, vector: &DvInfo) -> Result<RoaringTreemap, Fault> {
        let rows = vector.get_row_indexes(&*self.engine, &self.root);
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
