//! Verified files on a local disk.
//!
//! A [`Shelf`] is told which partitions of which versions are wanted, and given [`Supplier`]s of bytes. It
//! fetches, patches, verifies, maps, warms, scrubs and sweeps, and hands out a [`LocalVersion`] to read from.

mod courtesy;
mod direct;
mod draft;
mod fetch;
mod guard;
mod hashes;
mod hashing;
mod lock;
mod mapped;
mod memory;
mod scrub;
mod shelf;
mod space;
mod sweep;
mod system;
pub mod threads;
mod throttle;
mod transfer;
mod version;
mod visit;
mod volume;
mod warm;

pub use direct::{Caching, Chunks};
pub use fetch::Fetch;
pub use guard::tears;
pub use hashes::{Place, index_range, load_ranges};
pub use mapped::Mapped;
pub use scrub::{scrub, scrub_rate};
pub use shelf::{Limits, Shelf};
pub use space::{Claim, Space};
pub use sweep::{Wanted, sweep};
pub use system::PAGE_BYTES;
pub use throttle::Throttle;
pub use transfer::{Stream, Supplier};
pub use version::LocalVersion;
pub use visit::{Visit, sweep_unvisited};
pub use volume::{Volume, disk_cause, file_at, file_named, name_of};
pub use warm::{Need, Warmer, keep_indexes};
