//! Reads from a Lockstep cluster.
//!
//! A [`Client`] starts from any address, learns where the partitions are, and then asks their replicas
//! directly. It fails over, hedges slow requests, and never goes back to an earlier epoch.
//!
//! ```no_run
//! # async fn example() -> Result<(), lockstep_client::Error> {
//! let client = lockstep_client::Client::connect("main:7400").await?;
//! let answer = client.get("recs", "alice").await?;
//! println!("{:?} in version {}", answer.value, answer.origin.version);
//!
//! let snapshot = client.store("recs").snapshot().await?;
//! let batch = snapshot.batch_get(["alice", "bob"]).await?;
//! assert_eq!(batch.values.len(), 2);
//! # Ok(())
//! # }
//! ```
//!
//! Where a store has tables, a snapshot reads them all from one version. So does [`Client::read_many`], in one round
//! trip. A handle with a [channel](Store::channel) reads the version that is being tried there, if there is one.
//!
//! ```no_run
//! # async fn example(client: lockstep_client::Client) -> Result<(), lockstep_client::Error> {
//! let model = client.store("recs").channel("candidate").snapshot().await?;
//! let user = model.table("users").rows(["7"]).await?;
//! let items = model.table("items").rows(["tea", "milk"]).await?;
//! assert_eq!(user.origin.digest, items.origin.digest);
//! # Ok(())
//! # }
//! ```

mod batcher;
mod client;
mod connection;
mod cover;
mod error;
mod express;
mod floor;
#[doc(hidden)]
pub mod gather;
#[doc(hidden)]
pub mod internal;
mod many;
mod pool;
mod read;
mod retry;
mod router;
mod routers;
mod routes;
mod rows;
mod scan;
mod shared;
mod store;
mod tls;
mod top;
mod types;

/// The release of Arrow that [`Rows`] has.
pub use arrow_array;
pub use client::{Builder, Client};
pub use error::{Error, ErrorKind};
pub use lockstep_proto::v1::Metric;
pub use rows::{PackedRows, Rows};
pub use scan::Scan;
pub use store::Store;
pub use top::Top;
pub use types::{Answer, Batch, Description, KeptVersion, Origin, Page, Transform, Values};
