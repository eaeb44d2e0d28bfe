//! The commands that work on versions in object storage, with no cluster.

pub mod build;
pub mod diff;
pub mod dump;
pub mod get;
pub mod inspect;
mod progress;
pub mod store_version;
pub mod verify;

use anyhow::{Context, Result};
use indicatif::HumanCount;
use lockstep_builder::{Error, Version};
use lockstep_storage::Access;

/// The builder waits for storage, which no thread of the runtime may do.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await?
}

/// As in "1 record" and "1,000 records".
fn count_records(count: u64) -> String {
    format!("{} record{}", HumanCount(count), if count == 1 { "" } else { "s" })
}

fn open(url: &str) -> Result<Version> {
    match Version::open(url, &Access::from_env()) {
        missing @ Err(Error::Storage(lockstep_storage::Error::NotFound { .. })) => {
            missing.context("there is no finished version in that folder")
        }
        opened => Ok(opened?),
    }
}
