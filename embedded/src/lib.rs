//! A verified copy of a store inside the reader's process, which follows every swap.
//!
//! ```no_run
//! # async fn example() -> Result<(), lockstep_client::Error> {
//! use lockstep_embedded::Embed;
//!
//! let client = lockstep_client::Client::builder("main:7400").connect_lazily()?;
//! let local = client.store("recs").embed("/var/cache/recs")?;
//! local.wait_until_local(std::time::Duration::from_secs(60)).await?;
//! println!("{:?}", local.get("alice").await?.value);
//! # Ok(())
//! # }
//! ```
//!
//! A folder holds one `selection` of a store: its tables, and its channel or pin.
//! Every process of a folder is a `follower`, which listens to the cluster and maps what the folder's record
//! names. Its `state` says whether that may answer. One process is also the `keeper`, which copies, and writes the record.

mod copying;
mod edition;
mod embed;
mod files;
mod folder;
mod follower;
mod handle;
mod keeper;
mod options;
mod reads;
mod record;
mod scan;
mod selection;
mod spares;
mod state;
mod status;

pub use embed::Embed;
pub use handle::EmbeddedStore;
pub use options::Options;
pub use scan::Scan;
pub use status::CopyStatus;
