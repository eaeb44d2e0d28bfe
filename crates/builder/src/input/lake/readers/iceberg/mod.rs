//! Iceberg tables. The crate `iceberg` reads the metadata, and says which files count and which deletes apply to each.
//!
//! Its reader of data files is not used. It matches the fields of a struct by place or name where their ids count, and
//! compares each row with every equality delete.

mod catalog;
mod columns;
mod deletes;
mod storage;

use std::sync::Arc;

use arrow_schema::{ArrowError, Schema as ArrowSchema, SchemaRef as ArrowSchemaRef};
use futures::TryStreamExt;
use iceberg::io::FileIO;
use iceberg::scan::FileScanTask;
use iceberg::spec::{SchemaRef, SnapshotRef, TableMetadata, TableMetadataRef, Transform};
use iceberg::table::Table;
use iceberg::{Runtime, TableIdent};
use lockstep_storage::{Access, Location};

use self::catalog::Entry;
use self::columns::{Projection, StoredFile, arrow_field};
use self::deletes::Deleted;
use super::files::{Files, Renewal, literal, shown};
use super::parquet_file::Rows;
use crate::input::lake::{Catalog, Fault, Opener, Piece, Reader, Snapshot};
use crate::{Options, blocking};

pub(super) struct Iceberg {
    files: Arc<Files>,
    metadata: TableMetadataRef,
    /// `None` before the first write.
    state: Option<SnapshotRef>,
    snapshot: Snapshot,
    schema: SchemaRef,
    arrow_schema: ArrowSchemaRef,
}

impl Iceberg {
    pub fn of_file(file: Location, snapshot: Option<&str>, access: &Access) -> Result<Self, Fault> {
        let (path, files) = (shown(&file), Arc::new(Files::new(file, access.clone(), None)));
        let metadata =
            blocking::wait(TableMetadata::read_from(&storage::file_io(&files), path)).map_err(plainly)?;
        Self::new(files, metadata.into(), snapshot)
    }

    pub fn of_catalog(
        catalog: Catalog,
        name: &str,
        snapshot: Option<&str>,
        access: &Access,
    ) -> Result<Self, Fault> {
        let entry = Arc::new(Entry::new(catalog, name, access)?);
        let (metadata, access) = blocking::wait(entry.load())?;
        let renewal: Renewal = Box::new(move || {
            let entry = entry.clone();
            Box::pin(async move { Ok(entry.load().await?.1) })
        });
        Self::new(
            Arc::new(Files::new(literal(metadata.location())?, access, Some(renewal))),
            metadata,
            snapshot,
        )
    }

    fn new(files: Arc<Files>, metadata: TableMetadataRef, wanted: Option<&str>) -> Result<Self, Fault> {
        if metadata.properties().contains_key("encryption.key-id") {
            return Err(unsupported("encryption"));
        }
        let (state, schema) = choose(&metadata, wanted)?;
        let (name, time) = match &state {
            Some(state) => (state.snapshot_id().to_string(), state.timestamp_ms()),
            None => ("none".into(), metadata.last_updated_ms()),
        };
        let snapshot = super::snapshot(name, time, &format!("{} {}", metadata.uuid(), schema.schema_id()));
        let fields = Vec::from_iter(schema.as_struct().fields().iter().map(|field| arrow_field(field)));
        Ok(Self {
            files,
            metadata,
            state,
            snapshot,
            schema,
            arrow_schema: Arc::new(ArrowSchema::new(fields)),
        })
    }

    async fn plan(&self, file_io: FileIO) -> iceberg::Result<Vec<FileScanTask>> {
        let Some(state) = &self.state else { return Ok(Vec::new()) };
        let table = Table::builder()
            .identifier(TableIdent::from_strs(["any", "table"])?)
            .metadata(self.metadata.clone());
        let table = table.file_io(file_io).runtime(Runtime::current()).disable_cache().build()?;
        table
            .scan()
            .snapshot_id(state.snapshot_id())
            .select_empty()
            .build()?
            .plan_files()
            .await?
            .try_collect()
            .await
    }

    fn piece(&self, task: &FileScanTask, columns: &[usize], deleted: Deleted) -> Result<Piece, Fault> {
        let file = StoredFile::new(
            &self.files,
            (task.data_file_path(), task.file_size_in_bytes()),
            task.data_file_format(),
            task.key_metadata(),
        )?;
        let partitioning = task.partition_spec().into_iter().flat_map(|spec| spec.fields());
        let values = partitioning.zip(task.partition().into_iter().flat_map(|values| values.iter()));
        let constants = values.filter(|(field, _)| field.transform == Transform::Identity);
        let constants =
            constants.filter_map(|(field, value)| Some((field.source_id, value?.clone()))).collect();
        let fields = columns.iter().map(|&place| self.schema.as_struct().fields()[place].clone());
        let fields = fields.chain(deleted.compared_fields()).collect();
        let projection = Arc::new(Projection { fields, constants, mapping: task.name_mapping().cloned() });

        let (url, bytes, width) = (shown(&file.location), file.bytes, columns.len());
        let Deleted { places, equal } = deleted;
        let rows = Rows::AllBut(places);
        let open: Opener = Box::new(move |temp_dir| {
            let ((batches, calendar), equal) = (file.read(&projection, &rows, temp_dir)?, equal.clone());
            let without_deleted = move |batch: Result<_, _>| deletes::filter(&batch?, width, &equal);
            Ok((
                Box::new(batches.map(move |batch| without_deleted(batch).map_err(ArrowError::ExternalError))),
                calendar,
            ))
        });
        Ok(Piece { url, bytes, open })
    }
}

impl Reader for Iceberg {
    fn snapshot(&self) -> &Snapshot {
        &self.snapshot
    }

    fn schema(&self) -> ArrowSchemaRef {
        self.arrow_schema.clone()
    }

    fn pieces(&self, columns: &[usize], options: &Options) -> Result<Vec<Piece>, Fault> {
        let mut tasks = blocking::wait(self.plan(storage::file_io(&self.files))).map_err(plainly)?;
        tasks.sort_by_cached_key(|task| (task.data_sequence_number(), task.data_file_path().to_owned()));
        let deleted = deletes::load(&tasks, &self.metadata, &self.files, options)?;
        tasks.iter().zip(deleted).map(|(task, deleted)| self.piece(task, columns, deleted)).collect()
    }

    fn changes(&self, _: &Snapshot, _: [&[usize]; 2]) -> Result<[Vec<Piece>; 2], Fault> {
        Err("it is an Iceberg table".into())
    }
}

/// As in Spark, a branch has the table's present schema, and a tag or an id that of its time.
fn choose(metadata: &TableMetadata, wanted: Option<&str>) -> Result<(Option<SnapshotRef>, SchemaRef), Fault> {
    let Some(name) = wanted else {
        return Ok((metadata.current_snapshot().cloned(), metadata.current_schema().clone()));
    };
    let by_id = name.parse().ok().and_then(|id| metadata.snapshot_by_id(id));
    let state = by_id.or_else(|| metadata.snapshot_for_ref(name)).ok_or_else(|| {
        format!("it has no snapshot, branch or tag {name:?}; if that has expired, leave out --snapshot")
    })?;
    // The library keeps the kind of a reference to itself.
    let is_branch = by_id.is_none() && serde_json::to_value(metadata)?["refs"][name]["type"] != "tag";
    let schema = if is_branch {
        metadata.current_schema().clone()
    } else {
        state.schema(metadata).map_err(plainly)?
    };
    Ok((Some(state.clone()), schema))
}

fn unsupported(feature: &str) -> Fault {
    format!("the table uses {feature}, which Lockstep cannot read; build with lockstep.spark.build").into()
}

/// Without the library's labels and contexts.
fn plainly(error: iceberg::Error) -> Fault {
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |cause| cause.source());
    let words = causes.map(|cause| match cause.downcast_ref::<iceberg::Error>() {
        Some(own) => own.message().to_owned(),
        None => cause.to_string(),
    });
    Vec::from_iter(words.filter(|words| !words.is_empty())).join(": ").into()
}
