//! Turns records into a version in object storage, and reads one back.
//!
//! Every function blocks, and may be called from any thread, inside an async runtime or not.

mod blocking;
mod build;
mod error;
mod fingerprint;
mod input;
mod options;
mod output;
mod progress;
mod provenance;
mod prune;
mod record;
mod sort;
mod version;
mod workers;

use lockstep_rows::cell;

pub use build::{Deletes, Report, build, build_batches, build_files, build_records};
pub use error::{Error, show_key};
pub use fingerprint::Fingerprint;
pub use input::arrow::{BatchReader, encode_batch};
pub use input::discover::{Listing, Role, folders_above, list_input, snapshot_of};
pub use input::lake::{Catalog, Snapshot};
pub use input::tables::refuse_table_files;
pub use input::{Format, Quotes, Reading, Rows};
pub use lockstep_read::Wanted;
pub use options::{Duplicates, Options, parse_memory};
pub use output::overlay::Tally;
pub use output::partition::PartitionOutput;
pub use output::target::{Samples, Target};
pub use progress::{Progress, Stage};
pub use prune::{ABANDONED_MILLIS, Fate, InUse, Pruning, Stored, delete_version, plan_prune};
pub use record::content::Description;
pub use record::doubts::Oddities;
pub use record::layout::{Columns, Nulls};
pub use record::typing::{Types, advice_on_types};
pub use version::{Change, Records, Version};
