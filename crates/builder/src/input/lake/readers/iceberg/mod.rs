//! Iceberg tables. The crate `iceberg` parses the metadata and the manifests.
//!
//! Its scan and its reader of data files are not used: `manifests`, `columns` and `deletes` say why.

mod catalog;
mod columns;
mod deletes;
mod header;
mod manifests;
mod metadata;

use std::sync::Arc;

use arrow_schema::{ArrowError, SchemaRef as ArrowSchemaRef};
use iceberg::spec::{NameMapping, NestedFieldRef, SchemaRef, SnapshotRef, TableMetadata};
use lockstep_storage::{Access, Location};

use self::catalog::{Entry, Loaded};
use self::columns::{by_id, column_of};
use self::deletes::Deleted;
use self::manifests::{Content, Listed};
use super::columns::schema_of;
use super::files::{Files, Renewal, literal};
use super::parquet_file::Rows;
use super::unsupported;
use crate::input::lake::{Catalog, Fault, Opener, Piece, Reader, Snapshot};
use crate::input::tables::shown;
use crate::{Options, blocking};

pub(super) struct Iceberg {
    files: Arc<Files>,
    metadata: TableMetadata,
    /// For files without ids.
    mapping: Arc<NameMapping>,
    /// `None` before the first write.
    state: Option<SnapshotRef>,
    snapshot: Snapshot,
    schema: SchemaRef,
    arrow_schema: ArrowSchemaRef,
}

impl Iceberg {
    pub fn of_file(file: Location, snapshot: Option<&str>, access: &Access) -> Result<Self, Fault> {
        let files = Arc::new(Files::own(file.clone(), access));
        let metadata = metadata::of_file(blocking::wait(files.read(&file))?)?;
        Self::new(files, metadata, snapshot)
    }

    pub fn of_catalog(
        catalog: Catalog,
        name: &str,
        snapshot: Option<&str>,
        access: &Access,
    ) -> Result<Self, Fault> {
        let entry = Arc::new(Entry::new(catalog, name, access)?);
        let Loaded { metadata, home, grants } = blocking::wait(entry.load())?;
        let renewal: Renewal = Box::new(move || {
            let entry = entry.clone();
            Box::pin(async move { Ok(entry.load().await?.grants) })
        });
        let files = Files::new(literal(&home)?, grants, Some(renewal));
        Self::new(Arc::new(files), metadata::parse(metadata)?, snapshot)
    }

    fn new(files: Arc<Files>, metadata: TableMetadata, wanted: Option<&str>) -> Result<Self, Fault> {
        if metadata.properties().contains_key("encryption.key-id") {
            return Err(unsupported("encryption"));
        }
        let (state, schema) = choose(&metadata, wanted)?;
        let (name, time) = match &state {
            Some(state) => (state.snapshot_id().to_string(), state.timestamp_ms()),
            None => ("none".into(), metadata.last_updated_ms()),
        };
        let snapshot = super::snapshot(name, time, &format!("{} {}", metadata.uuid(), schema.schema_id()));
        let arrow_schema =
            schema_of(schema.as_struct().fields().iter().map(|field| (&field.name, by_id(field))));
        let mapping = metadata.properties().get("schema.name-mapping.default").map_or("[]", String::as_str);
        let mapping = serde_json::from_str(mapping).map_err(|error| format!("its name mapping: {error}"))?;
        Ok(Self { files, mapping: Arc::new(mapping), metadata, state, snapshot, schema, arrow_schema })
    }

    fn piece(&self, listed: Listed, columns: &[usize], deleted: Deleted) -> Result<Piece, Fault> {
        let (file, Deleted { places, equal }) = (listed.stored(&self.files)?, deleted);
        let constants =
            if let Content::Rows(constants) = listed.content { constants } else { Default::default() };
        let fields = columns.iter().map(|&place| self.schema.as_struct().fields()[place].clone());
        let fields: Vec<NestedFieldRef> = fields.chain(equal.fields()).collect();

        let (url, bytes, width) = (shown(&file.location), file.bytes, columns.len());
        let (mapping, rows) = (self.mapping.clone(), Rows::AllBut(places));
        let open: Opener = Box::new(move |temp_dir| {
            let mapped = Vec::from_iter(mapping.fields());
            let columns =
                fields.iter().map(|field| column_of(field, &mapped, &constants)).collect::<Result<_, _>>()?;
            let ((batches, calendar), equal) = (file.read(columns, &rows, temp_dir)?, equal.clone());
            let without_deleted = move |batch| equal.filter(batch, width).map_err(ArrowError::ExternalError);
            Ok((Box::new(batches.map(move |batch| without_deleted(batch?))), calendar))
        });
        Ok(Piece { url, bytes, open })
    }
}

impl Reader for Iceberg {
    fn snapshot(&self) -> &Snapshot {
        &self.snapshot
    }

    fn folder(&self) -> Option<Location> {
        literal(self.metadata.location()).ok()
    }

    fn schema(&self) -> ArrowSchemaRef {
        self.arrow_schema.clone()
    }

    fn pieces(&self, columns: &[usize], options: &Options) -> Result<Vec<Piece>, Fault> {
        let Some(state) = &self.state else { return Ok(Vec::new()) };
        let listed = manifests::list(state, &self.metadata, &self.files, options)?;
        let (data, deletes): (Vec<_>, _) =
            listed.into_iter().partition(|file| matches!(file.content, Content::Rows(_)));
        let deleted = deletes::load(&data, deletes, &self.metadata, &self.files, options)?;
        data.into_iter().zip(deleted).map(|(file, deleted)| self.piece(file, columns, deleted)).collect()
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

/// Without the library's labels and contexts.
fn plainly(error: iceberg::Error) -> Fault {
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |cause| cause.source());
    let words = causes.map(|cause| match cause.downcast_ref::<iceberg::Error>() {
        Some(own) => own.message().to_owned(),
        None => cause.to_string(),
    });
    Vec::from_iter(words.filter(|words| !words.is_empty())).join(": ").into()
}
