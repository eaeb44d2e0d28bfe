//! The process that fetches, keeps and serves partitions, and the client of its control port.
//!
//! Protocol decisions belong to [`lockstep_rollout::Follower`]; this crate is the I/O around it.

pub mod config;
pub mod control;
mod credentials;
mod disk;
mod fetch;
mod metrics;
mod node;
mod page;
mod peers;
mod read;
mod serve;
mod settings;
mod status;
mod stores;
mod text;
mod tokens;

pub use config::{Config, Options, Source};
pub use credentials::{Authority, CertificateError, Credentials};
pub use node::{StartError, run};
pub use text::decode_text;
