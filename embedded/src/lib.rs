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
//! Every process of a folder is a `follower`, which listens to the cluster and maps what the folder's record
//! names. Its `state` says whether that may answer. One process is also the `keeper`, which copies, and writes the record.

mod copying;
mod edition;
mod folder;
mod follower;
mod handle;
mod keeper;
mod reads;
mod record;
mod scan;
mod state;

pub use handle::{CopyStatus, Embed, EmbeddedStore, Options};
pub use scan::Scan;
