//! Verified files on a local disk.
//!
//! A [`Shelf`] is told which partitions of which versions are wanted, and given [`Supplier`]s of bytes. It
//! fetches, patches, verifies, maps, warms, scrubs and sweeps, and hands out a [`LocalVersion`] to read from.

mod disk;
mod fetching;
pub mod fork;
mod memory;
mod mutex;
mod shelf;
mod system;
pub mod threads;
mod version;

pub use disk::direct::{Caching, Chunks};
pub use disk::scrub::{scrub, scrub_rate};
pub use disk::space::Claim;
pub use disk::sweep::{Wanted, sweep};
pub use disk::visit::{Visit, sweep_unvisited};
pub use disk::volume::{Volume, disk_cause, file_at, file_named, name_of};
pub use fetching::fetch::Fetch;
pub use fetching::throttle::Throttle;
pub use fetching::transfer::{Stream, Supplier};
pub use memory::hashes::{Location, index_range, load_ranges};
pub use memory::mapped::Mapped;
pub use memory::signal::catch_sigbus;
pub use memory::warm::{Need, Warmer, keep_indexes};
pub use mutex::Mutex;
pub use shelf::{Limits, Shelf};
pub use system::PAGE_BYTES;
pub use version::LocalVersion;
