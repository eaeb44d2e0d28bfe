//! Reads of typed rows.

use std::sync::{Arc, Mutex, PoisonError};

use arrow_array::RecordBatch;
use lockstep_proto::{Keys, Values};
use lockstep_rows::{ColumnsError, Shape};

use crate::read::{Form, Found};
use crate::{Error, ErrorKind, Origin, Store};

/// Rows of a typed version.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Rows {
    /// A row for each key, in order. The last column is the Boolean `_found`; an absent key is a row of nulls.
    pub batch: RecordBatch,
    pub origin: Origin,
}

/// Rows as they travel, for callers that make something other than Arrow of them.
#[doc(hidden)]
pub struct PackedRows {
    pub shape: Arc<Shape>,
    pub rows: Values,
    pub origin: Origin,
}

impl PackedRows {
    pub fn into_rows(self) -> Result<Rows, Error> {
        Ok(Rows { batch: self.to_record_batch()?, origin: self.origin })
    }

    pub fn to_record_batch(&self) -> Result<RecordBatch, Error> {
        self.shape.to_record_batch(self.rows.iter(), usize::MAX).map_err(|error| match error {
            ColumnsError::TooLarge => {
                Error::new(ErrorKind::Invalid, "the rows exceed 2 GiB; ask for fewer keys at a time")
            }
            ColumnsError::Malformed(cause) => Error::new(ErrorKind::Invalid, format!("a row: {cause}")),
        })
    }
}

/// The columns of a handle's last answer, which nearly always are those of its next.
#[derive(Default)]
pub(crate) struct LastShape(Mutex<Option<(String, Arc<Shape>)>>);

impl LastShape {
    fn parse(&self, columns: String) -> Result<Arc<Shape>, String> {
        let mut last = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, shape)) = last.as_ref().filter(|(known, _)| *known == columns) {
            return Ok(shape.clone());
        }
        let shape = Arc::new(columns.parse()?);
        Ok(last.insert((columns, shape)).1.clone())
    }
}

impl Store {
    /// Reads any number of keys, all from one typed version. A transform may name the columns to keep.
    pub async fn rows(&self, keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<Rows, Error> {
        self.packed_rows(&keys.into_iter().collect()).await?.into_rows()
    }

    #[doc(hidden)]
    pub async fn packed_rows(&self, keys: &Keys) -> Result<PackedRows, Error> {
        // Only an answer tells the columns.
        let any_key = keys.is_empty().then(|| Keys::from_iter([""]));
        let found = self.read(any_key.as_ref().unwrap_or(keys), Form::Rows).await?;
        self.rows_in(if keys.is_empty() { Found { values: Values::default(), ..found } } else { found })
    }

    pub(crate) fn rows_in(&self, Found { origin, values, columns }: Found) -> Result<PackedRows, Error> {
        let unknown =
            |cause| Error::new(ErrorKind::Invalid, format!("cannot read the version's columns: {cause}"));
        Ok(PackedRows { shape: self.last_shape.parse(columns).map_err(unknown)?, rows: values, origin })
    }
}
