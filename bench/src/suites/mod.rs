//! Each suite measures a few rows of `docs/performance.md`.

pub mod build;
pub mod checks;
pub mod cluster;
pub mod cold;
mod cold_swap;
pub mod convert;
pub mod copies;
pub mod embedded;
pub mod features;
pub mod fetch;
pub mod kubernetes;
pub mod lake;
pub mod large_build;
pub mod merge;
pub mod models;
pub mod profile;
pub mod readers;
pub mod serving;
pub mod shards;
pub mod stores;
pub mod swap;
