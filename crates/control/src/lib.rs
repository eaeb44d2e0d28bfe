//! How a node is told and trusted: what the operator, `lockstep dev` and the nodes all need.

pub mod call;
mod client;
pub mod config;
mod credentials;
mod text;
mod tls;
pub mod trunk;

pub use call::Address;
pub use client::{CALL_TIMEOUT, Control, Lane};
pub use config::{Config, Source};
pub use credentials::{CertificateError, Credentials};
pub use text::{decode_text, read_text};
