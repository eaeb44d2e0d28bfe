//! The commands that work on versions in object storage, with no cluster.

pub mod build;
pub mod diff;
pub mod dump;
pub mod get;
pub mod inspect;
mod progress;
pub mod prune;
mod store_version;
pub mod verify;

use std::process::ExitCode;

use anyhow::Context;
use lockstep_builder::{Error, Version};
use lockstep_storage::Access;

async fn blocking(
    command: impl FnOnce() -> anyhow::Result<ExitCode> + Send + 'static,
) -> anyhow::Result<ExitCode> {
    tokio::task::spawn_blocking(command).await?
}

fn open(url: &str) -> anyhow::Result<Version> {
    match Version::open(url, &Access::from_env()) {
        missing @ Err(Error::Storage(lockstep_storage::Error::NotFound { .. })) => {
            missing.context("there is no finished version in that folder")
        }
        opened => Ok(opened?),
    }
}
