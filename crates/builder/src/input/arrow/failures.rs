//! How the Arrow and Parquet readers fail.

use std::panic::{AssertUnwindSafe, catch_unwind};

use arrow_schema::ArrowError;

use super::parquet;
use crate::Error;

/// The Arrow and Parquet readers panic on some damaged files.
pub(in crate::input) fn guarded<T, E: ToString>(
    url: &str,
    read: impl FnOnce() -> Result<T, E>,
) -> Result<T, Error> {
    let result = catch_unwind(AssertUnwindSafe(read)).map_err(|_| Error::file(url, "it is damaged"))?;
    result.map_err(|error| Error::file(url, error))
}

/// An error's own words, without the library's label.
pub(in crate::input) fn words_of(error: ArrowError) -> String {
    match error {
        ArrowError::IoError(cause, _) => cause,
        ArrowError::ParquetError(cause) => parquet::unreadable(cause),
        ArrowError::ExternalError(cause) => cause.to_string(),
        other => other.to_string(),
    }
}
