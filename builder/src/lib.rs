//! Turns records into a version in object storage.
//!
//! Every function blocks, and may be called from any thread, inside an async runtime or not.

mod blocking;
mod build;
mod error;
mod merge;
mod options;
mod progress;
mod sort;
mod target;
mod workers;

pub use build::{Report, build_records};
pub use error::Error;
pub use options::{Duplicates, Options};
pub use progress::{Progress, Stage};
pub use target::{Description, PartitionOutput, Samples, Target};
