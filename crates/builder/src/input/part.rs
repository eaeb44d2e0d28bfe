//! What a Delta or Iceberg table has in the place of an input file.

use std::path::Path;
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_schema::{ArrowError, SchemaRef};
use lockstep_storage::Access;

use super::old_calendar::OldCalendar;

pub(super) type BatchIterator = Box<dyn Iterator<Item = Result<RecordBatch, ArrowError>> + Send>;
/// From any of several libraries. It may hold secrets until [`Access::describe`] has seen it.
pub(super) type Fault = Box<dyn std::error::Error + Send + Sync>;
/// Takes a folder for temporary files.
pub(super) type Opener = Box<dyn Fn(&Path) -> Result<(BatchIterator, OldCalendar), Fault> + Send + Sync>;

pub(crate) struct Part {
    /// The whole table's.
    pub schema: SchemaRef,
    pub(super) open: Opener,
    pub(super) access: Arc<Access>,
}

impl Part {
    pub(super) fn open(&self, temp_dir: &Path) -> Result<(BatchIterator, OldCalendar), String> {
        (self.open)(temp_dir).map_err(|fault| self.access.describe(&*fault))
    }
}
