//! Turns records into a version in object storage, and reads one back.
//!
//! Every function blocks, and may be called from any thread, inside an async runtime or not.

mod agreement;
mod avro;
mod blocking;
mod build;
mod collect;
mod doubts;
mod error;
mod input;
mod key;
mod layout;
mod old_calendar;
mod options;
mod output;
mod progress;
mod prune;
mod room;
mod schema;
mod sort;
mod target;
mod typing;
mod version;
mod voldemort;
mod workers;
mod writing;

use lockstep_rows::cell;

pub use build::{Report, build_batches, build_files, build_records};
pub use doubts::Oddities;
pub use error::{Error, show_key};
pub use input::arrow::{BatchReader, encode_batch};
pub use input::tables::refuse_table_files;
pub use input::{Format, Quotes, Reading};
pub use layout::{Columns, Nulls};
pub use options::{Duplicates, Options, parse_memory};
pub use output::PartitionOutput;
pub use progress::{Progress, Stage};
pub use prune::{ABANDONED_MILLIS, Fate, InUse, Pruning, Stored, plan_prune};
pub use target::{Description, Samples, Target};
pub use typing::{Types, advice_on_types};
pub use version::{Change, Records, Version};
